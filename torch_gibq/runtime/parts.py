"""The transforms of an exported bottleneck, as far as the coder must know them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_gibq.coding.layout import Extent, Positions, first_real, matching_positions, side_by_side


@dataclass(frozen=True)
class Part:
    """The slots of one transform."""

    slots: int
    rows: int | None
    """How many rows of them a sample has, or ``None`` if it has one for each token."""
    is_masked: bool
    covers: str
    """The tokens that it serves, as for ``Positions.extent``."""
    unsent: list[int]
    """The flat places among its rows and slots that a map of this size has no frequency for."""
    area: int | None = None
    """The positions of a map."""
    grid: list[int] | None = None
    """If the size of its map is free, the sides that were calibrated."""
    frequencies: list[int] | None = None
    """And the frequency of each slot."""

    def resized(self, sides: Sequence[int]) -> tuple["Part", np.ndarray]:
        """Return the part for a map of those sides, and the frequencies that the graphs must match."""
        matching = matching_positions(self.grid or (), sides, 0, np.zeros(0))
        unsent = np.flatnonzero(matching[:, self.frequencies] < 0).tolist()
        return replace(self, rows=len(matching), unsent=unsent, area=math.prod(sides)), matching

    def positions(self, length: int, real: np.ndarray | None) -> Positions:
        """Return as much of them as a cap needs."""
        return Positions((self.area or self.rows or length,), real if self.is_masked else None)

    def extent(self, samples: int, length: int, real: np.ndarray | None) -> Extent:
        rows = length if self.rows is None else self.rows
        if real is None or not self.is_masked:
            real = np.ones((samples, rows), bool)
        real = real.reshape(samples, rows)
        _, sent = Positions((rows,), real, first_real(real)).closed().extent(self.covers, samples)
        exists = np.ones(rows * self.slots, bool)
        exists[self.unsent] = False
        return rows, exists.reshape(rows, self.slots) & sent


def wanted_slots(parts: Sequence[Part], samples: int, length: int, real: np.ndarray | None) -> np.ndarray:
    """Return bool (samples, rows, slots) for all transforms, side by side."""
    extents = [part.extent(samples, length, real) for part in parts]
    return np.asarray(side_by_side(extents, [part.slots for part in parts], samples, np.zeros(0))[1])
