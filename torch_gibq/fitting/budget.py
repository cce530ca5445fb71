"""Fits a :class:`FixedCode` to a budget: it allocates on rate-distortion curves, then corrects on real packets."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gibq.coding.codes.fixed import FixedCode
from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import Grid
from torch_gibq.coding.range_coder import ENDING_BITS
from torch_gibq.coding.request import Request
from torch_gibq.coding.scales import tables_for
from torch_gibq.theory.cca import feature_relevance
from torch_gibq.theory.moments import Moments

from .caps import fit_capped
from .steps import (
    MAX_RESOLUTION,
    ROWS_FOR_OWN_STATISTICS,
    measure_curves,
    nominal_resolutions,
    real_resolutions,
    shannon_curves,
)
from .summary import Relevance, Summary
from .tables import Estimator, fit_bank, fit_own_tables, gaussian_bank, refit

_TOLERANCE = 0.002
_REPLAN_BEYOND = 0.03
_JITTER_BEYOND = 0.01
_JITTER_OCTAVES = 0.1
_CAP_MARGIN = 1.2
"""A capped code is planned for more bits than it has, so that an easy input finds features to spend them on."""
_MAX_TRIALS = 14
_LEAST_DRIFTED_RESOLUTION = 2.0**-6
_WORTH_A_CHANGE = 0.6
_WORKING_ELEMENTS = 1 << 22
_DITHERED_ROWS = 1 << 16


@dataclass(frozen=True)
class Goal:
    """The kind of code that a layer wants."""

    grid: Grid
    bits: float
    """The mean length of a payload."""
    rule: str
    seed: int | None
    """The seed of the dither, if there is any."""
    own_tables: bool
    """Whether each feature gets a table of its own, in place of the bank's table for its scale."""
    cap: bool = False
    """Whether ``bits`` is the largest length instead."""
    is_nominal: bool = False
    beta: float | None = None


class Fit(NamedTuple):
    code: FixedCode
    bits: float
    """The mean length of a payload that is expected on new data."""


def fit_code(summary: Summary, goal: Goal) -> Fit:
    """Choose the features to send and their steps, and fit the tables."""
    mean = summary.moments.mean_x.float()
    deviation = summary.moments.var_x.sqrt()
    live = _varies(summary.moments)
    plan = _planner(summary, goal, live) if goal.bits > 0 and live.any() else None

    def placed_for(bits: float) -> FixedCode:
        resolution = torch.zeros_like(deviation)
        if plan is not None:
            resolution[live] = plan(bits / summary.positions)
        if summary.has_one_unit and goal.seed is None and resolution.any():
            resolution = _with_standby(resolution, deviation * live)
        sent = goal.grid.order(resolution)
        return _placed(goal, mean, sent, deviation[sent], resolution[sent])

    def planned_for(bits: float) -> Fit:
        return _with_tables(placed_for(bits), summary, goal, is_new=True)

    if goal.cap:
        return planned_for(_CAP_MARGIN * goal.bits)
    if goal.is_nominal:
        return planned_for(goal.bits)
    planned = max(goal.bits - ENDING_BITS, goal.bits / 4)
    fit = planned_for(planned)
    if fit.bits > 0 and abs(fit.bits - goal.bits) > _REPLAN_BEYOND * goal.bits:
        fit = planned_for(planned * min(goal.bits / fit.bits, 2))
    return _on_budget(fit, summary, goal)


def follow_drift(code: FixedCode, summary: Summary, goal: Goal, *, keeps_means: bool) -> Fit:
    """Move the grid to the new means, unless it keeps its own, and scale all steps alike until the budget holds."""
    sent = code.sent
    mean = code.mean if keeps_means else code.mean.index_copy(0, sent, summary.moments.mean_x[sent].float())
    deviation = summary.moments.var_x.sqrt()[sent]
    live = _varies(summary.moments)[sent]
    if not live.any():
        start = replace(_placed(goal, mean, sent, code.deviation, code.spread), step=code.step)
        return _with_tables(start, summary, goal, is_new=True)
    step = code.step * (deviation / code.deviation)[live].median()
    # Steps follow deviations, so a feature that has died needs a floor to keep a step it could come back to.
    deviation = deviation.maximum(_LEAST_DRIFTED_RESOLUTION * step)
    resolution = deviation / step
    if goal.is_nominal:
        spare_bits = goal.bits / summary.positions - (resolution * 12**0.5).log2().sum()
        resolution = resolution * (spare_bits / len(resolution)).exp2()
    fit = _with_tables(_placed(goal, mean, sent, deviation, resolution), summary, goal, is_new=True)
    if not goal.cap:
        return fit if goal.is_nominal else _on_budget(fit, summary, goal)
    # A cap holds by itself, and later layers have learned just what this code makes of the features.
    is_outgrown = _squared_error(fit.code, summary) < _WORTH_A_CHANGE * _squared_error(code, summary)
    return fit if is_outgrown else Fit(code, fit.bits)


