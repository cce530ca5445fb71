"""Finds the finest step whose packet fits a length."""

import math
from collections.abc import Callable

from .packet import COARSEST, FINEST, LEVELS_PER_OCTAVE

_USUAL_SLOPE = -0.6 / LEVELS_PER_OCTAVE
"""The octaves by which a packet grows from one level to the next."""
_SLACK = 0.004
_MOST_TRIALS = 24


def longest_within(write: Callable[[int], bytes], max_bytes: int, finest: int | None) -> bytes:
    """Search the level by secants. With ``finest``, that one is taken if it fits."""
    level, low, high = finest or 0, FINEST if finest is None else finest, COARSEST
    best, previous, slope = None, None, _USUAL_SLOPE
    for trial in range(_MOST_TRIALS):
        packet = write(level)
        if len(packet) <= max_bytes:
            best, high = max(best or packet, packet, key=len), level - 1
        else:
            low = level + 1
        if low > high or max_bytes - len(best or b"") <= _SLACK * max_bytes:
            break
        excess = math.log2(len(packet) / ((1 - _SLACK / 2) * max(1, max_bytes)))
        if previous is not None:
            slope = min((excess - previous[1]) / (level - previous[0]), slope / 4)
        previous, guess = (level, excess), round(level - excess / slope)
        is_bracketed = best is not None and low > FINEST
        level = (low + high) // 2 if is_bracketed and not low <= guess <= high else min(max(guess, low), high)
        level = COARSEST if best is None and trial == _MOST_TRIALS - 2 else level
    if best is None:
        raise ValueError(f"max_bytes is {max_bytes}, but its header and side information alone need {len(packet)}.")
    return best
