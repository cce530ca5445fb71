"""Finds the coordinates of a tensor in which squared error is what the task loses, and how new data will spread.

An error ``d`` costs about ``d' M d``, where the metric ``M`` is the mean outer product of the gradients. The best
axes are the principal ones of ``M ** 0.5`` times the features. Every estimate is shrunk, so no direction is lost
because a small sample missed it, and every spread is judged on rows that were left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_gibq.functional.frequencies import cosine_transform
from torch_gibq.theory.cca import metric_transform
from torch_gibq.theory.whitening import inverse_or_zero

from .shrinkage import Shrinkage, prior_samples
from .tally import FOLDS, Sample

_AMPLE_SAMPLES = 256
_AMPLE_ROWS_PER_CHANNEL = 32
_WIDEST_FOR_ALL_FOLDS = 1024
_NEIGHBOURING_AXES = 9
_PIECE_ELEMENTS = 1 << 22


@dataclass(frozen=True)
class Decomposition:
    """It serves every budget. A *coefficient* is a pair of an axis and a position; axes that do not exist are zero."""

    sample: Sample
    mean: Tensor
    """The mean map, (channels, positions)."""
    analysis: Tensor
    """The axes of each band as rows, strongest first, (bands, channels, channels)."""
    synthesis: Tensor
    weight: Tensor
    """The factor on the coefficients of each position."""
    variance: Tensor
    """The variance of each coefficient on new data, (axes, positions)."""
    smooth_variance: Tensor
    """A coarser estimate, which hardly depends on a coefficient's own values."""
    standardized: Tensor
    """Each row's coefficients as if it were new, over their deviations, (rows, axes, positions)."""
    covariance: Tensor
    """The covariance of the channels over all bands."""
    metric: Tensor

    def seen_coefficients(self, chosen: Tensor) -> Tensor:
        """Return some coefficients, by flat index, of the very rows that the axes were fitted on."""
        mean = _spectrum(self.mean, self.sample)
        centred = self.sample.rows - _scales(self.sample) * mean
        return (_mix(centred, self.analysis, self.sample.bands) * self.weight).flatten(1)[:, chosen]


def decompose(sample: Sample, like: Decomposition | None = None) -> Decomposition:
    """``like`` is a similar tensor of which more was seen, for the estimates to lean on."""
    bands = [(sample.bands == band).nonzero()[:, 0] for band in range(int(sample.bands.max()) + 1)]
    power = sample.power.clamp(min=1e-12 * float(sample.power.max()))
    band_power = torch.stack([power[band].sum() for band in bands])
    weight = (power * inverse_or_zero(band_power)[sample.bands]).sqrt().float()
    mean, rows = _centred(sample)
    rows *= weight

    halves = [sample.folds % 2 == half for half in range(2)]
    channels = rows.shape[1]
    scatter = torch.stack([_products(rows, half, bands) for half in halves])
    metrics = sample.metrics[:, : len(bands)]
    of_covariance = Shrinkage.chosen_on(scatter, band_power, like.covariance if like else None)
    of_metric = Shrinkage.chosen_on(metrics, torch.ones_like(band_power), like.metric if like else None)
    scatter = scatter.sum(0)
    band_metrics = of_metric.apply(metrics.sum(0))

    def axes_of(covariances: Tensor) -> tuple[Tensor, ...]:
        found = map(_padded_axes, of_covariance.apply(covariances), band_metrics)
        return tuple(map(torch.stack, zip(*found, strict=True)))

    analysis, synthesis, strengths = axes_of(scatter / len(rows))
    if sample.samples >= _AMPLE_SAMPLES and len(rows) >= _AMPLE_ROWS_PER_CHANNEL * channels:
        _mix(rows, analysis, sample.bands)
    else:  # Axes flatter the rows that they come from, so each fold gets the axes of the others, rank for rank.
        folds = sample.folds % (4 if channels > _WIDEST_FOR_ALL_FOLDS else FOLDS)
        for members in (folds == fold for fold in folds.unique()):
            axes = axes_of((scatter - _products(rows, members, bands)) / (~members).sum())[0]
            signs = torch.where((axes * synthesis.mT).sum(2, keepdim=True) < 0, -1, 1)
            rows[members] = _mix(rows[members], axes * signs, sample.bands)

    variance, smooth_variance = torch.zeros(2, *rows.shape[1:], dtype=torch.float64)
    for band, own_strengths in zip(bands, strengths, strict=True):
        own = rows[:, :, band]
        variance[:, band], smooth_variance[:, band] = _standardize(own, own_strengths, halves)
        rows[:, :, band] = own
    mean = cosine_transform(mean[None], sample.layout.grid, inverse=True)[0] if sample.layout.grid else mean
    pooled = of_covariance.pooled(scatter), of_metric.pooled(metrics.sum(0))
    return Decomposition(sample, mean, analysis, synthesis, weight, variance, smooth_variance, rows, *pooled)


