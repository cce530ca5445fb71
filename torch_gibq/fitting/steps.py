"""Chooses each feature's resolution, its deviation over its step, from the bit allocation rules."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gibq._arrays import look_up
from torch_gibq.coding.dither import DITHER_CONTEXTS, dither_contexts
from torch_gibq.coding.entropy_model import centroid_cells
from torch_gibq.coding.tokens import tokenize
from torch_gibq.theory.allocation import allocate_bits, allocate_on_curves, rule_gain

from .summary import Relevance
from .tables import fit_centroids

MAX_RESOLUTION = 2.0**14
"""About 16 bits. A finer step would leave outliers no room among the integers of float32."""
ROWS_FOR_OWN_STATISTICS = 2048
"""With fewer rows, features share their curves, which would otherwise fit noise."""

_LEAST_BITS = 0.03  # Below this, a measured gain rests on a handful of samples.
_LEAST_NOISE = 0.02
"""Without noise in the target, any bit tells as much as another, and a few features would get them all. So a feature
counts as having this share of noise, or the error that an even share of the bits leaves, if that is less."""
_MEASURED_OCTAVES = torch.cat([torch.arange(-4, 1, 0.25), torch.tensor([1.0, 2, 3, 4, 6, 8, 11, 14])]).double()
_OFFERED_OCTAVES = torch.arange(-4, 14.01, 0.125).double()


class Curves(NamedTuple):
    """Operating points of each feature, (features, points), from coarse to fine."""

    bits: Tensor
    error: Tensor
    """Mean squared error over the feature's variance."""
    signal_to_distortion: Tensor


def measure_curves(standardized: Tensor, dither: bool) -> Curves:
    """Quantize unit-variance features (rows, features) at many steps, and interpolate the rates and errors."""
    num_features = standardized.shape[1]
    rows = max(ROWS_FOR_OWN_STATISTICS, (1 << 19) // num_features)
    if len(standardized) < ROWS_FOR_OWN_STATISTICS or rows * num_features > 1 << 21:
        sample = standardized[: max(1, (1 << 18) // num_features)].reshape(-1, 1)
    else:
        sample = standardized[:rows]
    noise = torch.rand(sample.shape, generator=torch.Generator().manual_seed(0)) - 0.5 if dither else None
    points = [_operating_point(sample, 2.0 ** float(octave), noise) for octave in _MEASURED_OCTAVES]
    bits, error = (torch.stack(values, 1) for values in zip(*points, strict=True))
    bits = _interpolate(bits)
    error = _interpolate(error.clamp(min=1e-12).log()).exp()
    # A centroid is already the best estimate of its feature, whereas dither adds independent noise.
    ratio = 1 / error if dither else (1 / error - 1).clamp(min=0)
    return Curves(*(values.expand(num_features, -1) for values in (bits, error, ratio)))


def shannon_curves(num_features: int, error_in_steps: float) -> Curves:
    """The curves of Gaussian features under an ideal quantizer, whose squared error is ``error_in_steps``."""
    error = (error_in_steps / 4**_OFFERED_OCTAVES).clamp(max=1)
    return Curves(*(values.expand(num_features, -1) for values in (-0.5 * error.log2(), error, 1 / error - 1)))


def _operating_point(sample: Tensor, resolution: float, dither: Tensor | None) -> tuple[Tensor, Tensor]:
    scaled = sample * resolution
    columns = torch.arange(sample.shape[1])
    if dither is not None:
        symbols = (scaled + dither).round()
        error = torch.full(columns.shape, 1 / (12 * resolution**2), dtype=torch.float64)
        return _entropy(symbols, dither_contexts(dither).long(), DITHER_CONTEXTS), error
    symbols = scaled.round()
    centroids = fit_centroids(scaled, symbols, columns, len(columns))
    residual = scaled - symbols - look_up(centroids, centroid_cells(symbols, columns))
    error = residual.double().square().mean(0) / scaled.double().square().mean(0).clamp(min=1e-30)
    return _entropy(symbols, 0, 1), error


def _entropy(symbols: Tensor, contexts: Tensor | int, num_contexts: int) -> Tensor:
    """Bits per symbol of each column, given the contexts, with Miller and Madow's correction."""
    rows, columns = symbols.shape
    tokens, raw_bits = tokenize(symbols)
    width = int(tokens.max()) + 1
    cells = (torch.arange(columns) * num_contexts + contexts) * width + tokens.long()
    counts = torch.bincount(cells.flatten(), minlength=columns * num_contexts * width)
    counts = counts.view(columns, num_contexts, width).double()
    nats = torch.special.entr(counts / counts.sum(-1, keepdim=True).clamp(min=1)).sum(-1) * counts.sum(-1)
    bias = ((counts > 0).sum(-1) - 1).clamp(min=0) / 2
    return (nats + bias).sum(-1) / (rows * math.log(2)) + raw_bits.mean(0)


def _interpolate(measured: Tensor) -> Tensor:
    upper = torch.bucketize(_OFFERED_OCTAVES, _MEASURED_OCTAVES).clamp(min=1)
    low = _MEASURED_OCTAVES[upper - 1]
    high = _MEASURED_OCTAVES[upper]
    return measured[:, upper - 1].lerp(measured[:, upper], (_OFFERED_OCTAVES - low) / (high - low))


def real_resolutions(
    curves: Curves,
    bits: float,
    rule: str,
    variance: Tensor,
    relevance: Relevance | None,
    beta: float | None,
    occurrences: Tensor | None,
) -> Tensor:
    """Spend ``bits`` a row on the measured ``curves``. A feature that is not sent gets resolution 0."""
    if rule == "entropy":
        shares = _nominal_bits(bits, rule, variance, None, None)
        choice = torch.where(shares > 0, (curves.bits - shares[:, None]).abs().argmin(1), -1)
    else:
        if relevance is None or rule == "reverse_waterfilling":
            gains = variance[:, None] * (1 - curves.error)
        else:
            noise = min(_LEAST_NOISE, 4 ** (-bits / len(variance)))
            eigenvalues = relevance.eigenvalues.clamp(min=noise)
            gains = rule_gain(rule, curves.signal_to_distortion, eigenvalues, relevance.explained, beta)
        rates = curves.bits
        gains = torch.where(curves.bits < _LEAST_BITS, -1.0, gains)
        if occurrences is not None:
            rates = rates * occurrences[:, None]
            gains = gains * occurrences[:, None]
        choice = allocate_on_curves(rates, gains, bits)
    return torch.where(choice >= 0, _OFFERED_OCTAVES[choice].exp2(), 0.0)


def nominal_resolutions(
    bits: float, rule: str, variance: Tensor, relevance: Relevance | None, beta: float | None
) -> Tensor:
    """The paper's choice: ``r`` nominal bits mean uniform noise of variance ``4 ** -r`` times the feature's."""
    shares = _nominal_bits(bits, rule, variance, relevance, beta)
    return torch.where(shares > 0, (shares.exp2() / 12**0.5).clamp(max=MAX_RESOLUTION), 0.0)


def _nominal_bits(bits: float, rule: str, variance: Tensor, relevance: Relevance | None, beta: float | None) -> Tensor:
    if relevance is None or rule in ("entropy", "reverse_waterfilling"):
        by_variance = "entropy" if rule == "entropy" else "reverse_waterfilling"
        return allocate_bits(torch.full_like(variance, 0.5), bits, by_variance, variances=variance)
    explained = relevance.explained if rule == "mse" else None
    return allocate_bits(relevance.eigenvalues, bits, rule, variances=explained, beta=beta)
