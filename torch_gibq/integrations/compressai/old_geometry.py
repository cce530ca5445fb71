"""The names under which an ``ImageCodec`` of format 2 pickled its geometry."""

from typing import Any

from torch_gibq.codecs import geometry

Geometry = geometry.Geometry


class Trial:
    """It held CompressAI's shape and number of strings apart. Together they are now the layout."""

    def __new__(cls, shape: Any, strings: int, *rest: Any) -> Any:
        return geometry.Trial((shape, strings), *rest)
