"""Which sizes a model takes, and what it makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch_gibq._arrays import Array, repeat_edges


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

    @property
    def positions_per_tile(self) -> int:
        """Along the last axis of the latent."""
        return max(1, self.trials[-1].grid[-1] - self.trials[0].grid[-1])

    def tiles_for(self, positions: int) -> int:
        """Return how many tiles of a sequence give at least so many positions."""
        return -(-positions // self.positions_per_tile)

    def tiles(self, size: Sequence[int]) -> tuple[int, ...]:
        sides = zip(size, self.strides, strict=True)
        return tuple(max(self.fewest_tiles, -(-side // stride)) for side, stride in sides)

    def padded_size(self, size: Sequence[int]) -> tuple[int, ...]:
        return tuple(tiles * stride for tiles, stride in zip(self.tiles(size), self.strides, strict=True))

    def padded(self, x: Array) -> Array:
        """Repeat the edges of a batch up to whole tiles, which costs fewer bytes than a jump to zero."""
        size = x.shape[2:]
        return repeat_edges(x, [padded - side for padded, side in zip(self.padded_size(size), size, strict=True)])

    def at(self, size: Sequence[int]) -> Trial:
        """Return what the model makes of an input of that size."""
        return self.at_tiles(self.tiles(size))

    def at_tiles(self, tiles: Sequence[int]) -> Trial:
        more = [count - self.base for count in tiles]
        return Trial(*(_extrapolated(field, more) for field in zip(*self.trials, strict=True)))


def cropped(x: Array, size: Sequence[int]) -> Array:
    return window(x, [0] * len(size), size)


def window(x: Array, starts: Sequence[int], size: Sequence[int]) -> Array:
    """Return a view of at most that size, along the last dimensions."""
    index: Any = (..., *(slice(start, start + side) for start, side in zip(starts, size, strict=True)))
    return x[index]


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
