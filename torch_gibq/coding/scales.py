"""The scales that the tables of a bank stand for, and the ladder of steps that a packet can choose from."""

from itertools import pairwise

import numpy as np

SCALES = (*(2.0 ** (sixth / 6) for sixth in range(-30, 30)), *(2.0 ** (half / 2) for half in range(10, 30)))
"""The deviation, in steps, that each table of a bank stands for. Rates are high beyond 32, so fewer do there."""
SCALE_EDGES = tuple((low * high) ** 0.5 for low, high in pairwise(SCALES))
CENTROID_REACH = 16
"""Points this far from zero, or farther, stay where they are, because their cells are nearly uniform."""
NUM_CENTROIDS = 2 * CENTROID_REACH + 1

LEVELS_PER_OCTAVE = 24
"""Level ``n`` of the ladder multiplies every step by ``2 ** (n / LEVELS_PER_OCTAVE)``."""
LEVELS_PER_GAIN = LEVELS_PER_OCTAVE // 2
"""A packet's *gain* counts the half octaves by which its values are wider than usual."""
HIGHEST_LEVEL = 32 * LEVELS_PER_OCTAVE
"""The lowest is its negative."""
STEP_FACTORS = np.exp2(np.arange(-HIGHEST_LEVEL, HIGHEST_LEVEL + 1) / LEVELS_PER_OCTAVE).astype(np.float32)

LOWEST_RANK, HIGHEST_RANK = -5 * LEVELS_PER_OCTAVE, 15 * LEVELS_PER_OCTAVE
TABLE_OF_RANK = np.searchsorted(
    SCALE_EDGES, np.exp2((np.arange(LOWEST_RANK, HIGHEST_RANK + 1) + 0.25) / LEVELS_PER_OCTAVE)
).astype(np.int32)
"""A *rank* is the logarithm of a deviation over a step, in levels. The quarter keeps each clear of the edges."""
UNSENT_RANK = -(1 << 30)
GAIN_TABLE, LEVEL_TABLE = len(SCALES), len(SCALES) + 1
"""A bank for capped packets has these two more tables, for the two numbers that open a packet."""
OPENING_SYMBOLS = 2


def ranks_of(spread: np.ndarray) -> np.ndarray:
    """Return the rank of each deviation in steps."""
    return np.rint(LEVELS_PER_OCTAVE * np.log2(spread.astype(np.float64).clip(1e-30, 1e30))).astype(np.int32)


def tables_of(ranks: np.ndarray) -> np.ndarray:
    return TABLE_OF_RANK[ranks.clip(LOWEST_RANK, HIGHEST_RANK) - LOWEST_RANK]
