"""The names under which an ``ImageCodec`` of format 2 pickled its geometry. It finds that anew when it is loaded."""

from types import SimpleNamespace
from typing import Any

Geometry = SimpleNamespace


class Trial:
    def __new__(cls, *fields: Any) -> Any:
        return fields