def why_off_budget(fit: Fit, summary: Summary, goal: Goal) -> str:
    """Return the likely reason, if payloads are far from their budget."""
    varying = int(_varies(summary.moments).sum())
    if not varying:
        return "No feature varies in the data."
    if fit.bits > goal.bits:
        return "The data are too few or too uneven to hold so low a rate."
    if goal.bits / summary.positions < 1 or not len(fit.code.sent):
        return (
            f"That is {goal.bits / summary.positions:.2g} bits for each of {summary.positions:.4g} positions, too few "
            "for any feature that tells about the task. Raise bits, which counts a whole sample."
        )
    return f"Its {varying} features that vary hold no more than that, at up to 16 bits each. Lower bits."


def expected_squared_error(summary: Summary, goal: Goal) -> float:
    """Return about how much of the target's variance the goal's rule leaves, for independent Gaussian features."""
    relevance = Relevance(*feature_relevance(summary.moments))
    explained = relevance.explained
    if not explained.any():
        return 1.0
    curves = shannon_curves(len(explained), 1 / 12)
    bits = goal.bits / summary.positions
    resolution = real_resolutions(curves, bits, goal.rule, summary.moments.var_x, relevance, None, None)
    kept = (explained * (1 - 1 / (12 * resolution.square())).clamp(min=0)).sum()
    return 1 - float(kept / max(explained.sum(), summary.moments.cov_y.trace()))


