"""How coarse a file is: a level for all of it, and some half octaves more or less for each region."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_gibq._arrays import Array, from_numpy
from torch_gibq._plain_checks import as_amount
from torch_gibq.coding.rates import COARSEST, FINEST, LEVELS_PER_OCTAVE, step_of

REACH = 3
"""A region's step lies at most so many half octaves from the file's."""


class Rate(NamedTuple):
    level: int
    regions: np.ndarray | None = None
    """The half octaves of each region."""

    def steps_for(self, latent: Array) -> Array | float:
        if self.regions is None:
            return step_of(self.level)
        factors = np.exp2(_spread_over(self.regions, latent.shape[2:]) / 2).astype(np.float32)
        return step_of(self.level) * from_numpy(factors[None, None], latent)

    def levels_at(self, size: Sequence[int]) -> np.ndarray:
        """Return those of a latent's positions, as a ``Request`` takes them."""
        half_octaves = np.zeros(1, np.int64) if self.regions is None else _spread_over(self.regions, size)
        return self.level + LEVELS_PER_OCTAVE // 2 * half_octaves.astype(np.int64).reshape(1, -1, 1)


def level_of(step: Any) -> int:
    """Return the level nearest to a user's step."""
    step = as_amount("step", step)
    if not step_of(FINEST) <= step <= step_of(COARSEST):
        raise ValueError(f"step must be from {step_of(FINEST):g} to {step_of(COARSEST):g}, but is {step:g}.")
    return round(LEVELS_PER_OCTAVE * math.log2(step))


def _spread_over(regions: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """Give each position its region. Files of format 2 count on this product in float32."""
    for axis, (count, side) in enumerate(zip(regions.shape, size, strict=True)):
        places = np.arange(side, dtype=np.float32) * (np.float32(count) / np.float32(side))
        regions = regions.take(places.astype(np.int64), axis, mode="clip")
    return regions
