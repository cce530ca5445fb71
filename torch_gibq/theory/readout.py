"""Linear estimates of the target, and the error to expect of them."""

from torch import Tensor

from torch_gibq._checks import ArrayLike, as_float64, as_non_negative, check_shape

from .moments import Moments
from .whitening import whitener


def lmmse_readout(moments: Moments) -> tuple[Tensor, Tensor]:
    """Return `weight [dy, dx]` and `bias [dy]` of the affine estimate of `y` with least squared error.

    `weight = cov_yx cov_x^-1`, inverted on the numerical rank. Without a varying feature the estimate is
    the mean of `y`.
    """
    white = whitener(moments.cov_x)
    weight = (white @ moments.cov_xy).T @ white
    return weight, moments.mean_y - weight @ moments.mean_x


def least_squares_readout(x: ArrayLike, y: ArrayLike) -> tuple[Tensor, Tensor]:
    """Return the `lmmse_readout` of the samples `x [n, dx]` and `y [n, dy]`."""
    moments = Moments()
    moments.update(x, y)
    return lmmse_readout(moments)


def target_variance(moments: Moments) -> float:
    """Return the trace of `cov_y`, by which NMSE divides the squared error."""
    variance = moments.cov_y.trace().item()
    if variance == 0:
        raise ValueError("the target is constant, so its normalised error is undefined")
    return variance


def predicted_nmse(moments: Moments, directions: ArrayLike, sdr: ArrayLike) -> float:
    """Return the task NMSE of projection, quantizer and L-MMSE readout under additive noise.

    Args:
        moments: Of the input and the target.
        directions: `[k, dx]`, the projection. Its scale does not matter.
        sdr: `[k]`, each feature's variance over that of its independent noise; 0 if it is not sent.
    """
    directions = as_float64(directions, "directions", ndim=2)
    sdr = as_non_negative(sdr, "sdr", ndim=1)
    check_shape("directions", directions, len(sdr), len(moments.mean_x))
    sent = directions[sdr > 0]
    cov = sent @ moments.cov_x @ sent.T
    white = whitener(cov + (cov.diagonal() / sdr[sdr > 0]).diag())
    return 1 - (white @ sent @ moments.cov_xy).square().sum().item() / target_variance(moments)
