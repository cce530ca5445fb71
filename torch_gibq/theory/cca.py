"""The directions of an input that matter to a task, and the Gaussian information bottleneck along them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gibq._checks import ArrayLike, as_eigenvalues, as_float64, check_beta, check_shape

from .moments import Moments
from .whitening import inverse_or_zero, significant_eigenpairs, whitener

# A feature that the target determines exactly would have infinite power and information.
MIN_EIGENVALUE = 1e-6
# Whitening an ill-conditioned input can raise rounding errors to a correlation of this size.
_MIN_CORRELATION = 1e-5


class Axes(NamedTuple):
    """Uncorrelated unit-variance features `(x - mean_x) @ directions.T`, the most useful first.

    Attributes:
        values: `[k]`, what each feature is worth; `k` is a numerical rank and may be 0.
        directions: `[k, dx]`. The entry of largest size in each row is positive.
    """

    values: Tensor
    directions: Tensor


def cca(moments: Moments) -> Axes:
    """Return the canonical directions of `x` that carry information about `y`.

    The values are the eigenvalues `l` of `cov(x|y) cov(x)^-1`, each one minus a squared canonical
    correlation, ascending and within `[1e-6, 1)`.
    """
    white_x = whitener(moments.cov_x)
    rotation, correlations = _left_singular(white_x @ moments.cov_xy @ whitener(moments.cov_y).T)
    keep = correlations > _MIN_CORRELATION
    eigenvalues = (1 - correlations[keep].square()).clamp_min(MIN_EIGENVALUE)
    return Axes(eigenvalues, _fix_signs(rotation[keep] @ white_x))


def prediction_axes(moments: Moments) -> Axes:
    """Return the principal axes of the linear prediction of `y`, as directions in `x`.

    The values are the variance of `y` that each feature explains, descending.
    """
    white_x = whitener(moments.cov_x)
    # The rank comes from correlations, so that a target in small units is not taken for noise.
    target_scale = inverse_or_zero(moments.cov_y.diagonal()).sqrt()
    rotation, correlations = _left_singular(white_x @ moments.cov_xy * target_scale)
    return _axes_by_variance(rotation[correlations > _MIN_CORRELATION] @ white_x, moments.cov_xy)


def critical_betas(eigenvalues: ArrayLike) -> Tensor:
    """Return `1 / (1 - l)`, the beta above which the bottleneck uses each direction."""
    return 1 / (1 - as_eigenvalues(eigenvalues))


def gib_powers(eigenvalues: ArrayLike, beta: float | None) -> Tensor:
    """Return the variance `(beta (1 - l) - 1) / l` of each bottleneck feature, or 0 if it is inactive.

    `beta=None` is the limit of large beta with the common factor removed: `(1 - l) / l`.
    """
    check_beta(beta)
    values = as_eigenvalues(eigenvalues).clamp_min(MIN_EIGENVALUE)
    if beta is None:
        return (1 - values) / values
    # Written about the critical beta, so that the power there is exactly 0.
    return (beta / critical_betas(values) - 1).clamp_min(0) / values


def gib_loadings(eigenvalues: ArrayLike, beta: float | None) -> Tensor:
    """Return the factors that turn the unit-variance directions of `cca` into the bottleneck's rows."""
    return gib_powers(eigenvalues, beta).sqrt()


def feature_relevance(moments: Moments) -> tuple[Tensor, Tensor]:
    """Rate each input feature on its own, without rotating. Diagonal moments are enough.

    Returns:
        `[dx]` eigenvalues `1 - R^2(x_i | y)` within `[1e-6, 1]`, and the `[dx]` variances of `y` that the
        features explain, `sum_j cov(x_i, y_j)^2 / var(x_i)`. A constant feature gets 1 and 0.
    """
    cross = moments.cov_xy * inverse_or_zero(moments.var_x).sqrt()[:, None]
    determination = (cross @ whitener(moments.cov_y).T).square().sum(1)
    return (1 - determination).clamp(MIN_EIGENVALUE, 1), cross.square().sum(1)


def metric_transform(cov: ArrayLike, metric: ArrayLike) -> tuple[Tensor, Tensor, Tensor]:
    """Return the best transform for features `h` whose error `d` costs `d' M d`.

    It projects on the principal axes `U` of `M^0.5 h`. Either matrix may be singular.

    Args:
        cov: `[d, d]`, the covariance of `h`.
        metric: `[d, d]`, the positive semi-definite `M`.

    Returns:
        `analysis [k, d]`, which is `U' M^0.5`, so squared error in its outputs is the cost; `synthesis
        [d, k]`, its L-MMSE inverse; and the outputs' `variances [k]`, descending. `k` may be 0.
    """
    cov = as_float64(cov, "cov", ndim=2)
    metric = as_float64(metric, "metric", ndim=2)
    check_shape("cov", cov, len(cov), len(cov))
    check_shape("metric", metric, *cov.shape)
    root = whitener(metric) @ metric  # Any R with R' R = M gives the same transform as M^0.5.
    # When the metric ignores all that varies, even the largest eigenvalue is rounding noise.
    noise = 16 * torch.finfo(torch.float64).eps * (cov * metric).abs().sum().item()
    variances, rotation = significant_eigenpairs(root @ cov @ root.T, floor=noise)
    analysis = _fix_signs(rotation @ root)
    return analysis, cov @ analysis.T / variances, variances


def _left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the left singular vectors as rows, and the singular values."""
    vectors, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    return vectors.T, values


def _axes_by_variance(white: Tensor, cross: Tensor) -> Axes:
    """Rotate white features to explain in turn the most of a target, given its covariance with `x`."""
    rotation, deviations = _left_singular(white @ cross)
    return Axes(deviations.square(), _fix_signs(rotation @ white))


def _fix_signs(rows: Tensor) -> Tensor:
    if rows.numel() == 0:
        return rows
    return rows * rows.gather(1, rows.abs().argmax(1, keepdim=True)).sign()
