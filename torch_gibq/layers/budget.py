"""Fits an entropy-coded quantizer: allocate on measured curves, then correct against real packets.

These functions work on the draft that ``Layer.fit`` makes, and only ever assign new tensors to it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..coding.range_coder import ENDING_BITS
from ..coding.tables import fit_tables
from ..theory.moments import Moments
from .centroids import fit_centroids
from .steps import MAX_RESOLUTION, ROWS_FOR_OWN_STATISTICS
from .summary import Relevance, Summary

if TYPE_CHECKING:
    from .entropy_coded import EntropyCodedQuantizer

Planner = Callable[[float], Tensor]

_TOLERANCE = 0.002
_REPLAN_BEYOND = 0.03
_JITTER_BEYOND = 0.01
_JITTER_OCTAVES = 0.1
_MAX_TRIALS = 14
_LEAST_DRIFTED_RESOLUTION = 2.0**-6
_MAX_OWN_TABLES = 1024
_SHARED_TABLES_PER_OCTAVE = 6
_WORKING_ELEMENTS = 1 << 22
_DITHERED_ROWS = 1 << 16


def allocate(layer: EntropyCodedQuantizer, summary: Summary) -> None:
    """Choose the features to send and their steps, and fit the tables."""
    layer.mean = summary.moments.mean_x.float()
    deviation = summary.moments.var_x.sqrt()
    live = _varies(summary.moments)
    relevance = summary.relevance()
    if relevance is not None:
        relevance = Relevance(*(values[live] for values in relevance))
    payload = layer.bits - layer._checksum_bits
    plan = layer._planner(summary, live, relevance) if payload > 0 and live.any() else None

    def place(bits: float) -> None:
        resolution = torch.zeros_like(deviation)
        if plan is not None:
            resolution[live] = plan(bits / summary.positions)
        layer.sent = layer._order(resolution)
        layer.cdf = layer.cdf[:0]
        set_resolution(layer, summary, resolution[layer.sent])

    if getattr(layer, "accounting", "real") == "nominal":
        place(layer.bits)
        refit_tables(layer, summary)
        return
    planned = max(payload - ENDING_BITS, payload / 4)
    place(planned)
    spent = refit_tables(layer, summary) - layer._checksum_bits
    if spent > 0 and abs(spent - payload) > _REPLAN_BEYOND * payload:
        place(planned * min(payload / spent, 2))
    layer._meet_budget(summary)


def follow_drift(layer: EntropyCodedQuantizer, summary: Summary) -> None:
    """Move the grid to the new means, and scale all steps alike until the budget holds."""
    mean = layer.mean.float().clone()
    mean[layer.sent] = summary.moments.mean_x[layer.sent].float()
    layer.mean = mean
    deviation, live = summary.moments.var_x.sqrt(), _varies(summary.moments)[layer.sent]
    if not live.any():
        refit_tables(layer, summary)
        return
    step = layer.step * (deviation[layer.sent] / (layer.step * layer.spread))[live].median()

    # Steps follow deviations, so a feature that has died needs a floor to keep a step it could come back to.
    deviation[layer.sent] = deviation[layer.sent].maximum(_LEAST_DRIFTED_RESOLUTION * step)
    floored = Moments(diagonal=True)
    floored.update(torch.stack([deviation, -deviation]))
    summary = dataclasses.replace(summary, moments=floored)
    set_resolution(layer, summary, deviation[layer.sent] / step)
    layer._meet_budget(summary)


def set_resolution(layer: EntropyCodedQuantizer, summary: Summary, resolution: Tensor) -> None:
    """Give each sent feature the step at which its deviation spans ``resolution`` steps."""
    resolution = resolution.clamp(1 / MAX_RESOLUTION, MAX_RESOLUTION)
    layer.step = (_deviation(layer, summary) / resolution).float()
    layer.spread = resolution.float()


def rescale_to_budget(layer: EntropyCodedQuantizer, summary: Summary) -> None:
    """Search one factor on all steps, by secants, for packets of the budget's mean length."""
    best_miss, best_state = math.inf, dict[str, Tensor]()

    def excess_at(resolution: Tensor) -> float:
        nonlocal best_miss, best_state
        set_resolution(layer, summary, resolution)
        excess = refit_tables(layer, summary) - layer.bits
        if abs(excess) < best_miss:
            best_miss, best_state = abs(excess), layer._own_state()
        return excess

    start = layer.spread.double()
    slope = max(1.0, 0.9 * summary.positions * float((2 * start).clamp(max=1).sum()))  # Bits per octave.
    under, over = -math.inf, math.inf
    octaves, previous = 0.0, None
    for _ in range(_MAX_TRIALS):
        excess = excess_at(start * 2**octaves)
        is_saturated = excess < 0 and bool((layer.spread >= MAX_RESOLUTION).all())
        if best_miss <= _TOLERANCE * layer.bits or is_saturated or over - under < 1e-3 or not len(start):
            break
        under, over = (under, octaves) if excess > 0 else (octaves, over)
        if previous is not None:
            slope = max((excess - previous[1]) / (octaves - previous[0]), slope / 4)
        previous = (octaves, excess)
        octaves -= max(-4.0, min(excess / slope, 4.0))
        if not under < octaves < over:
            octaves = (under + over) / 2

    # Where one value is frequent, as after a ReLU, the length can jump across the budget. Uneven steps fill the gap.
    random = torch.Generator().manual_seed(0)
    for _ in range(_MAX_TRIALS if math.isfinite(over - under) else 0):
        if best_miss <= _JITTER_BEYOND * layer.bits:
            break
        excess_at(start * (octaves + _JITTER_OCTAVES * torch.randn(start.shape, generator=random)).exp2())
    layer._buffers.update(best_state)