def _with_standby(resolution: Tensor, deviation: Tensor) -> Tensor:
    """Give features without bits the step of the weakest that have some. They then cost next to nothing on data like
    the sample, but are still sent when an input is large in them.
    """
    sent = resolution.nonzero()[:, 0]
    weakest = sent[deviation[sent].argsort()[: max(1, len(sent) // 8)]]
    return torch.where(resolution > 0, resolution, deviation / (deviation / resolution)[weakest].median())


def scale_classes(grid: Grid, deviation: Tensor, step: Tensor) -> Tensor:
    """Return the table of the bank that suits each sent feature."""
    return tables_for(deviation / step / grid.period(step))


def _planner(summary: Summary, goal: Goal, live: Tensor) -> Callable[[float], Tensor]:
    """Return a function from bits per row to the resolution of each ``live`` feature."""
    mean = summary.moments.mean_x[live]
    variance = summary.moments.var_x[live]
    relevance = summary.relevance()
    if relevance is not None:
        relevance = Relevance(*(values[live] for values in relevance))
    shares = None if summary.shares is None else summary.shares[live]
    if goal.is_nominal:
        return lambda bits: nominal_resolutions(bits, goal.rule, variance, relevance, goal.beta)
    if goal.grid.ideal_error is None and not goal.cap:
        curves = measure_curves((summary.rows[:, live] - mean.float()) / variance.sqrt().float(), goal.seed is not None)
    else:  # Only on these curves do the best steps keep their ratios at every rate, as a cap needs.
        curves = shannon_curves(len(variance), goal.grid.ideal_error or 1 / 12)
    return lambda bits: real_resolutions(curves, bits, goal.rule, variance, relevance, goal.beta, shares)


def _placed(goal: Goal, mean: Tensor, sent: Tensor, deviation: Tensor, resolution: Tensor) -> FixedCode:
    """Return a code with Gaussian tables, in which each sent feature's deviation spans ``resolution`` steps."""
    deviation = deviation.clamp(min=1e-30)
    step = (deviation / resolution.clamp(1 / MAX_RESOLUTION, MAX_RESOLUTION)).float()
    model = gaussian_bank(goal.grid, goal.seed is not None)
    tables = scale_classes(goal.grid, deviation.float(), step)
    if goal.own_tables:
        model = EntropyModel(model.cdf[tables], model.token_bits[tables], model.centroids[tables])
        tables = torch.arange(len(sent))
    return FixedCode(GridCoder.of(goal.grid, model), mean, sent, step, deviation.float(), tables, goal.seed)


def _on_budget(start: Fit, summary: Summary, goal: Goal) -> Fit:
    """Search one factor on all steps, by secants, for payloads of the budget's mean length."""
    best = latest = start
    spread = start.code.spread.double()

    def try_octaves(octaves: Tensor | float) -> None:
        nonlocal best, latest
        code = _placed(goal, start.code.mean, start.code.sent, start.code.deviation, spread * 2**octaves)
        latest = _with_tables(replace(code, coder=latest.code.coder), summary, goal, is_new=False)
        best = min(best, latest, key=lambda fit: abs(fit.bits - goal.bits))

    slope = max(1.0, 0.9 * summary.positions * _live_values(start.code, summary))  # In bits to the octave.
    under = -math.inf
    over = math.inf
    octaves = 0.0
    previous = None
    for _ in range(_MAX_TRIALS):
        excess = latest.bits - goal.bits
        is_saturated = excess < 0 and bool((latest.code.spread >= 0.999 * MAX_RESOLUTION).all())
        if abs(excess) <= _TOLERANCE * goal.bits or is_saturated or over - under < 1e-3 or not len(spread):
            break
        if excess > 0:
            over = octaves
        else:
            under = octaves
        if previous is not None:
            slope = max((excess - previous[1]) / (octaves - previous[0]), slope / 4)
        previous = (octaves, excess)
        octaves -= max(-4.0, min(excess / slope, 4.0))
        if not under < octaves < over:
            octaves = (under + over) / 2
        try_octaves(octaves)

    # Where one value is frequent, as after a ReLU, the length can jump across the budget. Uneven steps fill the gap.
    random = torch.Generator().manual_seed(0)
    for _ in range(_MAX_TRIALS if math.isfinite(over - under) else 0):
        if abs(best.bits - goal.bits) <= _JITTER_BEYOND * goal.bits:
            break
        try_octaves(octaves + _JITTER_OCTAVES * torch.randn(spread.shape, generator=random))
    return best


def _with_tables(code: FixedCode, summary: Summary, goal: Goal, *, is_new: bool) -> Fit:
    """Fit tables and centroids to the present steps."""
    if goal.cap:
        room = int(goal.bits // 8)
        capped = fit_capped(code, in_samples(summary.rows, summary.positions), summary.shares, room)
        return Fit(capped, goal.bits if room and len(code.sent) else 0.0)
    if not len(code.sent):
        return Fit(code, 0.0)
    rows = summary.rows[: max(ROWS_FOR_OWN_STATISTICS, _WORKING_ELEMENTS // len(code.sent))]
    shown, request = _examples(code, rows, summary.positions)
    estimator: Estimator = fit_bank
    if goal.own_tables:
        estimator = functools.partial(fit_own_tables, scale_classes(goal.grid, code.deviation, code.step))
    rounds = 1 if code.coder.search_costs is None else 2 + is_new
    code, extra_bits = refit(code, shown, request, estimator, rounds)

    extra_per_row = extra_bits / (request.samples * request.positions)
    if summary.shares is not None:
        extra_per_row *= _live_values(code, summary) / max(1e-9, _live_values(code, replace(summary, shares=None)))
    # Each feature's own mean and variance also suit the sample better than they will suit new data.
    extra_per_row += _live_values(code, summary) / (max(1, summary.moments.count - 3) * math.log(2))
    return Fit(code, _payload_bits(code, rows, summary) + extra_per_row * summary.positions)


def _examples(code: FixedCode, rows: Tensor, positions: float) -> tuple[Tensor, Request]:
    """Return the batch to fit the tables on."""
    if code.seed is None:
        samples = in_samples(rows, positions)
        return samples, Request(*samples.shape[:2])
    # Each dither context sees only a share of the rows, so few rows are shown several times.
    values = len(rows) * len(code.sent)
    draws = max(1, min(_DITHERED_ROWS // len(rows), _WORKING_ELEMENTS // values, 16))
    dither = torch.rand(draws, len(rows), len(code.sent), generator=torch.Generator().manual_seed(0)) - 0.5
    return rows[None], Request(draws, len(rows), dither=dither)


def _live_values(code: FixedCode, summary: Summary) -> float:
    """Return about how many values of a row take a bit more when the steps are halved."""
    live = (2 * code.spread).clamp(max=1).square()
    return float((live if summary.shares is None else live * summary.shares[code.sent]).sum())


def in_samples(rows: Tensor, positions: float) -> Tensor:
    """Group rows into samples of about the real number of positions."""
    length = min(max(1, round(positions)), len(rows))
    return rows[: len(rows) // length * length].unflatten(0, (-1, length))


def _payload_bits(code: FixedCode, rows: Tensor, summary: Summary) -> float:
    positions = summary.positions
    samples = in_samples(rows, positions)
    [coded] = code.search(samples, Request(*samples.shape[:2]))
    if summary.shares is not None:  # No real packet has the rows' layout, so ideal lengths stand in.
        lengths = code.coder.code_lengths(coded).double().mean((0, 1))
        return float(lengths @ summary.shares[code.sent]) * positions + ENDING_BITS
    payloads = code.write([coded])
    measured = 8 * sum(map(len, payloads)) / len(samples)
    return measured + max(0.0, measured - ENDING_BITS) * (positions / samples.shape[1] - 1)


def _squared_error(code: FixedCode, summary: Summary) -> float:
    samples = in_samples(summary.rows[:ROWS_FOR_OWN_STATISTICS], summary.positions)
    decoded = code.values(code.search(samples, Request(*samples.shape[:2])))
    return float((decoded - samples)[..., code.sent].double().square().sum())


def _varies(moments: Moments) -> Tensor:
    """Return which features are not constant in float32."""
    return moments.var_x.sqrt() > (1e-7 * moments.mean_x.abs()).clamp(min=1e-30)
