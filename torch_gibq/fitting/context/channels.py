"""What the fits of all predictive codes share: their channels, their budget, and the judging on held-out pieces."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_gibq._arrays import largest_magnitude
from torch_gibq.coding.codes.causal import CausalCode
from torch_gibq.coding.codes.channels import ChannelCode
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, EntropyModel
from torch_gibq.coding.grids import Grid, PricedGrid
from torch_gibq.coding.rates import COARSEST, LEVELS_PER_OCTAVE, LevelSearch, step_of
from torch_gibq.coding.tokens import MAX_STEPS
from torch_gibq.errors import warn
from torch_gibq.fitting.warnings import warn_of_spending
from torch_gibq.theory.information import reverse_waterfill

from .examples import CHUNK_ELEMENTS
from .pieces import FEWEST_PIECES, Pieces

MOST_ROTATED = 1024
NETWORK_STEPS = 2400
TRIAL_ELEMENTS = 1 << 21
FINAL_ELEMENTS = 1 << 23
LEAST_GAIN = 0.005
"""A slower predictor must save at least this share."""
_MOST_UNSPENT = 0.01
_MOST_STEPS_FROM_MEAN = 1 << 16
_HEADROOM = 4
"""The grid reaches at least this many times as far as the data."""
_FLOAT32_RESOLUTION = 2.0**-22

CodeT = TypeVar("CodeT", bound=ChannelCode)


@dataclass(frozen=True)
class Goal:
    grid: Grid
    bits_per_position: float | None
    """Without a budget, the values are those of a model that rounds them about zero, at a step of one."""
    network_steps: int = NETWORK_STEPS
    progress: bool = False


@dataclass(frozen=True)
class Judge:
    training: Pieces
    held_out: Pieces
    goal: Goal
    settle: Callable[[Any, Pieces, Goal], Any]
    """Fits a code's tables and its level."""

    def settled(self, code: CodeT) -> CodeT:
        return self.settle(code, self.training.at_most(TRIAL_ELEMENTS), self.goal)

    def cost(self, code: ChannelCode) -> float:
        """Return the error at the budget, or without one the bits at the step, with the error counted as bits too."""
        if self.goal.bits_per_position is not None:
            return self._error_at(self.goal.bits_per_position, code)
        bits, error = bits_and_error(code, self.held_out)
        error_per_bit = self.goal.grid.error_per_bit
        return bits + error / (code.step**2 * error_per_bit) if error_per_bit else bits

    def better(self, simpler: CodeT, other: CodeT, least_gain: float) -> CodeT:
        return other if self.cost(other) < (1 - least_gain) * self.cost(simpler) else simpler

    def chance_gain(self, channels: int) -> float:
        """Return the share by which the errors of two equally good codes may differ on so few held-out values."""
        if self.goal.bits_per_position is None:
            return 0.0
        return 2 / math.sqrt(self.held_out.positions * channels)

    def _error_at(self, budget: float, code: ChannelCode) -> float:
        """The level search leaves a few bits unspent, which can be worth more than one code's lead on another."""
        code = on_budget(code, self.held_out, self.goal)
        bits, error = bits_and_error(code, self.held_out)
        unspent = min(max(budget - bits, 0), _MOST_UNSPENT * budget)
        error_per_bit = math.log(4) * self.goal.grid.rounding_error * (code.step * step_of(code.level)) ** 2
        return max(error - unspent * error_per_bit, 0)


def channel_choices(pieces: Pieces, goal: Goal) -> list[dict[str, Any]]:
    """Return the fields of a code that sorts the features, and if the grid allows, of one on their principal axes."""
    features = pieces.values.shape[-1]
    rows = pieces.at_most(FINAL_ELEMENTS).real_rows.double()
    mean = torch.zeros(features, dtype=torch.float64)
    if goal.bits_per_position is not None:
        mean = as_stored(rows.mean(0))
    rows = rows - mean
    order = rows.square().mean(0).argsort(descending=True, stable=True)
    choices = [(order, rows[:, order])]
    if isinstance(goal.grid, PricedGrid) and goal.bits_per_position and 1 < features <= min(MOST_ROTATED, len(rows)):
        rotation = as_stored(torch.linalg.eigh(rows.T @ rows).eigenvectors.flip(1))
        choices.append((rotation, rows @ rotation))
    has_hints = pieces.hints is not None
    return [{"mean": mean, "axes": axes, **_scales_of(channels, goal, has_hints)} for axes, channels in choices]


