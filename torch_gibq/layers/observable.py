"""What lets ``record`` and ``calibrate`` see a quantizer's calls."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor, nn


class Observable(nn.Module):
    """A module that reports its inputs and results. Module hooks would miss direct calls of ``quantize``."""

    def __init__(self) -> None:
        super().__init__()
        self._listeners: list[Callable[[Any, Any], None]] = []
        self._interceptor: Callable[[Any, Tensor, Any], None] | None = None

    @contextlib.contextmanager
    def listening(self, listener: Callable[[Any, Any], None]) -> Iterator[None]:
        """Call ``listener(layer, result)`` after each ``forward`` and ``quantize`` in the block."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    @contextlib.contextmanager
    def intercepting(self, interceptor: Callable[[Any, Tensor, Any], None]) -> Iterator[None]:
        """Call ``interceptor(layer, z, context)`` on each input in the block, even before the layer is fitted.

        The context is what the layer takes besides ``z``: a mask, or the scales and means.
        """
        self._interceptor = interceptor
        try:
            yield
        finally:
            self._interceptor = None
