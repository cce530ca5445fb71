"""A continuous step as a whole number, its *level*, and the search for the level whose packet fills a length."""

import math
from typing import Any

import numpy as np

from torch_gibq._arrays import Array, from_numpy, look_up

LEVELS_PER_OCTAVE = 512
FINEST = -8 * LEVELS_PER_OCTAVE
COARSEST = 16 * LEVELS_PER_OCTAVE

_REACH = 2 * COARSEST
"""A layer's own level, a file's and a region's add up, so their sum may pass the limits of each."""
# No power of two here is near the middle of two float32 numbers, so every machine rounds them alike.
_STEPS = np.exp2(np.arange(-_REACH, _REACH + 1) / LEVELS_PER_OCTAVE).astype(np.float32).astype(np.float64)

_USUAL_SLOPE = -0.6 / LEVELS_PER_OCTAVE
"""The octaves by which a packet grows from one level to the next."""
_SLACK = 0.004
"""The share of the limit that may stay unused."""
_MOST_TRIALS = 24
_NEIGHBOURS = (-2, 1, -3, 2, -4, 3, -6, 5)


def step_of(level: int) -> float:
    return 2 ** (level / LEVELS_PER_OCTAVE)


def exact_steps(levels: Array) -> Array:
    """Return :func:`step_of` for an array, as float64 that is the same on all machines."""
    return look_up(from_numpy(_STEPS, levels), levels.clip(-_REACH, _REACH) + _REACH)


class LevelSearch:
    """Finds the longest packet within a limit, by secants on the logarithm of its length.

    Until it :attr:`is_done`, write a packet at :attr:`level` and :meth:`tell` its length.

    Args:
        finest: If given, no finer level is tried, and this one is taken if it fits.
    """

    def __init__(self, limit: float, finest: int | None = None) -> None:
        self.level = finest or 0
        self.is_done = False
        self.best: Any = None
        """What came with the longest packet that fits, if any did."""
        self._limit = limit
        self._best_length = -1.0
        self._low = FINEST if finest is None else finest
        self._finest = self._low
        self._high = COARSEST
        self._slope = _USUAL_SLOPE
        self._previous: tuple[int, float] | None = None
        self._tried: set[int] = set()

    def tell(self, length: float, result: Any) -> None:
        self._tried.add(self.level)
        is_bracketing = self._low <= self._high
        if self._best_length < length <= self._limit:
            self._best_length = length
            self.best = result
        if is_bracketing and length > self._limit:
            self._low = self.level + 1
        elif is_bracketing:
            self._high = self.level - 1
        is_full = self._limit - self._best_length <= _SLACK * self._limit
        self.is_done = is_full or len(self._tried) == _MOST_TRIALS
        if not self.is_done and self._low <= self._high:
            self.level = self._next_level(self._guess(length))
        elif not self.is_done:
            self._try_a_neighbour()

    def refuse(self) -> None:
        """Call this in place of :meth:`tell` if the level is too fine for the data, whatever the length."""
        self._tried.add(self.level)
        self._low = self.level + 1
        self.is_done = self._low > self._high or len(self._tried) == _MOST_TRIALS
        if not self.is_done:
            self.level = self._next_level((self._low + self._high) // 2)

    def _try_a_neighbour(self) -> None:
        """The lengths of short packets jump about, so a level beside the edge may fill the limit better."""
        neighbours = [self._low + distance for distance in _NEIGHBOURS]
        untried = [level for level in neighbours if level not in self._tried and self._finest <= level <= COARSEST]
        self.is_done = not untried or not self._finest < self._low <= COARSEST
        if not self.is_done:
            self.level = untried[0]

    def _guess(self, length: float) -> int:
        aim = (1 - _SLACK / 2) * max(1, self._limit)
        excess = math.log2(max(length, 0.5) / aim)
        if self._previous is not None:
            previous_level, previous_excess = self._previous
            secant = (excess - previous_excess) / (self.level - previous_level)
            self._slope = min(secant, self._slope / 4)  # Lengths are noisy, and a flat secant would leap too far.
        self._previous = (self.level, excess)
        return round(self.level - excess / self._slope)

    def _next_level(self, guess: int) -> int:
        has_fitted = self._best_length >= 0
        if not has_fitted and len(self._tried) == _MOST_TRIALS - 1:
            return COARSEST
        if has_fitted and self._low > FINEST and not self._low <= guess <= self._high:
            return (self._low + self._high) // 2
        return min(max(guess, self._low), self._high)
