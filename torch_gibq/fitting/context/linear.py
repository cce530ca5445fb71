"""Fits the linear part of a predictor by ridge regression, as strongly as held-out pieces bear out."""

from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq.coding.context.order import PHASES, SPACINGS, TAPS, earlier_taps, taps_of

from .examples import CHUNK_ELEMENTS, Examples

_RIDGES = (1e-5, 1e-3, 1e-2, 0.1, 1.0, 1e6)
"""In the variance of the inputs. The last leaves the start as it is."""
_MOST_POSITIONS = 1 << 16
_LEAST_ENERGY = 0.25


class Products(NamedTuple):
    """Mean products among the inputs, and between them and the targets. An input is a tap and a channel."""

    inputs: Tensor
    cross: Tensor

    def of(self, inputs: Tensor, targets: slice) -> "Products":
        return Products(self.inputs[inputs[:, None], inputs], self.cross[inputs, targets])

    def errors(self, weights: Tensor) -> Tensor:
        """Return each target's squared error, less that of predicting zero."""
        return (weights * (self.inputs @ weights - 2 * self.cross)).sum(0)


def fit_linear(training: Examples, held_out: Examples, group_edges: tuple[int, ...]) -> Tensor:
    """Return ``Weights.linear``."""
    channels = group_edges[-1]
    axes = training.pieces.position_axes
    moments = {spacing: (_moments(training, spacing), _moments(held_out, spacing)) for spacing in set(SPACINGS[axes])}
    linear = torch.zeros(PHASES, TAPS * channels, channels, dtype=torch.float64)
    for phase, (start, stop) in product(range(PHASES), pairwise(group_edges)):
        seen, unseen = moments[SPACINGS[axes][phase]]
        is_earlier = torch.from_numpy(earlier_taps(phase, axes))
        is_known = torch.arange(channels) < torch.where(is_earlier, stop, start)[:, None]
        inputs = is_known.flatten().nonzero()[:, 0]
        if len(inputs):
            group = slice(start, stop)
            is_own = inputs[:, None] % channels == torch.arange(start, stop)
            linear[phase, inputs, group] = best_weights(seen.of(inputs, group), unseen.of(inputs, group), is_own)
    return linear.unflatten(1, (TAPS, channels))


def best_weights(seen: Products, unseen: Products, is_own: Tensor) -> Tensor:
    """A channel's own neighbours come first, since little data settles those. All other weights start from there."""
    return _best_ridge(seen, unseen, _own_weights(seen, is_own))


def _moments(examples: Examples, spacing: int) -> Products:
    """Every position serves every phase. Busy ones count less, or the few with large values would decide all."""
    pieces = examples.pieces
    neighbours = torch.from_numpy(taps_of(pieces.values.shape[1:3], pieces.position_axes, spacing))
    count, height, width, channels = examples.rebuilt.shape
    count = min(count, max(1, _MOST_POSITIONS // (height * width)))
    inputs = torch.zeros(TAPS * channels, TAPS * channels, dtype=torch.float64)
    cross = torch.zeros(TAPS * channels, channels, dtype=torch.float64)
    total = 1e-30
    for chunk in torch.arange(count).split(max(1, CHUNK_ELEMENTS // (height * width * TAPS * channels))):
        rebuilt = pad(examples.rebuilt[chunk].flatten(1, 2), (0, 0, 0, 1))
        taps = rebuilt[:, neighbours].flatten(2).flatten(0, 1).double()
        weight = pieces.mask[chunk].reshape(-1, 1) / (taps.square().mean(1, keepdim=True) + _LEAST_ENERGY)
        weighted = (weight * taps).T
        inputs += weighted @ taps
        cross += weighted @ examples.targets[chunk].flatten(0, 2).double()
        total += float(weight.sum())
    return Products(inputs / total, cross / total)


def _own_weights(moments: Products, is_own: Tensor) -> Tensor:
    weights = torch.zeros_like(moments.cross)
    for target, column in enumerate(is_own.T):
        inputs = column.nonzero()[:, 0]
        own = moments.of(inputs, slice(target, target + 1))
        weights[inputs, target] = _solve(own.inputs, own.cross, _RIDGES[0])[:, 0]
    return weights


def _best_ridge(seen: Products, unseen: Products, start: Tensor) -> Tensor:
    unexplained = seen.cross - seen.inputs @ start
    candidates = torch.stack([start + _solve(seen.inputs, unexplained, ridge) for ridge in _RIDGES])
    best = torch.stack([unseen.errors(weights) for weights in candidates]).argmin(0)
    return candidates[best, :, torch.arange(len(best))].T


def _solve(inputs: Tensor, cross: Tensor, ridge: float) -> Tensor:
    penalty = ridge * inputs.diagonal().mean().nan_to_num() + 1e-12
    factor = torch.linalg.cholesky(inputs + penalty * torch.eye(len(inputs), dtype=inputs.dtype))
    return torch.cholesky_solve(cross, factor)