def _padded_axes(covariance: Tensor, metric: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    analysis, synthesis, strengths = metric_transform(covariance, metric)
    missing = (0, len(metric) - len(strengths))
    return pad(analysis, (0, 0, *missing)).float(), pad(synthesis, missing).float(), pad(strengths, missing)


def _scales(sample: Sample) -> Tensor:
    """Return how many times the mean's spectrum each row holds, (rows, 1, positions)."""
    is_on_grid = torch.arange(sample.layout.positions) >= sample.layout.class_tokens
    return torch.where(is_on_grid, sample.magnification[:, None, None], 1.0)


def _spectrum(mean: Tensor, sample: Sample) -> Tensor:
    return cosine_transform(mean[None], sample.layout.grid)[0] if sample.layout.grid else mean


def _centred(sample: Sample) -> tuple[Tensor, Tensor]:
    """Return the spectrum of the mean, and each row less the mean of the other folds."""
    scales = _scales(sample)
    folds = [sample.folds == fold for fold in sample.folds.unique()]
    sums = torch.stack([(sample.rows[fold] * scales[fold]).sum(0, dtype=torch.float64) for fold in folds])
    counts = torch.stack([scales[fold].square().sum(0, dtype=torch.float64) for fold in folds])
    mean = sums.sum(0) / counts.sum(0)
    # This is James and Stein's factor: it drops the frequencies at which the mean is only noise.
    noise = (counts * (sums / counts - mean).square()).sum((0, 1)) / (counts.sum((0, 1)) * (len(folds) - 1))
    kept = (1 - noise * inverse_or_zero(mean.square().sum(0))).clamp(min=0)
    if len(sample.magnification.unique()) > 1:  # A pattern in the mean does not carry over to other sizes.
        kept[sample.layout.class_tokens + 1 :] = 0
    rows = torch.empty_like(sample.rows)
    for fold, own_sum, own_count in zip(folds, sums, counts, strict=True):
        others = kept * (sums.sum(0) - own_sum) / (counts.sum(0) - own_count)
        rows[fold] = sample.rows[fold] - scales[fold] * others.float()
    return (kept * mean).float(), rows


def _products(rows: Tensor, members: Tensor, bands: Sequence[Tensor]) -> Tensor:
    """Return, for each band, the sum of the outer products of the channels over some rows."""
    totals = torch.zeros(len(bands), rows.shape[1], rows.shape[1], dtype=torch.float64)
    for piece in members.nonzero()[:, 0].split(max(1, _PIECE_ELEMENTS // rows[0].numel())):
        for total, band in zip(totals, bands, strict=True):
            vectors = rearrange(rows[piece][:, :, band], "row channel position -> (row position) channel").double()
            total.addmm_(vectors.T, vectors)
    return totals


def _mix(rows: Tensor, analysis: Tensor, bands: Tensor) -> Tensor:
    """Turn the channels of each band into its coefficients, in place."""
    for band, axes in enumerate(analysis):
        rows[:, :, bands == band] = (rows[:, :, bands == band].mT.contiguous() @ axes.T).mT
    return rows


def _standardize(coefficients: Tensor, strengths: Tensor, halves: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Divide each coefficient, in place, by the deviation that the other rows give it.

    Returns:
        The variances from all rows, and their prior: a factor for the axis times one for the position.
    """
    unit = float(strengths[0]) or 1.0  # Squares must stay in float32's range.
    squares = coefficients.mul_(unit**-0.5).square()
    count = len(coefficients)
    counts = [int(half.sum()) for half in halves]
    half_means = [squares[half].sum(0, dtype=torch.float64) / size for half, size in zip(halves, counts, strict=True)]
    mean_square = (counts[0] * half_means[0] + counts[1] * half_means[1]) / count
    ratio = (mean_square.mean(1) * inverse_or_zero(strengths))[None]
    by_axis = strengths * avg_pool1d(ratio, _NEIGHBOURING_AXES, 1, _NEIGHBOURING_AXES // 2, count_include_pad=False)[0]
    by_position = (mean_square * inverse_or_zero(by_axis)[:, None]).sum(0)
    prior = by_axis[:, None] * by_position * inverse_or_zero(by_position.mean())

    matters = prior > prior.flatten().kthvalue(max(1, 3 * prior.numel() // 4)).values * 0.999
    samples = prior_samples([half[matters] for half in half_means], counts, prior[matters])
    total = count * mean_square + samples * prior
    others = squares.neg_().add_(total.float()).maximum((samples * prior).float()).div_(count - 1 + samples)
    coefficients.div_(others.sqrt_()).nan_to_num_(0, 0, 0)
    return unit * total / (count + samples), unit * prior
