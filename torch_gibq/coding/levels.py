"""The ladder of steps from which a capped packet chooses, and the two numbers by which it tells its choice.

The *gain* counts the half octaves by which the packet's values are wider than usual. The *level* says how coarse its
steps are. It is sent as its *distance* from the level that such values usually need for that length of packet.
"""

import numpy as np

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
