"""Keeps a linear prediction from fitting the noise of a small sample. Leave-one-out error chooses the strength."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gibq.errors import warn
from torch_gibq.theory.moments import Moments
from torch_gibq.theory.whitening import RANK_TOLERANCE, inverse_or_zero

from .summary import Summary

_AMPLE_ROWS_PER_FEATURE = 64
_STRENGTHS = (0.0, *(10 ** (quarter / 4) for quarter in range(-32, 13)))
_LEAST_GAIN = 0.01
_CLEARLY_BETTER = 0.95
_WORKING_PRODUCTS = 1 << 31
_ADVISED_ROWS_PER_FEATURE = 4
_NEARLY_USELESS = 0.9


class Ridge(NamedTuple):
    moments: Moments
    """The moments of the data, with the ridge added to the variances of ``x``."""
    held_out: Tensor | None = None
    """The centred prediction of some targets, each from all other rows. Ample data need none."""


class _Trial(NamedTuple):
    errors: Tensor
    """The squared leave-one-out error of each example."""
    ridge: Tensor
    predictions: Tensor


def fit_ridge(summary: Summary, name: str, *, always: bool = False) -> Ridge:
    """Choose the ridge, and warn if even the best one predicts little for want of data.

    Ample data need none, and get held-out predictions only with ``always``.
    """
    moments = summary.moments
    examples = summary.examples
    width = len(moments.mean_x)
    is_ample = moments.count >= _AMPLE_ROWS_PER_FEATURE * width
    if examples is None or not moments.has_target or (is_ample and not always):
        return Ridge(moments)
    examples = examples[: max(256, _WORKING_PRODUCTS // (width * len(moments.mean_y)))]
    x = examples[:, :width] - moments.mean_x
    y = examples[:, width:] - moments.mean_y
    variance = moments.var_x
    # Features may share a unit, as pixels do, or each have their own. The latter must win clearly, because it trusts
    # features that have hardly varied so far, such as the pixels in a corner.
    shared, own = (_best_trial(moments, x, y, prior) for prior in (variance.mean() * (variance > 0), variance))
    best = own if own.errors.sum() < _CLEARLY_BETTER * shared.errors.sum() else shared

    error_of_mean = float(y.square().sum()) * (moments.count / (moments.count - 1)) ** 2
    share = float(best.errors.sum()) / error_of_mean if error_of_mean else 0.0
    advised = _ADVISED_ROWS_PER_FEATURE * width
    if moments.count < width or (moments.count < advised and share > _NEARLY_USELESS):
        warn(
            f"{name} has only {moments.count:.0f} samples for {width} features. On samples left out, its linear "
            f"prediction keeps {share:.0%} of the error of predicting the mean. Give it about {advised} or more."
        )
    return Ridge(moments.with_noise(best.ridge), best.predictions)


def _best_trial(moments: Moments, x: Tensor, y: Tensor, prior: Tensor) -> _Trial:
    scale = inverse_or_zero(prior).sqrt()
    values, vectors = torch.linalg.eigh(scale[:, None] * moments.cov_x * scale)
    is_seen = values > RANK_TOLERANCE * values[-1]
    values = values[is_seen]
    axes = scale[:, None] * vectors[:, is_seen]
    coordinates = x @ axes
    cross = axes.T @ moments.cov_xy
    squares = coordinates.square()

    def trial(strength: float) -> _Trial:
        inverse = 1 / (values + strength)
        leverage = (1 + squares @ inverse) / moments.count
        residuals = (y - coordinates @ (inverse[:, None] * cross)) / (1 - leverage).clamp(min=1e-12)[:, None]
        # A row that alone spans a direction is fitted exactly, which says nothing about new rows.
        errors = residuals.square().sum(1).where(leverage < 1 - 1e-6, torch.inf)
        # The mean of the other rows leans away from each row, which is no part of the prediction from ``x``.
        return _Trial(errors, strength * prior, y - residuals + y / (moments.count - 1))

    errors = torch.stack([trial(strength).errors for strength in _STRENGTHS])
    means = errors.mean(1)
    best = int(means.argmin())
    if means[0] <= (1 + _LEAST_GAIN) * means[best] and moments.count > 2 * len(values):
        return trial(0.0)
    # Too weak a ridge does more harm than too strong a one, so the strongest that is as good within chance wins.
    doubt = (errors - errors[best]).std(1) / len(x) ** 0.5
    as_good = (means - means[best] <= doubt) & (means <= (1 + 5 * _LEAST_GAIN) * means[best])
    return trial(_STRENGTHS[max([best, *as_good.nonzero()[:, 0].tolist()])])


def held_out_features(ridge: Ridge, weight: Tensor, regression: Tensor) -> Tensor | None:
    """Return what the projection ``weight`` would give for rows that it was not fitted on.

    Its rows are mixtures of the rows of ``regression``, so the features are the same mixtures of the predictions.
    """
    if ridge.held_out is None:
        return None
    cross = ridge.moments.cov_xy
    scale = inverse_or_zero(ridge.moments.cov_y.diagonal()).sqrt()
    inverse = torch.linalg.pinv(scale[:, None] * (regression @ cross) * scale, hermitian=True, rtol=1e-10)
    return (ridge.held_out * scale) @ inverse @ (weight @ cross * scale).T
