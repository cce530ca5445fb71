"""Which image sizes a model takes and what it makes of them, found by running it."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_STRIDES = sorted(odd << power for odd in (1, 3, 5, 7, 9) for power in range(10) if odd << power <= 512)
_TRIAL_SIDE = 64
_INPUT_ERRORS = (RuntimeError, AssertionError, LookupError, TypeError)
"""What a model raises on an input that does not suit it."""


class Trial(NamedTuple):
    """What came of sending one image through the model."""

    layout: Any
    """What the model must be told to read the latents."""
    channels: tuple[int, ...]
    """The channels of each main latent."""
    grid: tuple[int, int]
    """The fewest rows and columns among the main latents."""
    bytes_per_pixel: float
    """An estimate of the memory that it took."""


@dataclass(frozen=True)
class Geometry:
    """Sizes are counted in *tiles*, the squares of ``stride`` pixels from which the model's images must be made."""

    channels: int
    stride: int
    fewest_tiles: int
    base: int
    """The trials had this many tiles on a side, and the second and third one more row and column."""
    trials: tuple[Trial, Trial, Trial]

    def tiles(self, height: int, width: int) -> tuple[int, int]:
        rows = max(self.fewest_tiles, -(-height // self.stride))
        columns = max(self.fewest_tiles, -(-width // self.stride))
        return rows, columns

    def padded(self, image: Tensor) -> Tensor:
        """Repeat the edges of a batch up to whole tiles, which costs fewer bytes than a jump to black."""
        height, width = image.shape[2:]
        rows, columns = self.tiles(height, width)
        return pad(image, (0, columns * self.stride - width, 0, rows * self.stride - height), "replicate")

    def trial_image(self) -> Tensor:
        """Return a small image of noise that the model is known to take."""
        return _noise(self.channels, self.stride, self.base, self.base)

    def at(self, height: int, width: int) -> Trial:
        """Return what the model makes of an image of that size."""
        rows, columns = self.tiles(height, width)
        fields = zip(*self.trials, strict=True)
        return Trial(*(_extrapolated(field, rows - self.base, columns - self.base) for field in fields))


def find_geometry(try_image: Callable[[Tensor], Trial], channels: int) -> Geometry:
    """Find the smallest stride that works. ``try_image`` raises an error unless the image comes back in its size."""
    failure: Exception | None = None
    for stride in _STRIDES:
        base = math.ceil(_TRIAL_SIDE / stride)
        try:
            taller = try_image(_noise(channels, stride, base + 1, base))
            wider = try_image(_noise(channels, stride, base, base + 1))
            square = try_image(_noise(channels, stride, base, base))
        except _INPUT_ERRORS as error:
            failure = error
        else:
            fewest_tiles = _fewest_tiles(try_image, channels, stride, base)
            return Geometry(channels, stride, fewest_tiles, base, (square, taller, wider))
    raise ValueError(
        f"the model does not code still images of (batch, {channels} channels, height, width), whose sides are "
        f"multiples of any stride up to {_STRIDES[-1]}. The last error was: {failure}"
    ) from failure


def _fewest_tiles(try_image: Callable[[Tensor], Trial], channels: int, stride: int, enough: int) -> int:
    for tiles in range(1, enough):
        with contextlib.suppress(*_INPUT_ERRORS):
            try_image(_noise(channels, stride, tiles, tiles))
            return tiles
    return enough


def _noise(channels: int, stride: int, rows: int, columns: int) -> Tensor:
    return torch.rand(1, channels, rows * stride, columns * stride, generator=torch.Generator().manual_seed(0))


def _extrapolated(trials: Sequence[Any], more_rows: int, more_columns: int) -> Any:
    """Extend each whole number in the first trial by what a row added in the second, and a column in the third."""
    square, taller, wider = trials
    if isinstance(square, int):
        return square + more_rows * (taller - square) + more_columns * (wider - square)
    if isinstance(square, dict):
        return {key: _extrapolated([trial[key] for trial in trials], more_rows, more_columns) for key in square}
    if isinstance(square, tuple | list):
        return type(square)([_extrapolated(part, more_rows, more_columns) for part in zip(*trials, strict=True)])
    return square