def refit_tables(layer: EntropyCodedQuantizer, summary: Summary) -> float:
    """Fit tables and centroids to the present steps; return the mean packet bits expected on new data."""
    count = max(1, layer.active_features)
    rows = summary.rows[: max(ROWS_FOR_OWN_STATISTICS, _WORKING_ELEMENTS // count)]
    scaled = layer._scale(layer._select(rows[None]), layer._request(1, (len(rows),), None, 0))

    previous_tables = layer.table_index if len(layer.cdf) else None
    is_shared = len(rows) < ROWS_FOR_OWN_STATISTICS or count > _MAX_OWN_TABLES
    kinds = (layer.spread.log2() * _SHARED_TABLES_PER_OCTAVE).round() if is_shared else layer.sent
    layer.table_index = kinds.unique(return_inverse=True)[1]
    if previous_tables is None or not previous_tables.equal(layer.table_index):
        layer.cdf = layer.cdf[:0]

    for _ in range(layer._table_rounds + (layer._table_rounds > 1 and not len(layer.cdf))):
        optimism = _fit_tables(layer, scaled)
    if is_shared:  # Each feature's own mean and variance also suit the sample better than new data.
        optimism += 2 * float((2 * layer.spread).clamp(max=1).sum()) / (len(rows) * math.log(2))
    return _packet_bits(layer, scaled[0], summary.positions) + optimism * summary.positions


def _fit_tables(layer: EntropyCodedQuantizer, scaled: Tensor) -> float:
    dither = None
    if layer.dither:
        # Each dither context sees only a share of the rows, so few rows are shown several times.
        draws = min(_DITHERED_ROWS // scaled.shape[1], _WORKING_ELEMENTS // max(1, scaled.numel()), 16)
        scaled = scaled.expand(max(1, draws), -1, -1)
        dither = torch.rand(scaled.shape, generator=torch.Generator().manual_seed(0)) - 0.5
    symbols, states = layer._symbols(scaled, dither, None)
    num_tables = len(layer.table_index.unique())
    layer.cdf, optimism = fit_tables(symbols, layer._slots(states, dither), num_tables, layer._num_contexts)
    seen = scaled[:0] if layer.dither else scaled
    layer.centroids = fit_centroids(seen, layer._points(symbols, states)[: len(seen)], layer.table_index, num_tables)
    return optimism / (scaled.shape[0] * scaled.shape[1])


def _packet_bits(layer: EntropyCodedQuantizer, scaled: Tensor, positions: float) -> float:
    """Code the rows as packets of about the real number of positions."""
    if not layer.active_features:
        return layer._checksum_bits
    length = min(max(1, round(positions)), len(scaled))
    samples = len(scaled) // length
    request = layer._request(samples, (length,), None, 0)
    packets = layer._encode_scaled(scaled[: samples * length].view(samples, length, -1), request)
    measured = 8 * sum(map(len, packets)) / samples
    return measured + max(0.0, measured - ENDING_BITS) * (positions / length - 1) + layer._checksum_bits


def _varies(moments: Moments) -> Tensor:
    """Which features are not constant in float32."""
    return moments.var_x.sqrt() > (1e-7 * moments.mean_x.abs()).clamp(min=1e-30)


def _deviation(layer: EntropyCodedQuantizer, summary: Summary) -> Tensor:
    return summary.moments.var_x[layer.sent].sqrt().clamp(min=1e-30)
