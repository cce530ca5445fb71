"""The one mapping from a value's spread, its deviation in steps, to its table in a bank."""

from itertools import pairwise

import numpy as np

from torch_gibq._arrays import Array, cast, from_numpy, look_up, namespace

SCALES = (*(2.0 ** (sixth / 6) for sixth in range(-30, 30)), *(2.0 ** (half / 2) for half in range(10, 30)))
"""The spread that each table of a bank stands for. Rates are high beyond 32, so fewer tables do there."""
_EDGES = np.array([(low * high) ** 0.5 for low, high in pairwise(SCALES)])

RANKS_PER_OCTAVE = 24
"""A *rank* is the logarithm of a spread as a whole number, on which two machines can do exact arithmetic."""
LOWEST_RANK = -5 * RANKS_PER_OCTAVE
HIGHEST_RANK = 15 * RANKS_PER_OCTAVE


def tables_for(spread: Array) -> Array:
    """Return the table whose scale is nearest to each spread. It only compares, so all machines agree."""
    edges = cast(from_numpy(_EDGES, spread), spread.dtype)
    return namespace(spread).searchsorted(edges, spread.ravel()).reshape(spread.shape)


# The quarter keeps each rank clear of the edges between tables.
TABLE_OF_RANK = tables_for(np.exp2((np.arange(LOWEST_RANK, HIGHEST_RANK + 1) + 0.25) / RANKS_PER_OCTAVE))
TABLE_OF_RANK = TABLE_OF_RANK.astype(np.int32)


def ranks_of(spread: np.ndarray) -> np.ndarray:
    octaves = np.log2(spread.astype(np.float64).clip(1e-30, 1e30))
    return np.rint(RANKS_PER_OCTAVE * octaves).astype(np.int32)


def tables_for_ranks(ranks: Array) -> Array:
    """Return :func:`tables_for` of the spreads that some ranks stand for."""
    return look_up(from_numpy(TABLE_OF_RANK, ranks), ranks.clip(LOWEST_RANK, HIGHEST_RANK) - LOWEST_RANK)
