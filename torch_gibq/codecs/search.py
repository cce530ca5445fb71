"""Searches through the decoder for a latent whose file is better, and no longer.

Each round writes a real file, decodes it, and moves the latent down the slope of its distortion, as Adam would. A price
on bits turns the move so that the file keeps its length. The first rounds are greedy. Later ones move less and remember
more, and on a plain grid they add fading noise, to get out of the nearest minimum. No round depends on how many follow,
so more of them are never worse.

All moves are in steps of plain rounding.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

_GREEDY_ROUNDS = 10
_LONGEST_MOVE = 0.5
_LEAST_VARIATION = 0.1
"""A channel that varies less is dead. Its steep price would swamp all others."""
_DAMPING = 0.1
_FIRST_BOLDNESS = 6.0
"""Most values ignore a nudge, so a move may promise to undo the distortion so many times over, but no more."""
_BOLDNESS_CHANGE = 6.0
_OVERSHOT = 2.0
"""A move that multiplied the distortion by this was too bold."""
_TIMID = 0.6
"""While this share of the first distortion is left, moves get bolder."""
_BOUNDARY_SHARPNESS = 6
_SPARE_SHARE = 0.002
_MOST_SHORTENINGS = 2
_MOST_CORRECTION = 3
_FIRST_EXAGGERATION = 1.5
"""A move saves fewer bits than the slopes promise, by a factor that the search learns."""
_MOST_EXAGGERATION = 10
_ROUNDS_PER_CLEAN_FILE = 4
_FIRST_NOISE = 0.25
_NOISE_HALF_LIFE = 40


class Attempt(Protocol):
    """The file of one latent. Whatever needs the decoder is worked out when it is first asked for."""

    latent: Tensor
    length: int

    @property
    def bits_slope(self) -> Tensor: ...
    @property
    def distortion(self) -> float: ...
    @property
    def distortion_slope(self) -> Tensor: ...
    @property
    def rebuilt(self) -> Tensor: ...


AttemptT = TypeVar("AttemptT", bound=Attempt)


class _Pace(NamedTuple):
    move: float
    slope_memory: float
    power_memory: float


def _pace(round_number: int) -> _Pace:
    if round_number < _GREEDY_ROUNDS:
        return _Pace(0.12 / (1 + 0.3 * round_number), slope_memory=0.5, power_memory=0.9)
    return _Pace(0.04, slope_memory=0.9, power_memory=0.99)


def search(
    first: AttemptT, attempt: Callable[[Tensor], AttemptT], step: Tensor | float, limit: int, adds_noise: bool
) -> Iterator[AttemptT]:
    """Yield the best attempt within ``limit`` bytes after each round, for as long as there is a slope."""
    descent = _Descent(first, step)
    random = torch.Generator().manual_seed(0)
    best = first
    current = first
    excess = _excess_bits(first, limit)
    for number in itertools.count():
        if not descent.move(current, number, excess):
            return
        if adds_noise and number >= _GREEDY_ROUNDS and (number + 1) % _ROUNDS_PER_CLEAN_FILE:
            current = attempt(descent.latent_with_noise(_FIRST_NOISE / (1 + number / _NOISE_HALF_LIFE), random))
            excess = 0.0
        else:
            current = _shortened(descent, attempt, limit)
            excess = _excess_bits(current, limit)
            if current.length <= limit and current.distortion < best.distortion:
                best = current
        yield best


def _shortened(descent: "_Descent", attempt: Callable[[Tensor], AttemptT], limit: int) -> AttemptT:
    """Writing costs little beside decoding, so a file that is too long gets another try first."""
    current = attempt(descent.latent)
    for _ in range(_MOST_SHORTENINGS):
        if current.length <= limit:
            break
        excess = _excess_bits(current, limit)
        descent.save_bits(excess)
        current = attempt(descent.latent)
        descent.note_saving((excess - _excess_bits(current, limit)) / excess)
    return current


def _excess_bits(attempt: Attempt, limit: int) -> float:
    return 8 * (attempt.length - (1 - _SPARE_SHARE) * limit)


class _Descent:
    """The latent before quantization, and the running means of its slopes."""

    def __init__(self, first: Attempt, step: Tensor | float) -> None:
        self._step = step
        self._position = first.latent.detach() / step
        self._axes = (0, *range(2, self._position.dim()))
        centred = self._position - self._position.mean(self._axes, keepdim=True)
        self._is_live = centred.abs().amax(self._axes, keepdim=True) > _LEAST_VARIATION
        if self._position[0, 0].numel() == 1:
            self._is_live = torch.ones_like(self._is_live)

        slope = self._in_steps(first.distortion_slope)
        self._unit = float(slope.abs().max()) or 1.0  # Squares of the slopes must stay in range.
        self._curvature = self._curvature_of(slope / self._unit, self._offset_from(first))
        self._price: float | None = None
        self._exaggeration = _FIRST_EXAGGERATION
        self._boldness = _FIRST_BOLDNESS
        self._first_distortion = abs(first.distortion)
        self._restrained_at: float | None = None
        """The distortion before the last move, if that was restrained."""
        self._mean_slope = torch.zeros_like(self._position)
        self._mean_power = torch.zeros_like(self._position)
        self._move_per_bit = torch.zeros_like(self._position)

    @property
    def latent(self) -> Tensor:
        return self._position * self._step

    def latent_with_noise(self, deviation: float, random: torch.Generator) -> Tensor:
        first, second = torch.rand(2, *self._position.shape, generator=random, device="cpu").to(self._position)
        return (self._position + deviation * math.sqrt(6) * (first - second) * self._is_live) * self._step

    def move(self, attempt: Attempt, number: int, excess_bits: float) -> bool:
        """Move by the slopes of an attempt, so as to save ``excess_bits`` too. Return whether there was a slope."""
        slope_at_point = self._in_steps(attempt.distortion_slope) / self._unit
        if not slope_at_point.any():
            return False
        offset = self._offset_from(attempt)
        # The decoder saw the grid's point. Its slope there would push every value across the nearest edge.
        slope = slope_at_point + self._curvature * offset
        bits_slope = self._in_steps(attempt.bits_slope)
        # Only values near the edge of their cell change their bits when they move.
        nearness = (_BOUNDARY_SHARPNESS + 1) * (2 * offset.abs()).clamp(max=1) ** _BOUNDARY_SHARPNESS
        real_bits_slope = nearness * bits_slope
        if self._price is None:
            self._price = -_ratio((slope * real_bits_slope).sum(), (bits_slope * real_bits_slope).sum())

        priced_slope = slope + self._price * bits_slope
        rates = self._rates(slope, priced_slope, number)
        rates = rates * self._restraint(attempt, float((slope_at_point * rates * priced_slope).sum()) * self._unit)

        unpriced_move = rates * self._mean_slope
        bits_per_price = (real_bits_slope * rates * bits_slope).sum()
        self._price = _ratio(excess_bits - (real_bits_slope * unpriced_move).sum(), bits_per_price)
        self._move_per_bit = rates * bits_slope * _ratio(1.0, bits_per_price)
        self._go_down(unpriced_move + self._price * rates * bits_slope)
        return True

    def save_bits(self, bits: float) -> None:
        self._go_down(self._exaggeration * bits * self._move_per_bit)

    def note_saving(self, share: float) -> None:
        """Learn from the share of the wanted bits that :meth:`save_bits` did save."""
        change = 1 / min(max(share, 1 / _MOST_CORRECTION), _MOST_CORRECTION)
        self._exaggeration = min(max(self._exaggeration * change, 1), _MOST_EXAGGERATION)

    def _restraint(self, attempt: Attempt, promised: float) -> float:
        """Return a factor on the move. A distortion with few directions, as a classifier's, is easily overshot."""
        distortion = abs(attempt.distortion)
        if self._restrained_at is not None:
            if distortion > _OVERSHOT * self._restrained_at:
                self._boldness /= _BOLDNESS_CHANGE
            elif distortion > _TIMID * self._first_distortion:
                self._boldness *= _BOLDNESS_CHANGE
        allowed = self._boldness * distortion
        self._restrained_at = distortion if promised > allowed else None
        return allowed / promised if promised > allowed else 1.0

    def _in_steps(self, slope: Tensor) -> Tensor:
        return slope * self._step * self._is_live

    def _offset_from(self, attempt: Attempt) -> Tensor:
        return self._position - attempt.rebuilt / self._step

    def _curvature_of(self, slope: Tensor, offset: Tensor) -> Tensor:
        """The encoder's own latent is near a minimum, so the slope at the grid's point grows with the way to it."""
        pull = -(slope * offset).sum(self._axes, keepdim=True)
        return (pull / offset.square().sum(self._axes, keepdim=True)).nan_to_num(0, 0, 0).clamp(min=0)

    def _rates(self, slope: Tensor, priced_slope: Tensor, number: int) -> Tensor:
        """Update the running means, and return how far each value moves for a slope of one."""
        pace = _pace(number)
        memory = pace.slope_memory if self._restrained_at is None else 0  # A move of the right length needs no more.
        self._mean_slope = self._mean_slope.lerp(slope, max(1 - memory, 1 / (number + 1)))
        self._mean_power = self._mean_power.lerp(priced_slope.square(), max(1 - pace.power_memory, 1 / (number + 1)))
        usual_power = self._mean_power.mean() / self._is_live.float().mean()
        return pace.move / (self._mean_power + _DAMPING * usual_power + 1e-30).sqrt()

    def _go_down(self, move: Tensor) -> None:
        self._position = self._position - move.nan_to_num(0, 0, 0).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)


def _ratio(numerator: Tensor | float, denominator: Tensor) -> float:
    return float((numerator / denominator).nan_to_num(0, 0, 0))
