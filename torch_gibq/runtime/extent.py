"""Which of a quantizer's slots are sent, worked out from a call's mask and length."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Part:
    """The slots of one transform."""

    slots: int
    rows: int | None
    """How many rows of them a sample has, or ``None`` if it has one for each token."""
    is_masked: bool
    covers: str
    """It serves ``"all"`` tokens, the ``"first"``, the ``"rest"``, the ``"inner"`` ones or the ``"last"``."""
    unsent: list[int]
    """The flat places among its rows and slots that a map of this size has no frequency for."""

    def wanted(self, samples: int, length: int, real: np.ndarray | None) -> np.ndarray:
        rows = length if self.rows is None else self.rows
        real = real.reshape(samples, rows) if self.is_masked and real is not None else np.ones((samples, rows), bool)
        if self.covers != "all":
            first = real.cumsum(1) == 1
            last = (real.cumsum(1) == real.sum(1, keepdims=True)) & ~first
            real = real & {"first": first, "rest": ~first, "inner": ~(first | last), "last": last}[self.covers]
        exists = np.ones(rows * self.slots, bool)
        exists[self.unsent] = False
        return real[:, :, None] & exists.reshape(rows, self.slots)


def wanted_slots(parts: Sequence[Part], samples: int, length: int, real: np.ndarray | None) -> np.ndarray:
    """Return bool (samples, rows, slots) for all transforms, side by side."""
    masks = [part.wanted(samples, length, real) for part in parts]
    rows = max(mask.shape[1] for mask in masks)
    return np.concatenate([np.pad(mask, ((0, 0), (0, rows - mask.shape[1]), (0, 0))) for mask in masks], 2)
