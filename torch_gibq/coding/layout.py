"""How the channels and positions of a network's tensor are arranged."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Positions(NamedTuple):
    """What both ends know about the positions of one tensor in one call."""

    size: tuple[int, ...]
    """The sizes of all dimensions but the batch and the channels."""
    real: Tensor | None = None
    """Which positions are not padding, bool (samples, *size); by default all."""
    first: Tensor | None = None
    """Which position opens its sequence, bool (samples, *size). Only a sequence needs it."""
    last: Tensor | None = None
    """Which position closes it, unless that also opens it. A sequence that may be continued has none."""

    @property
    def ends(self) -> dict[str, Tensor]:
        """The masks of the ends that are known, by name."""
        return {name: mask for name, mask in (("first", self.first), ("last", self.last)) if mask is not None}


@dataclass(frozen=True)
class Layout:
    dim: int
    """Where the channels lie."""
    grid: tuple[int, ...] = ()
    """The sides of a feature map as calibration saw it. Vectors and tokens have none."""
    class_tokens: int = 0
    """How many positions come before the grid."""
    is_flat: bool = False
    """Whether all positions lie along one dimension, as the patches of an image do."""

    @property
    def positions(self) -> int:
        return self.class_tokens + math.prod(self.grid)

    def sides(self, size: tuple[int, ...]) -> tuple[int, ...]:
        """Return the grid of a map whose position dimensions have ``size``."""
        if len(size) != (1 if self.is_flat else len(self.grid)) or math.prod(size) <= self.class_tokens:
            raise ValueError(f"expected maps like {list(self.grid)}, but got size {size}.")
        if not self.is_flat:
            return size
        patches = int(size[0]) - self.class_tokens
        return (patches,) if len(self.grid) == 1 else nearest_rectangle(patches, self.grid[0] / self.grid[1])


def nearest_rectangle(area: int, height_over_width: float) -> tuple[int, int]:
    """Return the whole height and width of that area whose ratio is nearest to the given one."""
    small = [side for side in range(1, math.isqrt(area) + 1) if area % side == 0]
    height, least = 1, math.inf
    for side in small + [area // side for side in small]:
        if (distance := abs(math.log(side * side / area / height_over_width))) < least:
            height, least = side, distance
    return height, area // height
