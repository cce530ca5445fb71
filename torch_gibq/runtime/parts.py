"""The transforms of an exported bottleneck, as far as the coder must know them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_gibq.coding.layout import Extent, Positions, first_real, side_by_side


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
