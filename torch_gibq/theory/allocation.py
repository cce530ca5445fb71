"""Rules that share a bit budget among features."""

import math
from numbers import Integral
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_gibq._checks import ArrayLike, as_eigenvalues, as_non_negative, check_beta, check_shape
from torch_gibq._plain_checks import check_amount, check_choice

from .cca import MIN_EIGENVALUE, critical_betas, gib_powers
from .curve_allocation import allocate_on_curves
from .gaussian_allocation import optimal_rates
from .information import ACCOUNTINGS, LOG_4, channel_information, reverse_waterfill

__all__ = ["ACCOUNTINGS", "RULES", "allocate_bits", "allocate_on_curves", "rule_gain"]

RULES = ("mi", "gib", "reverse_waterfilling", "entropy", "mse")


def allocate_bits(
    eigenvalues: ArrayLike,
    bits: float,
    rule: str = "mi",
    accounting: str = "nominal",
    *,
    variances: ArrayLike | None = None,
    beta: float | None = None,
    latent_size: int | Literal["search"] | None = None,
) -> Tensor:
    """Share a bit budget among independent Gaussian features.

    With eigenvalue `l` and signal-to-distortion ratio `rho`, the rules are:

    - "mi": the most information about the target, `sum 0.5 log2((1 + rho) / (1 + l rho))`.
    - "gib": the most `I(z; y) - I(z; x) / beta`. It may leave bits unspent; without `beta` it is "mi".
    - "reverse_waterfilling": the least squared error in the features themselves.
    - "entropy": bits in proportion to each feature's differential entropy, where that is positive.
    - "mse": the least squared error in the target, `sum variance / (1 + rho)`.

    "mi", "gib" and "mse" return the global optimum, although the problems are not all convex.

    Args:
        eigenvalues: `[F]` CCA eigenvalues in any order, from 0 (the target determines the feature; taken
            as 1e-6) to 1 (unrelated).
        bits: The budget per sample.
        rule: One of the above.
        accounting: "nominal" is the paper's count, `0.5 log2(rho)`, whose objectives credit an unsent
            feature with `rho = 1`. "real" charges the entropy of a dithered quantizer given its dither and
            credits an unsent feature with nothing.
        variances: `[F]`. For "reverse_waterfilling" and "entropy", the features' powers (default: the
            bottleneck's at `beta`). For "mse", the target variance that each explains (default `1 - l`).
        beta: The bottleneck's trade-off, for "gib" and the default powers. `None` is its limit.
        latent_size: Use only this many features, those of smallest eigenvalue; `beta` then defaults to the
            largest that leaves the others inactive. "search" takes the size whose nominal allocation tells
            most about the target, in time quadratic in `F`; the rules that optimise for the target already
            choose their own.

    Returns:
        Float64 `[F]`: the bits of each feature in the order given, 0 for one that is not sent.

    Raises:
        ValueError: For an unknown rule or accounting, a value out of range or lengths that differ.

    Example:
        >>> allocate_bits([0.05, 0.1, 0.3], bits=4).round(decimals=3).tolist()
        [2.324, 1.676, 0.0]
    """
    check_choice("rule", rule, RULES)
    check_choice("accounting", accounting, ACCOUNTINGS)
    check_amount("bits", bits)
    check_beta(beta)
    values, order = as_eigenvalues(eigenvalues).clamp_min(MIN_EIGENVALUE).sort(stable=True)
    given = None
    if variances is not None:
        given = as_non_negative(variances, "variances")
        check_shape("variances", given, *values.shape)
        given = given[order]

    def allocate(size: int, accounting: str) -> Tensor:
        size_beta = _largest_beta(values, size) if beta is None else beta
        strengths = _strengths(rule, values[:size], None if given is None else given[:size], size_beta)
        return _apply_rule(rule, strengths.numpy(), float(bits), accounting, size_beta)

    def information(size: int) -> float:
        rates = allocate(size, "nominal")
        sent = rates > 0
        return channel_information((LOG_4 * rates[sent].clamp_max(64)).exp(), values[:size][sent]).sum().item()

    if latent_size is None or latent_size == "search":
        size = len(values)
        if latent_size == "search" and rule in ("reverse_waterfilling", "entropy"):
            size = max(range(size, -1, -1), key=information)
    elif isinstance(latent_size, Integral) and 0 <= latent_size <= len(values):
        size = int(latent_size)
    else:
        raise ValueError(
            f"latent_size must be an integer from 0 to {len(values)}, 'search' or None, got {latent_size!r}"
        )
    return torch.zeros_like(values).index_copy(0, order[:size], allocate(size, accounting))


