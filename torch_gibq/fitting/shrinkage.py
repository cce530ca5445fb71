"""Leans an estimate on a simpler one, by as much as makes one half of the data predict the other best."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from einops import einsum
from torch import Tensor

_WEIGHTS = torch.tensor([10 ** (quarter / 4) for quarter in range(-24, 25)], dtype=torch.float64, device="cpu")
"""How many times as much as the data a prior may count."""
_SHARE_OF_THE_UNSEEN = 0.01
_WIDEST_FOR_BOTH_HALVES = 1024
_PRIOR_SAMPLES = tuple(2.0**power for power in range(11))


@dataclass(frozen=True)
class Shrinkage:
    """How the covariance matrices of some bands lean on that of all bands together, and that on its diagonal."""

    importance: Tensor
    """The weight of each band among all."""
    like: Tensor | None
    """A similar matrix, of which more was seen, to take the place of the diagonal."""
    pooled_weight: float
    band_weights: list[float] | None

    @classmethod
    def chosen_on(cls, halves: Tensor, importance: Tensor, like: Tensor | None) -> "Shrinkage":
        """Choose the weights, given the matrices of two halves of the data, (2, bands, channels, channels)."""
        pooled = [_pooled(half, importance) for half in halves]
        like = like if like is not None and like.any() else None
        simple = diagonal_prior(pooled[0] + pooled[1]) if like is None else like
        weight = prior_weight(pooled, (simple, simple))
        if halves.shape[1] == 1 or not all(half.any() for half in pooled):
            return cls(importance, like, weight / 2, None)  # All the data count twice as much as a half.
        priors = [shrunk(half, simple, weight) for half in pooled]
        return cls(importance, like, weight / 2, [prior_weight(band.unbind(), priors) / 2 for band in halves.unbind(1)])

    def pooled(self, bands: Tensor) -> Tensor:
        pooled = _pooled(bands, self.importance)
        return shrunk(pooled, diagonal_prior(pooled) if self.like is None else self.like, self.pooled_weight)

    def apply(self, bands: Tensor) -> list[Tensor]:
        pooled = self.pooled(bands)
        if len(bands) == 1 or not pooled.any():
            return [pooled] * len(bands)
        weights = self.band_weights or [1.0] * len(bands)
        return [shrunk(band, pooled, weight) for band, weight in zip(bands, weights, strict=True)]


def diagonal_prior(matrix: Tensor) -> Tensor:
    """Return the diagonal of a covariance matrix, with a little for the features that never varied."""
    diagonal = matrix.diagonal()
    typical = diagonal[diagonal > 0].median() if diagonal.any() else 1.0
    return diagonal.where(diagonal > 1e-12 * typical, _SHARE_OF_THE_UNSEEN * typical).diag()


def prior_weight(halves: Sequence[Tensor], priors: Sequence[Tensor]) -> float:
    """Return how many times as much as the matrix of half the data its prior should count.

    The weight gives the other half the greatest Gaussian likelihood. The scale of each matrix does not matter.
    """
    if not all(half.any() for half in halves):
        return 1.0
    losses = torch.zeros_like(_WEIGHTS)
    for own in range(2 if len(halves[0]) <= _WIDEST_FOR_BOTH_HALVES else 1):
        root = torch.linalg.cholesky(priors[own])
        seen, unseen = (_whitened(halves[index], root) for index in (own, 1 - own))
        values, axes = torch.linalg.eigh(seen / seen.diagonal().mean())
        actual = ((unseen @ axes) * axes).sum(0).clamp(min=0) / unseen.diagonal().mean()
        believed = (values.clamp(min=0) + _WEIGHTS[:, None]) / (1 + _WEIGHTS[:, None])
        losses += (believed.log() + actual / believed).sum(1)
    return float(_WEIGHTS[losses.argmin()])


def shrunk(matrix: Tensor, prior: Tensor, weight: float) -> Tensor:
    """Mix a matrix with a positive definite prior, brought to its scale, that counts ``weight`` times as much."""
    scale = (torch.cholesky_inverse(torch.linalg.cholesky(prior)) * matrix).sum() / len(matrix)
    return (matrix + weight * scale * prior) / (1 + weight)


def prior_samples(halves: Sequence[Tensor], counts: Sequence[int], prior: Tensor) -> float:
    """Return as how many samples ``prior`` variances should count, given the mean squares of two halves."""

    def loss(samples: float) -> float:
        believed = [
            (count * half + samples * prior) / (count + samples) for half, count in zip(halves, counts, strict=True)
        ]
        return sum(float((own.log() + other / own).sum()) for own, other in zip(believed, halves[::-1], strict=True))

    return min(_PRIOR_SAMPLES, key=loss)


def _pooled(bands: Tensor, importance: Tensor) -> Tensor:
    return einsum(bands, importance / importance.sum().clamp(min=1e-300), "band row column, band -> row column")


def _whitened(matrix: Tensor, root: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, torch.linalg.solve_triangular(root, matrix, upper=False).T, upper=False)
