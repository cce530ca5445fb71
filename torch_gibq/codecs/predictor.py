"""Takes out the correlation that a model leaves between the channels of a latent."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from torch_gibq.fitting.prediction import GROUP_BITS, ROUNDING_NOISE, SIDE, Example, fit_prediction

_GROUPS = 4
_MOST_CHANNELS = 512
_DEGREES_OF_FREEDOM = 8


class Predictor(nn.Module):
    """Predicts each group of channels from the decoded groups before it.

    Only values depend on the prediction, and no table does, so two machines need not compute it alike.
    """

    kernel: Tensor
    narrowing: Tensor
    """The factor on the scales of each channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        channels = channels if channels <= _MOST_CHANNELS else 0
        self.register_buffer("kernel", torch.zeros(channels, channels, SIDE, SIDE, dtype=torch.float32))
        self.register_buffer("narrowing", torch.ones(channels, dtype=torch.float32))

    @property
    def groups(self) -> list[slice]:
        """The channels that are coded together, in order."""
        return [slice(first, None, _GROUPS) for first in range(min(_GROUPS, len(self.narrowing)))]

    @property
    def is_in_use(self) -> bool:
        """Whether a fit found anything to predict."""
        return bool((self.narrowing < 1).any())

    def fit(self, examples: Sequence[Example]) -> None:
        fitted = fit_prediction(examples, self.groups)
        if fitted is not None:
            kernel, narrowing = fitted
            self.kernel.copy_(kernel)
            self.narrowing.copy_(narrowing)

    def pays(self, values: Tensor, scales: Tensor, step: Tensor | float) -> bool:
        """Estimate whether it shortens this latent's code. At a coarse step, or on an unusual image, it may not."""
        own = (self.narrowing < 1).nonzero()[:, 0]
        means = conv2d((values / step).round() * step, self.kernel[own].to(values), padding=SIDE // 2)
        plain = _estimated_bits(values[:, own] / step, scales[:, own] / step)
        narrowed = scales[:, own] * self.narrowing[own, None, None]
        predicted = _estimated_bits((values[:, own] - means) / step, narrowed / step)
        return bool(plain - predicted > GROUP_BITS * len(self.groups))

    def forward(self, decoded: Tensor, scales: Tensor, group: slice) -> tuple[Tensor, Tensor | None]:
        """Return the scales and means of a group, given a latent whose later groups are still zero."""
        if not group.start:
            return scales[:, group], None
        means = conv2d(decoded, self.kernel[group].to(decoded), padding=SIDE // 2)
        return scales[:, group] * self.narrowing[group, None, None], means


def _estimated_bits(errors: Tensor, deviations: Tensor) -> Tensor:
    """Return the code length under Student's t, up to a constant for each value. Both arguments are in steps."""
    variance = deviations.square() + ROUNDING_NOISE
    distance = (errors.square() + ROUNDING_NOISE) / (_DEGREES_OF_FREEDOM * variance)
    return (variance.log2() + (_DEGREES_OF_FREEDOM + 1) * (1 + distance).log2()).sum() / 2
