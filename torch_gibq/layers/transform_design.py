"""Designs a :class:`Bottleneck` from the statistics of a network's features and gradients."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..coding.range_coder import ENDING_BITS
from ..theory.cca import metric_transform
from ..theory.information import reverse_waterfill
from ..theory.moments import Moments
from .bottleneck import Bottleneck
from .catalogue import FIXED_RATE, build_quantizer
from .frequencies import cosine_transform
from .quantizer import Quantizer
from .summary import Relevance, Summary
from .vmivq import VMIVQ

_CANDIDATE_MARGIN = 3.0
"""Features this far below the Gaussian water level are still offered bits, as heavy tails come cheaper."""
_PIECE_ELEMENTS = 1 << 22
_AMPLE_ROWS_PER_CHANNEL = 8
_FEWEST_ROWS_TO_HALVE = 16


@dataclass
class CutStatistics:
    """All that one calibration pass learns about a place in a network; it serves any budget."""

    summary: Summary
    """Moments over the channels. Its rows are single positions or, with a ``grid``, whole flattened maps."""
    metric: Tensor
    """(channels, channels): an error ``d`` in the features costs the task about ``d' metric d``."""
    frequency_weight: Tensor
    """How much more each frequency of the ``grid`` matters than the mean one."""
    grid: list[int]
    lead: int
    dim: int


@torch.no_grad()
def design(bottleneck: Bottleneck, statistics: CutStatistics, bits: float, kind: str, **options: Any) -> None:
    """Set up a new ``bottleneck`` on the CPU to spend ``bits`` a sample with the quantizer named ``kind``."""
    overshoot = 1.0 if kind in FIXED_RATE else _overshoot(statistics, bits, kind, options)
    _design(bottleneck, statistics, bits / overshoot, kind, options)
    if overshoot > 1:  # Later calls of ``rebudget`` aim at the whole budget.
        bottleneck.quantizer._revise(lambda draft: setattr(draft, "bits", bits))


def _overshoot(statistics: CutStatistics, bits: float, kind: str, options: dict[str, Any]) -> float:
    """How many times their budget packets will take on new data, because axes from few samples flatter those.

    It designs for half of the sample and codes the other half.
    """
    summary, grid, channels = statistics.summary, statistics.grid, len(statistics.metric)
    if not _FEWEST_ROWS_TO_HALVE <= len(summary.rows) < _AMPLE_ROWS_PER_CHANNEL * channels or bits == 0:
        return 1.0
    seen, unseen = summary.rows.chunk(2)
    moments, trial = Moments(), Bottleneck()
    for piece in seen.split(max(1, _PIECE_ELEMENTS // seen.shape[1])):
        moments.update(piece.view(len(piece), channels, -1).mT.flatten(0, 1).double())
    if not (moments.cov_x * statistics.metric).any():
        return 1.0
    _design(trial, replace(statistics, summary=Summary(moments, seen, summary.positions), dim=1), bits, kind, options)
    pieces = unseen.view(-1, channels, *grid).split(max(1, _PIECE_ELEMENTS // seen.shape[1]))
    lengths = torch.cat([trial.eval().quantizer.quantize(*trial._analyze(piece, None)).bits for piece in pieces])
    lengths = lengths * (1.0 if grid else summary.positions) + ENDING_BITS
    doubt = lengths.std() / len(lengths) ** 0.5
    return max(1.0, float(lengths.mean() - doubt) / bits) ** 0.5  # The whole sample has about half the excess.


def _design(bottleneck: Bottleneck, statistics: CutStatistics, bits: float, kind: str, options: dict[str, Any]) -> None:
    summary, grid = statistics.summary, statistics.grid
    analysis, synthesis, channel_variance = metric_transform(summary.moments.cov_x, statistics.metric)
    if len(analysis) == 0:
        raise ValueError("the model's output does not change with these features on this data. Cut elsewhere.")
    channels, positions = analysis.shape[1], math.prod(grid)
    mean = summary.rows.mean(0).view(channels, positions) if grid else summary.moments.mean_x[:, None].float()
    gain = statistics.frequency_weight.flatten().sqrt().repeat(len(analysis)).float()
    pieces = summary.rows.split(max(1, _PIECE_ELEMENTS // summary.rows.shape[1]))

    def coefficients(rows: Tensor) -> Tensor:
        centred = rows.view(len(rows), channels, positions) - mean
        mixed = (centred.mT @ analysis.float().T).mT
        return cosine_transform(mixed.reshape(len(rows), -1, *grid), statistics.lead).flatten(1) * gain

    variance = channel_variance
    if grid:
        variance = sum(coefficients(piece).double().square().sum(0) for piece in pieces) / len(summary.rows)  # type: ignore[assignment]
    rows_to_a_packet = 1.0 if grid else summary.positions
    slots = _candidates(variance, bits / rows_to_a_packet)
    plan = {"rule": "mse", "rows": len(summary.rows), "positions": rows_to_a_packet, **options}
    quantizer = build_quantizer(kind, len(slots), bits, **plan)
    slots = _arranged(slots, quantizer)

    unit = float(variance[slots].mean().rsqrt())  # Features of about unit size suit training and half precision.
    features = torch.cat([coefficients(piece)[:, slots] for piece in pieces]) * unit
    worth = variance[slots] * unit**2
    relevance = None if kind in FIXED_RATE else Relevance(torch.full_like(worth, 0.5), worth)
    quantizer._fit_summary(Summary.of_rows(features, rows_to_a_packet, relevance))

    # Only the channels that some slot uses are kept; without a grid, slot ``i`` is channel ``i``.
    kept, channel = (slots // positions).unique(return_inverse=True) if grid else (slots, torch.arange(len(slots)))
    scale = channel_variance[kept].sqrt()
    slot_gain = gain[slots] * unit * scale[channel]
    state = {
        "mean": mean,
        "analysis": analysis[kept] / scale[:, None],
        "synthesis": synthesis[:, kept] * scale,
        "slots": channel * positions + slots % positions,
        "gain": slot_gain,
        "inverse_gain": _shrinkage(quantizer.eval(), features) / slot_gain,
        "channels": channels,
        "grid": grid,
        "lead": statistics.lead,
        "dim": statistics.dim,
        "kind": kind,
    }

    def assign(draft: Bottleneck) -> None:
        for name, value in state.items():
            setattr(draft, name, value)

    bottleneck._revise(assign)
    bottleneck.quantizer.load_state_dict(quantizer.state_dict())


def _candidates(variance: Tensor, bits: float) -> Tensor:
    """The features that may deserve some of ``bits``, strongest first."""
    ranked, order = variance.sort(descending=True, stable=True)
    water_level = ranked[0] * 4.0 ** -float(reverse_waterfill(ranked.numpy(), bits)[0])
    return order[: max(1, int((ranked > max(water_level / _CANDIDATE_MARGIN, 1e-12 * ranked[0])).sum()))]


def _arranged(slots: Tensor, quantizer: Quantizer) -> Tensor:
    """A ``VMIVQ`` cuts its tokens in order, so its features are dealt out evenly beforehand."""
    if not isinstance(quantizer, VMIVQ):
        return slots
    return slots[: quantizer.num_features].view(-1, quantizer.num_blocks).T.flatten()


def _shrinkage(quantizer: Quantizer, features: Tensor) -> Tensor:
    """The Wiener factor of each feature. Centroids need none; dither adds noise that it takes out."""
    if not getattr(quantizer, "dither", False):
        return torch.ones(features.shape[1])
    variance = features.square().mean(0)
    noise = (quantizer._round_rows(features) - features).square().mean(0)
    return variance / (variance + noise).clamp(min=1e-30)
