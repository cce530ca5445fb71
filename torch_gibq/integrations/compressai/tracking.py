"""Keeps a quantizer fitted to inputs that drift, for training loops that cannot call ``calibrate``."""

import warnings
from collections import deque
from typing import Any

import torch
from torch import Tensor

from torch_gibq._checks import check_features
from torch_gibq.layers.quantizer import Quantized, Quantizer

_MOST_VALUES = 1 << 23
_ROWS_WANTED = 256
_ROWS_PER_CODE = 4
_LONGEST_INTERVAL = 200
_INTERVAL_GROWTH = 16


class DriftTracker:
    """Remembers a quantizer's latest inputs, in bounded memory, and refits it to them now and then.

    Inputs move fastest early in training, so refits start at every step and thin out. The schedule counts
    steps and ignores the data, so that all ranks refit together.
    """

    def __init__(self, quantizer: Quantizer) -> None:
        self.quantizer: Any = quantizer
        self.forget()

    def forget(self) -> None:
        """Start afresh, as when the quantizer has been given another state."""
        self._batches: deque[Tensor] = deque()
        self._steps = 0
        self._next_refit = 1
        self._has_news = False

    def quantize(self, z: Tensor) -> Quantized:
        """Quantize a training batch, and remember it.

        The gradients allow for steps that follow the scale of ``z``. Otherwise a rate term would shrink ``z``
        for a saving that each refit takes back, until nothing is left of it.
        """
        quantizer = self.quantizer
        check_features(type(quantizer).__name__, z, quantizer.num_features, quantizer.dim)
        self._remember(z)
        if quantizer.is_fixed_rate or not quantizer.fitted or z.numel() == 0:
            return quantizer.quantize(z)
        mean = quantizer.mean.view(*[1] * (z.dim() - 1), -1).movedim(-1, quantizer.dim)
        log_step = _log_step(quantizer, z)
        change = log_step - log_step.detach()
        result = quantizer.quantize(z - (change * (z.detach() - mean)).to(z.dtype))
        return result._replace(values=result.values + (change * (result.values.detach() - mean)).to(z.dtype))

    def step(self) -> None:
        """End a training step, and refit if it is time. Without a new batch, this does nothing."""
        if self._has_news:
            self._steps += 1
        self._has_news = False
        if self._steps < self._next_refit:
            return
        self._next_refit = self._steps + self._interval
        # ``rebudget`` leaves a codebook where it is, and gradients move one too slowly to keep up.
        refit = self.quantizer.fit if self.quantizer.is_fixed_rate else self.quantizer.rebudget
        try:
            refit(batch[batch.isfinite().flatten(1).all(1)] for batch in self._batches)
        except ValueError as error:
            warnings.warn(f"The quantizer keeps its last fit for now. {error}", stacklevel=2)

    @torch.compiler.disable
    def _remember(self, z: Tensor) -> None:
        self._has_news = True
        if z.numel() == 0:
            return
        self._batches.append(z.detach()[: max(1, _MOST_VALUES // z[0].numel())].clone())
        rows = max(_ROWS_WANTED, _ROWS_PER_CODE * getattr(self.quantizer, "num_codes", 0))
        while len(self._batches) > 1:
            values = sum(batch.numel() for batch in self._batches)
            is_spare = values - self._batches[0].numel() >= rows * self.quantizer.num_features
            if values <= _MOST_VALUES and not (is_spare and len(self._batches) > self._interval):
                break
            self._batches.popleft()

    @property
    def _interval(self) -> int:
        return min(1 + self._steps // _INTERVAL_GROWTH, _LONGEST_INTERVAL)


def _log_step(quantizer: Any, z: Tensor) -> Tensor:
    """Up to a constant, the log of the factor on all steps that holds the rate of Gaussian features."""
    rows = z.movedim(quantizer.dim, -1).flatten(0, -2)[:, quantizer.sent].float()
    ratio = 12 * (rows / quantizer.step).var(0, correction=0)  # Signal to rounding noise.
    slope = (ratio / (1 + ratio)).sum().detach()
    return 0.5 * ratio.log1p().sum() / slope.clamp(min=1e-3)
