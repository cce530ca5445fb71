"""Fits a convolution that predicts each group of a latent's channels from the decoded groups before it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import conv2d, unfold

from torch_gibq._tensors import fitting_mode

SIDE = 3
ROUNDING_NOISE = 1 / 12
_RIDGES = (30.0, 300.0, 3000.0, 30000.0)
_MOST_VARIANCE_LEFT = 0.98
_LEAST_SHARE_SAVED = 0.01
GROUP_BITS = 40
"""What each further group adds to a packet: its length, its shifts and its ending."""


class Example(NamedTuple):
    """One latent less its means, (1, channels, height, width)."""

    values: Tensor
    decoded: Tensor
    scales: Tensor

    @property
    def variance(self) -> Tensor:
        return self.scales.square() + ROUNDING_NOISE


@fitting_mode()
def fit_prediction(examples: Sequence[Example], groups: Sequence[slice]) -> tuple[Tensor, Tensor] | None:
    """Return the kernel, and the factor by which it narrows each channel, or ``None`` if it saves too little.

    Each half of the examples judges the kernels of the other, and so picks a ridge, or no prediction, for each channel.
    """
    if len(examples) < 2 or len(groups) < 2:
        return None
    even = examples[::2]
    odd = examples[1::2]
    even_gram, even_cross = _products(even)
    odd_gram, odd_cross = _products(odd)
    errors = [
        _relative_errors(even, _kernel(odd_gram, odd_cross, groups, ridge))
        + _relative_errors(odd, _kernel(even_gram, even_cross, groups, ridge))
        for ridge in _RIDGES
    ]
    variance_left, best = (torch.stack(errors) / _relative_errors(examples, None)).nan_to_num(1).min(0)
    is_predicted = variance_left < _MOST_VARIANCE_LEFT
    narrowing = variance_left.where(is_predicted, 1.0).sqrt()
    saved = -narrowing.log2().sum() * sum(each.values[0, 0].numel() for each in examples)
    spent = sum((each.variance / ROUNDING_NOISE).log2().sum() / 2 for each in examples)
    if not saved > _LEAST_SHARE_SAVED * spent + GROUP_BITS * (len(groups) - 1) * len(examples):
        return None
    kernels = torch.stack([_kernel(even_gram + odd_gram, even_cross + odd_cross, groups, ridge) for ridge in _RIDGES])
    return kernels[best, torch.arange(len(best))] * is_predicted[:, None, None, None], narrowing


def _products(examples: Sequence[Example]) -> tuple[Tensor, Tensor]:
    """Return the normal equations, in which calm positions count as much as busy ones."""
    weights = [1 / each.variance.mean(1).flatten() for each in examples]
    mean_weight = torch.cat(weights).mean()
    channels = examples[0].values.shape[1]
    inputs = channels * SIDE**2
    gram = examples[0].values.new_zeros(inputs, inputs)
    cross = examples[0].values.new_zeros(inputs, channels)
    for each, weight in zip(examples, weights, strict=True):
        neighbours = unfold(each.decoded, SIDE, padding=SIDE // 2)[0]
        weighted = neighbours * (weight / mean_weight)
        gram.addmm_(weighted, neighbours.T)
        cross.addmm_(weighted, each.values[0].flatten(1).T)
    return gram, cross


def _kernel(gram: Tensor, cross: Tensor, groups: Sequence[slice], ridge: float) -> Tensor:
    weight = torch.zeros_like(cross.T)
    places = torch.arange(len(gram)).view(-1, SIDE**2)
    for index, group in enumerate(groups[1:], 1):
        known = torch.cat([places[earlier] for earlier in groups[:index]]).flatten()
        system = gram[known][:, known].double() + ridge * torch.eye(len(known))
        weight[group, known] = torch.linalg.solve(system, cross[known][:, group].double()).T.to(weight.dtype)
    return rearrange(weight, "channel (known row column) -> channel known row column", row=SIDE, column=SIDE)


def _relative_errors(examples: Sequence[Example], kernel: Tensor | None) -> Tensor:
    """Return, for each channel, the sum of the squared errors over their predicted variances."""
    totals = []
    for each in examples:
        error = each.values if kernel is None else each.values - conv2d(each.decoded, kernel, padding=SIDE // 2)
        totals.append(((error.square() + ROUNDING_NOISE) / each.variance).sum((0, 2, 3)))
    return torch.stack(totals).sum(0)
