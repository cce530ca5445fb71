"""Fits a context code: without a predictor, with a linear one or with a network, as held-out pieces say."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_gibq._arrays import largest_magnitude
from torch_gibq.coding.codes.context import ContextCode
from torch_gibq.coding.context.order import PHASES
from torch_gibq.coding.context.predictor import MOST_CHANNELS, MOST_GROUPS, Weights, exact_weights, weight_shapes
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, EntropyModel
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import Grid, PricedGrid
from torch_gibq.coding.rates import COARSEST, LEVELS_PER_OCTAVE, LevelSearch, step_of
from torch_gibq.coding.tokens import MAX_STEPS
from torch_gibq.fitting.tables import fit_bank_near, refit, searched_bank, shifted_bank
from torch_gibq.fitting.warnings import warn, warn_of_spending
from torch_gibq.theory.information import reverse_waterfill

from .descent import Schedule, fit_network, fit_scales
from .examples import CHUNK_ELEMENTS, code_examples, various_levels
from .linear import fit_linear
from .pieces import FEWEST_PIECES, Pieces

MOST_ROTATED = 1024
NETWORK_STEPS = 2400
_TRIAL_ELEMENTS = 1 << 21
_FINAL_ELEMENTS = 1 << 23
_LEAST_GAIN = 0.005
"""A slower predictor must save at least this share."""
_MOST_UNSPENT = 0.01
_LIVE_DEVIATION = 0.15
"""In steps of plain rounding. Narrower channels are nearly always zero, and are not predicted."""
_VALUES_PER_PASS = 128
"""A trellis starts anew in each pass, which costs about a bit."""
_FEWEST_NETWORK_POSITIONS = 2048
_MOST_STEPS_FROM_MEAN = 1 << 16
_HEADROOM = 4
"""The grid reaches at least this many times as far as the data."""
_FLOAT32_RESOLUTION = 2.0**-22


@dataclass(frozen=True)
class Goal:
    grid: Grid
    bits_per_position: float | None
    """Without a budget, the values are those of a model that rounds them about zero, at a step of one."""
    network_steps: int = NETWORK_STEPS
    progress: bool = False


def fit_context(pieces: Pieces, goal: Goal) -> ContextCode:
    training, held_out = pieces.split()
    judge = _Judge(training, held_out, goal)
    plain = min(map(judge.settled, _unpredicted_codes(training, goal)), key=judge.cost)
    best = plain
    group_edges = _group_edges(plain, pieces)
    if len(pieces) > 1 and group_edges[-1]:
        random = torch.Generator().manual_seed(0)
        linear = _linear_code(plain, group_edges, judge, random)
        best = judge.better(best, linear, max(_LEAST_GAIN, judge.chance_gain(group_edges[-1])))
        if training.positions >= _FEWEST_NETWORK_POSITIONS and goal.network_steps:
            network = _network_code(linear, judge, random)
            if network.has_network:
                best = judge.better(best, judge.settled(network), _LEAST_GAIN)
    return _settled(best, pieces, goal)


def follow_drift(code: ContextCode, pieces: Pieces, goal: Goal, keeps_values: bool) -> ContextCode:
    """Bring a code to its budget on other pieces, and leave its predictor. ``keeps_values`` moves only its level."""
    if pieces.position_axes != code.position_axes:
        kinds = {1: "sequences", 2: "maps"}
        raise ValueError(
            f"its predictor was fitted on {kinds[code.position_axes]}, but the data are "
            f"{kinds[pieces.position_axes]}. Call fit instead."
        )
    if keeps_values:
        return _settled(code, pieces, goal, keeps_tables=True)
    return _settled(_moved_onto(code, pieces), pieces, goal)


def warn_of_poor_fit(name: str, code: ContextCode, pieces: Pieces, goal: Goal) -> None:
    if len(pieces) < FEWEST_PIECES:
        warn(
            f"{name} is fitted on only {pieces.positions} positions, so new data may be far off its budget. "
            "Give it at least a few hundred, and better many thousands."
        )
    if code.step * step_of(code.level) < _FLOAT32_RESOLUTION * float(code.mean.abs().max()):
        warn(f"{name} works in float32, which is too coarse for data so far from zero. Take their mean off first.")
    if goal.bits_per_position is not None:
        per_sample = pieces.positions_per_sample
        bits, _ = bits_and_error(code, pieces.split()[1])
        cause = "The data may be constant, or too few to stand for each other."
        warn_of_spending(name, bits * per_sample, goal.bits_per_position * per_sample, cause)


def bits_and_error(code: ContextCode, pieces: Pieces) -> tuple[float, float]:
    """Return the bits and the summed squared error of a position."""
    bits = 0.0
    error = 0.0
    for chunk in pieces.chunks(CHUNK_ELEMENTS):
        passes = code.search(pieces[chunk].rows, pieces[chunk].request())
        bits += float(code.bits(passes).sum())
        for coded in passes:
            error += float(coded.prior.zero_if_unused(code.coder.values(coded) - coded.original).square().sum())
    return bits / pieces.positions, error / pieces.positions


def start_bank(grid: Grid) -> EntropyModel:
    return searched_bank(grid) if isinstance(grid, PricedGrid) else shifted_bank()


@dataclass(frozen=True)
class _Judge:
    training: Pieces
    held_out: Pieces
    goal: Goal

    def settled(self, code: ContextCode) -> ContextCode:
        return _settled(code, self.training.at_most(_TRIAL_ELEMENTS), self.goal)

    def cost(self, code: ContextCode) -> float:
        """Return the error at the budget, or without one the bits at the step, with the error counted as bits too."""
        if self.goal.bits_per_position is not None:
            return self._error_at(self.goal.bits_per_position, code)
        bits, error = bits_and_error(code, self.held_out)
        return bits if code.only_rounds else bits + error / (code.step**2 * self.goal.grid.error_per_bit)

    def better(self, simpler: ContextCode, other: ContextCode, least_gain: float) -> ContextCode:
        return other if self.cost(other) < (1 - least_gain) * self.cost(simpler) else simpler

    def chance_gain(self, channels: int) -> float:
        """Return the share by which the errors of two equally good codes may differ on so few held-out values."""
        if self.goal.bits_per_position is None:
            return 0.0
        return 2 / math.sqrt(self.held_out.positions * channels)

    def _error_at(self, budget: float, code: ContextCode) -> float:
        """The level search leaves a few bits unspent, which can be worth more than one code's lead on another."""
        code = _on_budget(code, self.held_out, self.goal)
        bits, error = bits_and_error(code, self.held_out)
        unspent = min(max(budget - bits, 0), _MOST_UNSPENT * budget)
        error_per_bit = math.log(4) * self.goal.grid.rounding_error * (code.step * step_of(code.level)) ** 2
        return max(error - unspent * error_per_bit, 0)