def rule_gain(rule: str, sdr: Tensor, eigenvalues: Tensor, variances: Tensor, beta: float | None = None) -> Tensor:
    """Return what sending each feature gains over not sending it, under a linear readout.

    Args:
        rule: "mi" for `I(z; y)` in bits, "gib" for `I(z; y) - I(z; x) / beta`, or "mse" for the explained
            variance `variance * rho / (1 + rho)`.
        sdr: `[F, G]` finite signal-to-distortion ratios `rho`.
        eigenvalues: `[F]` CCA eigenvalues, for "mi" and "gib".
        variances: `[F]`, the target variance that each feature explains, for "mse".
        beta: For "gib"; `None` is the limit, "mi".

    Returns:
        Float64 `[F, G]`.
    """
    check_choice("rule", rule, ("mi", "gib", "mse"))
    check_beta(beta)
    sdr = as_non_negative(sdr, "sdr", ndim=2)
    if rule == "mse":
        variances = as_non_negative(variances, "variances")
        check_shape("variances", variances, *sdr.shape[:1])
        return variances[:, None] * (sdr / (1 + sdr))
    eigenvalues = as_eigenvalues(eigenvalues)
    check_shape("eigenvalues", eigenvalues, *sdr.shape[:1])
    gain = channel_information(sdr, eigenvalues[:, None])
    return gain if rule == "mi" or beta is None else gain - sdr.log1p() / (LOG_4 * beta)


def _largest_beta(ascending: Tensor, size: int) -> float | None:
    """Return the beta at which the bottleneck is about to use one feature more than `size`, if any."""
    if size == len(ascending) or ascending[size] == 1:
        return None
    return critical_betas(ascending[size : size + 1]).item()


def _strengths(rule: str, eigenvalues: Tensor, variances: Tensor | None, beta: float | None) -> Tensor:
    """Return the one number per feature on which a rule's choice depends."""
    if rule in ("mi", "gib"):
        return gib_powers(eigenvalues, None)
    if variances is not None:
        return variances
    return 1 - eigenvalues if rule == "mse" else gib_powers(eigenvalues, beta)


def _apply_rule(rule: str, strengths: np.ndarray, bits: float, accounting: str, beta: float | None) -> Tensor:
    order = np.argsort(-strengths, kind="stable")
    descending = strengths[order]
    rates = np.empty_like(strengths)
    if rule == "entropy":
        rates[order] = _in_proportion_to_entropy(descending, bits)
    elif rule == "reverse_waterfilling" and accounting == "nominal":
        rates[order] = reverse_waterfill(descending, bits)
    elif rule in ("mi", "gib"):
        beta = beta if rule == "gib" else None
        rates[order] = optimal_rates(descending, bits, accounting, squared_error=False, beta=beta)
    else:
        rates[order] = optimal_rates(descending, bits, accounting, squared_error=True)
    return torch.from_numpy(rates)


def _in_proportion_to_entropy(powers: np.ndarray, bits: float) -> np.ndarray:
    weights = np.log(np.maximum(2 * math.pi * math.e * powers, 1))
    if not weights.any():  # Every entropy is negative, so there are no proportions: share evenly.
        weights = (powers > 0).astype(np.float64)
    return bits * (weights / weights.sum()) if weights.any() else weights
