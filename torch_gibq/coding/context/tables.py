"""The bank of a context code, and the table in it for each prediction.

Where values are only rounded, a mean may lie between two points. Such a bank goes on with more tables for each of the
narrow scales: one for each sixteenth of a step by which the mean is off, other than zero.
"""

import numpy as np

from torch_gibq._arrays import Array, cast, namespace
from torch_gibq.coding.scales import RANKS_PER_OCTAVE, SCALES, ranks_of, tables_for_ranks

OCTAVES_OF_TABLE = np.rint(ranks_of(np.array(SCALES)) / RANKS_PER_OCTAVE * 1024) / 1024
"""The scale that each table of a plain bank stands for."""

_NARROW_SCALES = 39
"""Beyond a deviation of three steps, an offset changes too little."""
_PARTS = 16
_OFFSETS = np.array([part for part in range(-_PARTS // 2, _PARTS // 2 + 1) if part]) / _PARTS


def tables_for_context(octaves: Array, offsets: Array | None) -> Array:
    """``octaves`` is the logarithm of each deviation, and ``offsets`` each mean less its point, both in steps."""
    xp = namespace(octaves)
    tables = tables_for_ranks(cast((octaves.clip(-30, 30) * RANKS_PER_OCTAVE).round(), "int32"))
    if offsets is None:
        return tables
    parts = cast((offsets * _PARTS).round(), "int32")
    # Tables of one offset stand together, since fitting lets neighbours help each other.
    shifted = len(SCALES) + _NARROW_SCALES * (parts + _PARTS // 2 - cast(parts > 0, "int32")) + tables
    return xp.where((parts != 0) & (tables < _NARROW_SCALES), shifted, tables)


def shifted_bank_layout() -> tuple[np.ndarray, np.ndarray]:
    """Return the deviation and the mean of each table in a bank with offsets."""
    deviations = np.concatenate([SCALES, np.tile(SCALES[:_NARROW_SCALES], len(_OFFSETS))])
    return deviations, np.concatenate([np.zeros(len(SCALES)), _OFFSETS.repeat(_NARROW_SCALES)])
