"""Which sizes a model takes and what it makes of them, found by running it."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

STRIDES = sorted(odd << power for odd in (1, 3, 5, 7, 9) for power in range(10) if odd << power <= 512)
INPUT_ERRORS = (RuntimeError, AssertionError, LookupError, TypeError)
"""What a model raises on an input that does not suit it."""
_TRIAL_SIDE = 64
_FEWEST_TRIAL_TILES = {1: 16, 2: 1}


class UnsuitedSizesError(ValueError):
    """The model did not give inputs of several sizes back in their sizes."""


class Trial(NamedTuple):
    """What came of sending one input through the model."""

    layout: Any
    """What the model must be told to read the latents."""
    channels: tuple[int, ...]
    """The channels of each main latent."""
    grid: tuple[int, ...]
    """The fewest positions along each axis among the main latents."""
    bytes_per_pixel: float
    """An estimate of the memory that it took."""
    graph_bytes_per_pixel: float
    """And of what a gradient through the decoder would take."""


@dataclass(frozen=True)
class Geometry:
    """Sizes are counted in *tiles*, the blocks of ``strides`` from which the model's inputs must be made."""

    channels: int
    strides: tuple[int, ...]
    fewest_tiles: int
    base: int
    """The first trial had this many tiles along each axis. Each of the others had one more along one axis."""
    trials: tuple[Trial, ...]

    def tiles(self, size: Sequence[int]) -> tuple[int, ...]:
        sides = zip(size, self.strides, strict=True)
        return tuple(max(self.fewest_tiles, -(-side // stride)) for side, stride in sides)

    def padded_size(self, size: Sequence[int]) -> tuple[int, ...]:
        return tuple(tiles * stride for tiles, stride in zip(self.tiles(size), self.strides, strict=True))

    def padded(self, x: Tensor) -> Tensor:
        """Repeat the edges of a batch up to whole tiles, which costs fewer bytes than a jump to zero."""
        size = x.shape[2:]
        more = [padded - side for padded, side in zip(self.padded_size(size), size, strict=True)]
        return pad(x, [amount for after in reversed(more) for amount in (0, after)], "replicate")

    def trial_input(self) -> Tensor:
        """Return a small input of noise that the model is known to take."""
        return noise(self.channels, [self.base * stride for stride in self.strides])

    def at(self, size: Sequence[int]) -> Trial:
        """Return what the model makes of an input of that size."""
        more = [tiles - self.base for tiles in self.tiles(size)]
        return Trial(*(_extrapolated(field, more) for field in zip(*self.trials, strict=True)))


def cropped(x: Tensor, size: Sequence[int]) -> Tensor:
    return window(x, [0] * len(size), size)


def window(x: Tensor, starts: Sequence[int], size: Sequence[int]) -> Tensor:
    """Return a view of at most that size, along the last dimensions."""
    index: Any = (..., *(slice(start, start + side) for start, side in zip(starts, size, strict=True)))
    return x[index]


def noise(channels: int, size: Sequence[int]) -> Tensor:
    return torch.rand(1, channels, *size, generator=torch.Generator().manual_seed(0), device="cpu")


def find_geometry(try_input: Callable[[Tensor], Trial], channels: int, choices: Sequence[tuple[int, ...]]) -> Geometry:
    """Take the first strides that work. ``try_input`` raises an error unless the input comes back in its size."""
    failure: Exception | None = None
    for strides in choices:
        try:
            return _geometry_with(try_input, channels, strides)
        except INPUT_ERRORS as error:
            failure = error
    inputs = "still images" if len(choices[0]) == 2 else "sequences"
    sides = "height, width" if len(choices[0]) == 2 else "length"
    raise UnsuitedSizesError(
        f"the model does not code {inputs} of (batch, {channels} channels, {sides}), whose sides are "
        f"multiples of any stride up to {max(choices[-1])}. The last error was: {failure}"
    ) from failure


def _geometry_with(try_input: Callable[[Tensor], Trial], channels: int, strides: tuple[int, ...]) -> Geometry:
    def try_tiles(tiles: Sequence[int]) -> Trial:
        return try_input(noise(channels, [count * stride for count, stride in zip(tiles, strides, strict=True)]))

    axes = len(strides)
    base = max(math.ceil(_TRIAL_SIDE / min(strides)), _FEWEST_TRIAL_TILES[axes])
    longer = [try_tiles([base + (axis == longest) for axis in range(axes)]) for longest in range(axes)]
    trials = (try_tiles([base] * axes), *longer)
    if len({trial.channels for trial in trials}) > 1:
        raise RuntimeError("the latent's dimension 1 grows with the input, so it holds no channels")
    for tiles in range(1, base):
        with contextlib.suppress(*INPUT_ERRORS, ValueError):  # A normalisation may refuse a single position.
            try_tiles([tiles] * axes)
            return Geometry(channels, strides, tiles, base, trials)
    return Geometry(channels, strides, base, base, trials)


def _extrapolated(trials: Sequence[Any], more_tiles: Sequence[int]) -> Any:
    """Extend each whole number in the first trial by what one more tile added in each of the others."""
    first, *longer = trials
    if isinstance(first, int):
        return first + sum(more * (other - first) for more, other in zip(more_tiles, longer, strict=True))
    if isinstance(first, dict):
        return {key: _extrapolated([trial[key] for trial in trials], more_tiles) for key in first}
    if isinstance(first, tuple | list):
        return type(first)([_extrapolated(part, more_tiles) for part in zip(*trials, strict=True)])
    return first
