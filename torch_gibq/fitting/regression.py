"""What follows a linear projection: the data for its quantizer, and the readout of the quantized features."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gibq.theory.cca import feature_relevance
from torch_gibq.theory.moments import Moments
from torch_gibq.theory.readout import least_squares_readout, lmmse_readout
from torch_gibq.theory.whitening import inverse_or_zero

from .ridge import Ridge, fit_ridge, held_out_features
from .summary import Relevance, Summary
from .warnings import warn_if_little_better

_AMPLE_ROWS_PER_FEATURE = 32
_ROWS_THAT_HIDE_THE_FIT = 16
_CHECKED_ROWS = 2048
_CLEARLY_USEFUL = 0.7


def feature_summary(summary: Summary, ridge: Ridge, weight: Tensor, is_for_task: bool, needs_all_rows: bool) -> Summary:
    """Summarise the features that the projection ``weight`` will give on new data."""
    moments = ridge.moments
    projected = _projected(moments, weight)
    rows = held_out_features(ridge, weight, lmmse_readout(moments)[0])
    is_sample_small = rows is not None and len(rows) < len(summary.rows)
    if rows is None or (
        is_sample_small and (needs_all_rows or moments.count > _ROWS_THAT_HIDE_THE_FIT * len(weight.T))
    ):
        rows = (summary.rows - moments.mean_x.float()) @ weight.float().T
        if ridge.held_out is None and is_for_task:
            return Summary(projected, rows, summary.positions, has_labels=summary.has_labels)
    features = Summary.of_rows(rows, summary.positions)
    if not is_for_task:
        return features
    eigenvalues, explained = feature_relevance(projected)
    explained = explained * inverse_or_zero(projected.var_x) * features.moments.var_x
    return Summary(features.moments, features.rows, summary.positions, Relevance(eigenvalues, explained))


def fit_readout(
    ridge: Ridge, weight: Tensor, features: Tensor, quantize: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Return the weight and the bias that estimate the target from quantized ``features``.

    The readout of the exact features is known from the moments. Only the way back to those is fitted on rows, which
    keeps the target's noise out of it.
    """
    moments = ridge.moments
    projected = _projected(moments, weight)
    exact, _ = lmmse_readout(projected)
    quantized = quantize(features).double()
    features = features.double()
    if len(features) >= _AMPLE_ROWS_PER_FEATURE * features.shape[1]:
        back, offset = least_squares_readout(quantized, features)
    else:  # A whole matrix would fit noise, so each feature is only scaled.
        factor = ((features * quantized).sum(0) * inverse_or_zero(quantized.square().sum(0))).clamp(0, 1)
        back = (factor * (quantized.std(0) > 0)).diag()
        offset = torch.zeros_like(factor)
    return exact @ back, moments.mean_y + exact @ offset


def check_prediction(summary: Summary, ridge: Ridge, weight: Tensor, estimate: Callable[[Tensor], Tensor]) -> None:
    """Warn if a codec is little better than a guess, on examples whose features are computed as if each were new.

    Args:
        estimate: From the features of the projection ``weight``, through the quantizer, to the target.
    """
    if summary.examples is None:
        return
    moments = ridge.moments
    x, y = summary.examples[:_CHECKED_ROWS].tensor_split([len(moments.mean_x)], 1)
    if ridge.held_out is None:
        _, error, of_guess = _errors(estimate((x - moments.mean_x) @ weight.T), y, moments)
        if error < _CLEARLY_USEFUL * of_guess:
            return
        ridge = fit_ridge(summary, "TaskCodec", always=True)
    features = held_out_features(ridge, weight, lmmse_readout(ridge.moments)[0])
    assert features is not None and ridge.held_out is not None
    y = y[: len(features)]
    measure, error, of_guess = _errors(estimate(features[: len(y)]), y, moments)
    unquantized = _errors(ridge.held_out[: len(y)] + moments.mean_y, y, moments)[1]
    advice = f"Without a quantizer it would be {unquantized:.3g}. If that is far lower, raise bits."
    warn_if_little_better("TaskCodec", measure, error, of_guess, len(y), advice)


def _projected(moments: Moments, weight: Tensor) -> Moments:
    return Moments.from_covariances(weight @ moments.cov_x @ weight.T, moments.cov_y, weight @ moments.cov_xy)


def _errors(estimates: Tensor, y: Tensor, moments: Moments) -> tuple[str, float, float]:
    """Return the name of a measure, the error of the estimates, and that of the mean target."""
    guess = moments.mean_y.expand_as(y)
    are_labels = bool(((y == 0) | (y == 1)).all() and (y.sum(1) == 1).all())
    if are_labels:
        errors = [float((each.argmax(1) != y.argmax(1)).double().mean()) for each in (estimates, guess)]
        return "error rate", errors[0], errors[1]
    errors = [float((each - y).square().mean()) for each in (estimates, guess)]
    return "squared error", errors[0], errors[1]
