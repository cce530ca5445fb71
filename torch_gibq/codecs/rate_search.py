"""Finds the finest step whose packet fits a length."""

import math
from collections.abc import Callable

from .packet import COARSEST, FINEST, LEVELS_PER_OCTAVE

_USUAL_SLOPE = -0.6 / LEVELS_PER_OCTAVE
"""The octaves by which a packet grows from one level to the next."""
_SLACK = 0.004
"""The share of the limit that may stay unused."""
_MOST_TRIALS = 24


class NoRoomError(ValueError):
    """Even the coarsest step gives too long a packet."""


def longest_within(write: Callable[[int], bytes], max_bytes: int, finest: int | None) -> bytes:
    """Search the level by secants on the logarithm of the length. With ``finest``, that level is taken if it fits."""
    aim = (1 - _SLACK / 2) * max(1, max_bytes)
    low = FINEST if finest is None else finest
    high = COARSEST
    level = finest or 0
    slope = _USUAL_SLOPE
    best = b""
    previous: tuple[int, float] | None = None
    for trial in range(_MOST_TRIALS):
        packet = write(level)
        if len(packet) <= max_bytes:
            best = max(best, packet, key=len)
            high = level - 1
        else:
            low = level + 1
        if low > high or max_bytes - len(best) <= _SLACK * max_bytes:
            break

        excess = math.log2(len(packet) / aim)
        if previous is not None:
            previous_level, previous_excess = previous
            secant = (excess - previous_excess) / (level - previous_level)
            slope = min(secant, slope / 4)  # Lengths are noisy, and a flat secant would leap too far.
        previous = (level, excess)
        guess = round(level - excess / slope)

        if not best and trial == _MOST_TRIALS - 2:
            level = COARSEST
        elif best and low > FINEST and not low <= guess <= high:
            level = (low + high) // 2
        else:
            level = min(max(guess, low), high)
    if not best:
        raise NoRoomError(f"max_bytes is {max_bytes}, but its header and side information alone need {len(packet)}.")
    return best
