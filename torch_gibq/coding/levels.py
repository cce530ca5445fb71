"""The ladder of steps from which a capped packet chooses, and the two numbers by which it tells its choice.

The *gain* counts the half octaves by which the packet's values are wider than usual. The *level* says how coarse its
steps are. It is sent as its *distance* from the level that such values usually need for that length of packet.
"""

from typing import NamedTuple

import numpy as np

from torch_gibq._arrays import Array

from .scales import RANKS_PER_OCTAVE, SCALES

LEVELS_PER_OCTAVE = RANKS_PER_OCTAVE
"""Level ``n`` multiplies every step by ``2 ** (n / LEVELS_PER_OCTAVE)``, and so lowers every rank by ``n``."""
LEVELS_PER_GAIN = LEVELS_PER_OCTAVE // 2
HIGHEST_LEVEL = 32 * LEVELS_PER_OCTAVE
"""The lowest is its negative."""
EMPTY_LEVEL = HIGHEST_LEVEL + 1
"""The level of an empty packet, whose factor is zero."""

STEP_FACTORS = np.exp2(np.arange(-HIGHEST_LEVEL, EMPTY_LEVEL + 1) / LEVELS_PER_OCTAVE).astype(np.float32)
STEP_FACTORS[HIGHEST_LEVEL + EMPTY_LEVEL] = 0

OPENING_SYMBOLS = 2
GAIN_TABLE = len(SCALES)
"""The bank of a capped code has two more tables, for the gain and the distance."""
DISTANCE_TABLE = GAIN_TABLE + 1
UNSENT_RANK = -(1 << 30)


class Opening(NamedTuple):
    """What the sender chose for each packet, as integers (samples, 1, 1)."""

    gain: Array
    distance: Array
    length: Array
    """The payload's bytes. The usual level follows from them, so a payload fills them and never ends on a zero."""
    level: Array
    rank_shift: Array
    """What the packet adds to the ranks of its features."""


def opening_fields(symbols: np.ndarray, lengths: np.ndarray, usual_levels: np.ndarray) -> np.ndarray:
    """Return the stacked fields of an :class:`Opening`, given each packet's gain and distance, (samples, 2)."""
    gain, distance = symbols.T.astype(np.int64)
    level = np.where(lengths > 0, usual_levels + distance + LEVELS_PER_GAIN * gain, EMPTY_LEVEL)
    return np.array([gain, distance, lengths, level, -usual_levels - distance])[:, :, None, None]
