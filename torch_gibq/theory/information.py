"""Information, rates and bounds for Gaussian variables, all in bits."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torch_gibq._checks import ArrayLike, as_eigenvalues, as_non_negative
from torch_gibq._plain_checks import check_amount, check_choice

from .cca import MIN_EIGENVALUE, cca, prediction_axes
from .moments import Moments
from .readout import target_variance

ACCOUNTINGS = ("nominal", "real")
LOG_4 = math.log(4)
# What a scalar quantizer loses to an ideal one at high rate: 0.2546 bit.
_SCALAR_LOSS_BITS = math.log(math.pi * math.e / 6) / LOG_4


def gaussian_mutual_information(moments: Moments) -> float:
    """Return `I(x; y) = -0.5 sum log2(l)` of jointly Gaussian variables with these moments.

    For known covariances pass `Moments.from_covariances(...)`. A direction that the target determines
    exactly counts as about 10 bits, not as infinite.
    """
    return cca(moments).values.reciprocal().log().sum().item() / LOG_4


def channel_information(sdr: Tensor, eigenvalues: Tensor) -> Tensor:
    """Return `0.5 log2((1 + rho) / (1 + l rho))`: what a noisy canonical feature tells of the target."""
    return torch.log1p((1 - eigenvalues) * sdr / (1 + eigenvalues * sdr)) / LOG_4


def information_curve(eigenvalues: ArrayLike, betas: ArrayLike) -> tuple[Tensor, Tensor]:
    """Return `I(z; x)` and `I(z; y)` of the Gaussian information bottleneck, each shaped like `betas`."""
    values = as_eigenvalues(eigenvalues).clamp_min(MIN_EIGENVALUE)
    sdr = (as_non_negative(betas, "betas")[..., None] * (1 - values) - 1).clamp_min(0) / values
    return sdr.log1p().sum(-1) / LOG_4, channel_information(sdr, values).sum(-1)


def reverse_waterfill(variances: np.ndarray, bits: float) -> np.ndarray:
    """Return the rates `max(0, 0.5 log2(variance / level))` that add up to `bits`.

    They give independent Gaussians their least summed squared error. `variances` must be descending.
    """
    rates = np.zeros(len(variances))
    heights = np.log(variances[variances > 0]) / LOG_4
    if len(heights) and bits > 0:
        heights -= heights[0]
        level = np.max((heights.cumsum() - bits) / np.arange(1, len(heights) + 1))
        rates[: len(heights)] = np.maximum(heights - level, 0)
    return rates


def task_distortion_bound(moments: Moments, bits: float) -> float:
    """Return the least task NMSE that any codec reaches with `bits` a sample, if the data are Gaussian.

    It is reverse water-filling on the variances of `E[y|x]`, plus the error that `x` cannot explain.
    """
    check_amount("bits", bits)
    variances = prediction_axes(moments).values.numpy()
    explained = -variances @ np.expm1(-LOG_4 * reverse_waterfill(variances, bits))
    return max(0.0, 1 - float(explained) / target_variance(moments))


def task_rate_bound(moments: Moments, nmse: float) -> float:
    """Return the fewest bits a sample that reach a task NMSE: the inverse of `task_distortion_bound`.

    The result is infinite at or below the error of the unquantized input.
    """
    if not nmse >= 0:
        raise ValueError(f"nmse must not be negative, got {nmse}")
    variances = prediction_axes(moments).values
    allowed = variances.sum() - (1 - nmse) * target_variance(moments)
    if nmse >= 1:
        return 0.0
    if allowed <= 0:
        return math.inf
    submerged = variances.sum() - variances.cumsum(0)
    level = ((allowed - submerged) / torch.arange(1, len(variances) + 1)).max()
    return (variances / level).clamp_min(1).log().sum().item() / LOG_4


def dithered_rate(sdr: ArrayLike) -> Tensor:
    """Return the real bits of a dithered uniform quantizer on a Gaussian, for each ratio in `sdr`.

    This is the entropy of the index given the dither, `h(z + noise) - log2(step)`, where `sdr` is the
    variance over `step^2 / 12`. It is 0.751 at `sdr = 1`, where the nominal count is 0.
    """
    sdr = as_non_negative(sdr, "sdr")
    rates = torch.where(sdr > 0, sdr.log1p() / LOG_4 + _SCALAR_LOSS_BITS, 0.0)
    coarse = (sdr > 0) & (sdr < 1e3)  # Above this, the formula is exact to rounding.
    step = (12 / sdr[coarse]).sqrt()
    # Midpoint rule over the place of a cell's lower edge. Beyond 9 deviations a cell is empty or certain.
    nodes = 64
    start = (-step / 2).clamp_min(-9)
    width = (9 - start) / nodes
    entropy = torch.zeros_like(step)
    for node in range(nodes):
        edge = start + (node + 0.5) * width
        entropy += torch.special.entr(torch.special.ndtr(-edge) - torch.special.ndtr(-edge - step))
    rates[coarse] = 2 * entropy * width / step / math.log(2)
    return rates


@functools.cache
def rate_table(accounting: str) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending `log(sdr)` and the bits charged for it, up to 64, densest at low rates."""
    lowest = 0 if accounting == "nominal" else -24
    nominal = np.sinh(np.linspace(math.asinh(lowest), math.asinh(64), 2048))
    log_sdr = nominal * LOG_4
    return log_sdr, nominal if accounting == "nominal" else dithered_rate(np.exp(log_sdr)).numpy()


def sdr_at_rate(bits: ArrayLike, accounting: str) -> Tensor:
    """Return the signal-to-distortion ratio that `bits` buy a feature under "nominal" or "real" accounting.

    A feature with no bits is not sent and gets 0. Rates beyond 64 bits count as 64.
    """
    check_choice("accounting", accounting, ACCOUNTINGS)
    bits = as_non_negative(bits, "bits")
    log_sdr, rates = rate_table(accounting)
    return torch.as_tensor(np.interp(bits.numpy(), rates, log_sdr)).exp().where(bits > 0, 0.0)