def _unpredicted_codes(pieces: Pieces, goal: Goal) -> list[ContextCode]:
    """Return one that sorts the features, and if the grid allows, one on their principal axes."""
    features = pieces.values.shape[-1]
    rows = pieces.at_most(_FINAL_ELEMENTS).real_rows.double()
    mean = torch.zeros(features, dtype=torch.float64)
    if goal.bits_per_position is not None:
        mean = rows.mean(0).float().double()
    rows = rows - mean
    order = rows.square().mean(0).argsort(descending=True, stable=True)
    choices = [(order, rows[:, order])]
    if isinstance(goal.grid, PricedGrid) and goal.bits_per_position and 1 < features <= min(MOST_ROTATED, len(rows)):
        rotation = torch.linalg.eigh(rows.T @ rows).eigenvectors.flip(1).float().double()
        choices.append((rotation, rows @ rotation))
    return [_unpredicted_code(mean, axes, channels, pieces, goal) for axes, channels in choices]


def _unpredicted_code(mean: Tensor, axes: Tensor, channels: Tensor, pieces: Pieces, goal: Goal) -> ContextCode:
    variance = channels.square().mean(0)
    step = goal.grid.unit
    if goal.bits_per_position is not None:
        rates = reverse_waterfill(variance.sort(descending=True).values.numpy(), max(goal.bits_per_position, 0))
        step = math.sqrt(float(variance.max()) * 4 ** -rates[0] / goal.grid.rounding_error)
        step = max(step, float(channels.abs().max()) / _MOST_STEPS_FROM_MEAN) or 1.0
    step = _stored_step(step)
    deviation = variance.sqrt().clamp(min=1e-3 * step).float().double()
    scale = deviation if pieces.hints is None else torch.ones_like(deviation)
    return ContextCode(
        GridCoder.of(goal.grid, start_bank(goal.grid)),
        mean=mean,
        axes=axes,
        deviation=deviation,
        octaves=(scale / step).log2().float().double(),
        step=step,
        level=0,
        position_axes=pieces.position_axes,
        group_edges=(0,),
        weights=_zero_weights(0),
        has_network=False,
    )


def _group_edges(code: ContextCode, pieces: Pieces) -> tuple[int, ...]:
    """Early groups are small, since the strongest channels say the most about the others."""
    spread = code.deviation * code.coder.grid.unit / (code.step * step_of(code.level))
    channels = min(int((spread > _LIVE_DEVIATION).sum()), MOST_CHANNELS)
    passes = channels * pieces.positions_per_sample / _VALUES_PER_PASS
    if not channels or pieces.positions_per_sample < 2:
        return (0,)
    groups = min(max(int(passes / PHASES), 1), MOST_GROUPS)
    bits = (1 + 12 * spread[:channels].square()).log2().cumsum(0).numpy()
    edges = np.searchsorted(bits, bits[-1] * (np.arange(1, groups) / groups) ** 1.5) + 1
    return tuple(sorted({0, *edges.clip(max=channels).tolist(), channels}))


