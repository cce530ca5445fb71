"""What follows a linear projection: the data for its quantizer, and the readout of the quantized features."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gibq.theory.cca import feature_relevance
from torch_gibq.theory.moments import Moments
from torch_gibq.theory.readout import least_squares_readout, lmmse_readout
from torch_gibq.theory.whitening import inverse_or_zero

from .ridge import Ridge, held_out_features
from .summary import Relevance, Summary

_AMPLE_ROWS_PER_FEATURE = 32
_ROWS_THAT_HIDE_THE_FIT = 16


def feature_summary(summary: Summary, ridge: Ridge, weight: Tensor, is_for_task: bool, needs_all_rows: bool) -> Summary:
    """Summarise the features that the projection ``weight`` will give on new data."""
    moments = ridge.moments
    projected = Moments.from_covariances(weight @ moments.cov_x @ weight.T, moments.cov_y, weight @ moments.cov_xy)
    rows = held_out_features(ridge, weight, lmmse_readout(moments)[0])
    is_sample_small = rows is not None and len(rows) < len(summary.rows)
    if rows is None or (
        is_sample_small and (needs_all_rows or moments.count > _ROWS_THAT_HIDE_THE_FIT * len(weight.T))
    ):
        rows = (summary.rows - moments.mean_x.float()) @ weight.float().T
        if ridge.held_out is None and is_for_task:
            return Summary(projected, rows, summary.positions)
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
    projected = Moments.from_covariances(weight @ moments.cov_x @ weight.T, moments.cov_y, weight @ moments.cov_xy)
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