def bits_and_error(code: ChannelCode, pieces: Pieces) -> tuple[float, float]:
    """Return the bits and the summed squared error of a position. The frames of a stream count as real packets."""
    bits = 0.0
    error = 0.0
    for chunk in pieces.chunks(CHUNK_ELEMENTS):
        passes = code.search(pieces[chunk].rows, pieces[chunk].request())
        if isinstance(code, CausalCode):
            bits += 8 * sum(map(len, code.write_frames(passes)))
        else:
            bits += float(code.bits(passes).sum())
        for coded in passes:
            error += float(coded.prior.zero_if_unused(code.coder.values(coded) - coded.original).square().sum())
    return bits / pieces.positions, error / pieces.positions


def on_budget(code: CodeT, pieces: Pieces, goal: Goal) -> CodeT:
    if goal.bits_per_position is None:
        return code
    search = LevelSearch(goal.bits_per_position * pieces.positions)
    while not search.is_done:
        trial = replace(code, level=code.level + search.level)
        search.tell(bits_and_error(trial, pieces)[0] * pieces.positions, trial)
    best = search.best or replace(code, level=COARSEST)
    return replace(best, level=min(max(best.level, _finest_level(code, pieces)), COARSEST))


def rebased(code: CodeT) -> CodeT:
    """Make the code's own level the level zero, about which a predictor is fitted."""
    octaves = as_stored(code.octaves - code.level / LEVELS_PER_OCTAVE)
    return replace(code, step=_stored_step(code.step * step_of(code.level)), octaves=octaves, level=0)


def moved_onto(code: CodeT, pieces: Pieces) -> CodeT:
    """Shift and scale a code as a whole, since its predictor serves only near the deviations and the step it knows."""
    rows = pieces.at_most(FINAL_ELEMENTS).real_rows.double()
    mean = as_stored(rows.mean(0))
    factor = float((rows - mean).square().mean().sqrt() / code.deviation.square().mean().sqrt()) or 1.0
    step = _stored_step(factor * code.step)
    return replace(code, mean=mean, deviation=as_stored(code.deviation * step / code.step), step=step)


def with_zero_at_rest(model: EntropyModel) -> EntropyModel:
    """An offset counts in steps. At a coarse level, that of zero would move every value by more than its deviation."""
    centroids = model.centroids.clone()
    centroids[:, NUM_CENTROIDS // 2] = 0
    return replace(model, centroids=centroids)


def as_stored(numbers: Tensor) -> Tensor:
    """Return float64 that a checkpoint holds exactly."""
    return numbers.float().double()


def warn_of_poor_fit(name: str, code: ChannelCode, pieces: Pieces, goal: Goal) -> None:
    if len(pieces) < FEWEST_PIECES:
        warn(
            f"{name} is fitted on only {pieces.positions} positions, so new data may be far off its budget. "
            "Give it at least a few hundred, and better many thousands."
        )
    if code.step * step_of(code.level) < _FLOAT32_RESOLUTION * float(code.mean.abs().max()):
        warn(f"{name} works in float32, which is too coarse for data so far from zero. Take their mean off first.")
    if goal.bits_per_position is not None:
        per_packet = 1 if isinstance(code, CausalCode) else pieces.positions_per_sample
        bits, _ = bits_and_error(code, pieces.split()[1])
        cause = "The data may be constant, or too few to stand for each other."
        warn_of_spending(name, bits * per_packet, goal.bits_per_position * per_packet, cause)


def _scales_of(channels: Tensor, goal: Goal, has_hints: bool) -> dict[str, Any]:
    variance = channels.square().mean(0)
    step = goal.grid.unit
    if goal.bits_per_position is not None:
        rates = reverse_waterfill(variance.sort(descending=True).values.numpy(), max(goal.bits_per_position, 0))
        step = math.sqrt(float(variance.max()) * 4 ** -rates[0] / goal.grid.rounding_error)
        step = max(step, float(channels.abs().max()) / _MOST_STEPS_FROM_MEAN) or 1.0
    step = _stored_step(step)
    deviation = as_stored(variance.sqrt().clamp(min=1e-3 * step))
    scale = torch.ones_like(deviation) if has_hints else deviation
    return {"deviation": deviation, "octaves": as_stored((scale / step).log2()), "step": step, "level": 0}


def _finest_level(code: ChannelCode, pieces: Pieces) -> int:
    """A larger budget than float32 can use must not put the data beyond the grid."""
    pieces = pieces.at_most(TRIAL_ELEMENTS)
    farthest = largest_magnitude(code.to_channels(pieces.rows, pieces.request()))
    if not farthest:
        return 0
    octaves = math.log2(_HEADROOM * farthest / (MAX_STEPS * code.step))
    return max(math.ceil(LEVELS_PER_OCTAVE * octaves), -COARSEST)


def _stored_step(step: float) -> float:
    return float(np.float32(min(max(step, 1e-30), 1e28)))