def _linear_code(
    code: ContextCode, group_edges: tuple[int, ...], judge: _Judge, random: torch.Generator
) -> ContextCode:
    """Under a budget, prediction affords a finer step, and then better neighbours. So it is fitted twice."""
    channels = group_edges[-1]
    training = judge.training.at_most(2 * _FINAL_ELEMENTS)
    for _ in range(1 if judge.goal.bits_per_position is None else 2):
        code = _rebased(code)
        seen, unseen = (
            code_examples(code, part, torch.zeros(len(part), dtype=torch.long), channels)
            for part in (training, judge.held_out)
        )
        weights = _zero_weights(channels)._replace(linear=fit_linear(seen, unseen, group_edges))
        some = training.at_most(_FINAL_ELEMENTS)
        examples = code_examples(code, some, various_levels(len(some), random), channels)
        code = replace(code, group_edges=group_edges, weights=exact_weights(weights))
        code = judge.settled(fit_scales(code, examples, random))
    return code


def _network_code(linear: ContextCode, judge: _Judge, random: torch.Generator) -> ContextCode:
    """Return the linear code itself if a network saves too little."""
    channels = linear.group_edges[-1]
    held_out = code_examples(linear, judge.held_out, torch.zeros(len(judge.held_out), dtype=torch.long), channels)
    bits, _ = bits_and_error(linear, judge.held_out)
    schedule = Schedule(judge.goal.network_steps, _LEAST_GAIN * bits / channels, judge.goal.progress)
    return fit_network(linear, judge.training, held_out, schedule, random)


def _rebased(code: ContextCode) -> ContextCode:
    """Make the code's own level the level zero, about which a predictor is fitted."""
    octaves = (code.octaves - code.level / LEVELS_PER_OCTAVE).float().double()
    return replace(code, step=_stored_step(code.step * step_of(code.level)), octaves=octaves, level=0)


def _moved_onto(code: ContextCode, pieces: Pieces) -> ContextCode:
    """Shift and scale a code as a whole, since its predictor serves only near the deviations and the step it knows."""
    rows = pieces.at_most(_FINAL_ELEMENTS).real_rows.double()
    mean = rows.mean(0).float().double()
    factor = float((rows - mean).square().mean().sqrt() / code.deviation.square().mean().sqrt()) or 1.0
    step = _stored_step(factor * code.step)
    return replace(code, mean=mean, deviation=(code.deviation * step / code.step).float().double(), step=step)


def _settled(code: ContextCode, pieces: Pieces, goal: Goal, keeps_tables: bool = False) -> ContextCode:
    """Fit a code's tables and its level to the pieces."""
    pieces = pieces.at_most(_FINAL_ELEMENTS)
    code = _on_budget(code, pieces.at_most(_TRIAL_ELEMENTS), goal)
    return _on_budget(code if keeps_tables else _with_tables(code, pieces), pieces, goal)


def _with_tables(code: ContextCode, pieces: Pieces) -> ContextCode:
    request = pieces.request(various_levels(len(pieces), torch.Generator().manual_seed(0)))
    estimator = functools.partial(fit_bank_near, start_bank(code.coder.grid))
    fitted, _ = refit(code, pieces.rows, request, estimator, rounds=1 if code.only_rounds else 2)
    model = fitted.coder.model
    centroids = torch.zeros_like(model.centroids) if code.only_rounds else model.centroids.clone()
    # An offset counts in steps. At a coarse level, that of zero would move every value by more than its deviation.
    centroids[:, NUM_CENTROIDS // 2] = 0
    return fitted.with_model(replace(model, centroids=centroids))


def _on_budget(code: ContextCode, pieces: Pieces, goal: Goal) -> ContextCode:
    if goal.bits_per_position is None:
        return code
    search = LevelSearch(goal.bits_per_position * pieces.positions)
    while not search.is_done:
        trial = replace(code, level=code.level + search.level)
        search.tell(bits_and_error(trial, pieces)[0] * pieces.positions, trial)
    best = search.best or replace(code, level=COARSEST)
    return replace(best, level=min(max(best.level, _finest_level(code, pieces)), COARSEST))


def _finest_level(code: ContextCode, pieces: Pieces) -> int:
    """A larger budget than float32 can use must not put the data beyond the grid."""
    pieces = pieces.at_most(_TRIAL_ELEMENTS)
    farthest = largest_magnitude(code.as_channels(pieces.rows, pieces.request()))
    if not farthest:
        return 0
    octaves = math.log2(_HEADROOM * farthest / (MAX_STEPS * code.step))
    return max(math.ceil(LEVELS_PER_OCTAVE * octaves), -COARSEST)


def _zero_weights(channels: int) -> Weights:
    return Weights(*(torch.zeros(shape, dtype=torch.float64) for shape in weight_shapes(channels)))


def _stored_step(step: float) -> float:
    return float(np.float32(min(max(step, 1e-30), 1e28)))
