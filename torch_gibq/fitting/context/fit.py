"""Fits a context code: without a predictor, with a linear one or with a network, as held-out pieces say."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_gibq.coding.codes.context import ContextCode
from torch_gibq.coding.context.order import PHASES
from torch_gibq.coding.context.predictor import MOST_CHANNELS, MOST_GROUPS, Weights, exact_weights, weight_shapes
from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import Grid, PricedGrid
from torch_gibq.coding.rates import step_of
from torch_gibq.fitting.tables import fit_bank_near, refit, searched_bank, shifted_bank

from .channels import (
    FINAL_ELEMENTS,
    LEAST_GAIN,
    TRIAL_ELEMENTS,
    Goal,
    Judge,
    bits_and_error,
    channel_choices,
    moved_onto,
    on_budget,
    rebased,
    with_zero_at_rest,
)
from .descent import Schedule, fit_network, fit_scales
from .examples import code_examples, various_levels
from .linear import fit_linear
from .pieces import Pieces

_LIVE_DEVIATION = 0.15
"""In steps of plain rounding. Narrower channels are nearly always zero, and are not predicted."""
_VALUES_PER_PASS = 128
"""A trellis starts anew in each pass, which costs about a bit."""
_FEWEST_NETWORK_POSITIONS = 2048


def fit_context(pieces: Pieces, goal: Goal) -> ContextCode:
    training, held_out = pieces.split()
    judge = Judge(training, held_out, goal, _settled)
    plain = min(map(judge.settled, _unpredicted_codes(training, goal)), key=judge.cost)
    best = plain
    group_edges = _group_edges(plain, pieces)
    if len(pieces) > 1 and group_edges[-1]:
        random = torch.Generator().manual_seed(0)
        linear = _linear_code(plain, group_edges, judge, random)
        best = judge.better(best, linear, max(LEAST_GAIN, judge.chance_gain(group_edges[-1])))
        if training.positions >= _FEWEST_NETWORK_POSITIONS and goal.network_steps:
            network = _network_code(linear, judge, random)
            if network.has_network:
                best = judge.better(best, judge.settled(network), LEAST_GAIN)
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
    return _settled(moved_onto(code, pieces), pieces, goal)


def start_bank(grid: Grid) -> EntropyModel:
    return searched_bank(grid) if isinstance(grid, PricedGrid) else shifted_bank()


def _unpredicted_codes(pieces: Pieces, goal: Goal) -> list[ContextCode]:
    coder = GridCoder.of(goal.grid, start_bank(goal.grid))
    predictor: dict[str, Any] = {"group_edges": (0,), "weights": _zero_weights(0), "has_network": False}
    return [
        ContextCode(coder, **each, position_axes=pieces.position_axes, **predictor)
        for each in channel_choices(pieces, goal)
    ]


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


def _linear_code(code: ContextCode, group_edges: tuple[int, ...], judge: Judge, random: torch.Generator) -> ContextCode:
    """Under a budget, prediction affords a finer step, and then better neighbours. So it is fitted twice."""
    channels = group_edges[-1]
    training = judge.training.at_most(2 * FINAL_ELEMENTS)
    for _ in range(1 if judge.goal.bits_per_position is None else 2):
        code = rebased(code)
        seen, unseen = (
            code_examples(code, part, torch.zeros(len(part), dtype=torch.long), channels)
            for part in (training, judge.held_out)
        )
        weights = _zero_weights(channels)._replace(linear=fit_linear(seen, unseen, group_edges))
        some = training.at_most(FINAL_ELEMENTS)
        examples = code_examples(code, some, various_levels(len(some), random), channels)
        code = replace(code, group_edges=group_edges, weights=exact_weights(weights))
        code = judge.settled(fit_scales(code, examples, random))
    return code


def _network_code(linear: ContextCode, judge: Judge, random: torch.Generator) -> ContextCode:
    """Return the linear code itself if a network saves too little."""
    channels = linear.group_edges[-1]
    held_out = code_examples(linear, judge.held_out, torch.zeros(len(judge.held_out), dtype=torch.long), channels)
    bits, _ = bits_and_error(linear, judge.held_out)
    schedule = Schedule(judge.goal.network_steps, LEAST_GAIN * bits / channels, judge.goal.progress)
    return fit_network(linear, judge.training, held_out, schedule, random)


def _settled(code: ContextCode, pieces: Pieces, goal: Goal, keeps_tables: bool = False) -> ContextCode:
    """Fit a code's tables and its level to the pieces."""
    pieces = pieces.at_most(FINAL_ELEMENTS)
    code = on_budget(code, pieces.at_most(TRIAL_ELEMENTS), goal)
    return on_budget(code if keeps_tables else _with_tables(code, pieces), pieces, goal)


def _with_tables(code: ContextCode, pieces: Pieces) -> ContextCode:
    request = pieces.request(various_levels(len(pieces), torch.Generator().manual_seed(0)))
    estimator = functools.partial(fit_bank_near, start_bank(code.coder.grid))
    fitted, _ = refit(code, pieces.rows, request, estimator, rounds=1 if code.only_rounds else 2)
    model = fitted.coder.model
    if code.only_rounds:
        model = replace(model, centroids=torch.zeros_like(model.centroids))
    return fitted.with_model(with_zero_at_rest(model))


def _zero_weights(channels: int) -> Weights:
    return Weights(*(torch.zeros(shape, dtype=torch.float64) for shape in weight_shapes(channels)))
