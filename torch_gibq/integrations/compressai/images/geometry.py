"""Which image sizes a model takes and what it makes of them, found by running it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_STRIDES = sorted(odd << power for odd in (1, 3, 5, 7, 9) for power in range(10) if odd << power <= 512)
_TRIAL_SIDE = 64


class Trial(NamedTuple):
    """What came of sending one image through the model."""

    shape: Any
    """What the model's ``decompress`` wants to be told."""
    strings: int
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
        rows, columns = (max(self.fewest_tiles, -(-side // self.stride)) for side in (height, width))
        return rows, columns

    def padded(self, image: Tensor) -> Tensor:
        """Repeat the edges of a batch up to whole tiles, which costs fewer bytes than a jump to black."""
        height, width = image.shape[2:]
        rows, columns = self.tiles(height, width)
        return pad(image, (0, columns * self.stride - width, 0, rows * self.stride - height), "replicate")

    def at(self, height: int, width: int) -> Trial:
        """Return what the model makes of an image of that size."""
        rows, columns = (tiles - self.base for tiles in self.tiles(height, width))

        def extended(first: Any, taller: Any, wider: Any) -> Any:
            if isinstance(first, dict):
                return {key: extended(first[key], taller[key], wider[key]) for key in first}
            if isinstance(first, tuple | list):
                return type(first)(list(map(extended, first, taller, wider)))
            return first + rows * (taller - first) + columns * (wider - first) if isinstance(first, int) else first

        return Trial(*map(extended, *self.trials))


def find_geometry(try_image: Callable[[Tensor], Trial], channels: int) -> Geometry:
    """``try_image`` raises an error unless the image comes back in its own size."""
    failure: Exception | None = None

    def attempt(stride: int, rows: int, columns: int) -> Trial | None:
        nonlocal failure
        image = torch.rand(1, channels, rows * stride, columns * stride, generator=torch.Generator().manual_seed(0))
        try:
            return try_image(image)
        except (RuntimeError, AssertionError, IndexError) as error:
            failure = error
            return None

    for stride in _STRIDES:
        base = math.ceil(_TRIAL_SIDE / stride)
        trials = []
        for size in ((base + 1, base), (base, base + 1), (base, base)):
            if (trial := attempt(stride, *size)) is None:
                break
            trials.append(trial)
        else:
            fewest = next(tiles for tiles in range(1, base + 1) if attempt(stride, tiles, tiles))
            return Geometry(channels, stride, fewest, base, (trials[2], trials[0], trials[1]))
    raise ValueError(
        f"the model's compress and decompress take no image of {channels} channels whose sides are multiples of any "
        f"stride up to {_STRIDES[-1]}. The last error was: {failure}"
    ) from failure
