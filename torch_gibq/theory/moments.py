"""Means and covariances of an input and a target, gathered batch by batch."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq._checks import ROUNDING_SLACK, ArrayLike, as_float64, check_shape

from .whitening import inverse_or_zero


class Moments:
    """Streaming first and second moments of `x [n, dx]` and an optional target `y [n, dy]`.

    Each batch is centred on its own mean and merged by the pairwise update of Chan, Golub and LeVeque, in
    float64 on the CPU. Large means cost no precision, and a constant feature has variance exactly 0.
    Covariances divide by `n`. Memory does not grow with `n`.

    Args:
        diagonal: Keep only the variances of `x`, for inputs too wide for a `dx x dx` matrix.

    Attributes:
        count: Samples seen; infinite for `from_covariances`.
        has_target: Whether the samples came with `y`.
    """

    def __init__(self, *, diagonal: bool = False) -> None:
        self.diagonal = diagonal
        self.count: float = 0
        self.has_target = False
        # Without a target, y has no columns. Tensors are replaced, never changed, so they can be shared.
        self._mean_x = self._mean_y = torch.zeros(0, dtype=torch.float64, device="cpu")
        self._cov_x = self._cov_y = self._cov_xy = self._mean_x.reshape(0, 0)

    @classmethod
    def from_covariances(
        cls,
        cov_x: ArrayLike,
        cov_y: ArrayLike,
        cov_xy: ArrayLike,
        *,
        mean_x: ArrayLike | None = None,
        mean_y: ArrayLike | None = None,
    ) -> Moments:
        """Describe a known distribution. The means default to zero.

        Raises:
            ValueError: If the shapes disagree or the blocks do not form a covariance matrix.
        """
        cross = as_float64(cov_xy, "cov_xy", ndim=2)
        moments = cls()
        moments._mean_x, moments._cov_x = _known_marginal("x", mean_x, cov_x)
        moments._mean_y, moments._cov_y = _known_marginal("y", mean_y, cov_y)
        check_shape("cov_xy", cross, len(moments._cov_x), len(moments._cov_y))
        joint = torch.cat([torch.cat([moments._cov_x, cross], 1), torch.cat([cross.T, moments._cov_y], 1)])
        _check_covariance("the joint matrix of cov_x, cov_y and cov_xy", joint)
        moments._cov_xy = cross.clone()
        moments.count = math.inf
        moments.has_target = True
        return moments

    @classmethod
    def from_variances(cls, variances: Tensor) -> Moments:
        """Describe centred features of which only the variances are known."""
        moments = cls(diagonal=True)
        moments._cov_x = as_float64(variances, "variances", ndim=1)
        moments._mean_x = torch.zeros_like(moments._cov_x)
        moments.count = math.inf
        return moments

    def shifted(self, offset: Tensor) -> Moments:
        """Return the moments of `x + offset`."""
        moments = copy.copy(self)
        moments._mean_x = self.mean_x + offset
        return moments

    def with_noise(self, variances: Tensor) -> Moments:
        """Return the moments of `x` plus independent noise."""
        moments = copy.copy(self)
        moments._cov_x = self.cov_x + variances.diag()
        return moments

    def update(self, x: ArrayLike, y: ArrayLike | None = None) -> None:
        """Add a batch, which may be empty.

        `y` may be wider or narrower than before: missing columns count as zeros, so one-hot labels can
        stream before the number of classes is known.

        Raises:
            ValueError: For NaN, inf or shapes that do not fit. The moments stay as they were.
        """
        inputs = as_float64(x, "x", ndim=2)
        targets = inputs[:, :0] if y is None else as_float64(y, "y", ndim=2)
        count = len(inputs)
        if len(targets) != count:
            raise ValueError(f"x and y need one row per sample, got {count} and {len(targets)} rows")
        if count == 0:
            return
        batch = Moments(diagonal=self.diagonal)
        batch.count = count
        batch.has_target = y is not None
        batch._mean_x, inputs = _centre(inputs)
        batch._mean_y, targets = _centre(targets)
        batch._cov_x = (inputs.square().sum(0) if self.diagonal else inputs.T @ inputs) / count
        batch._cov_y = targets.T @ targets / count
        batch._cov_xy = inputs.T @ targets / count
        self.merge(batch)

    def merge(self, other: Moments) -> None:
        """Add the samples that `other` has seen, as from another process. `other` is unchanged."""
        if other.count == 0:
            return
        self._check_mergeable(other)
        if self.count == 0:
            vars(self).update(vars(other))
            return
        width = max(len(self._mean_y), len(other._mean_y))
        mean_y, cov_y, cov_xy = self._widened_target(width)
        other_mean_y, other_cov_y, other_cov_xy = other._widened_target(width)
        share = other.count / (self.count + other.count)
        between = share * (1 - share)
        shift_x = other._mean_x - self._mean_x
        shift_y = other_mean_y - mean_y
        spread_x = shift_x.square() if self.diagonal else shift_x.outer(shift_x)

        self._cov_x = self._cov_x.lerp(other._cov_x, share).add_(spread_x, alpha=between)
        self._cov_y = cov_y.lerp(other_cov_y, share).addr_(shift_y, shift_y, alpha=between)
        self._cov_xy = cov_xy.lerp(other_cov_xy, share).addr_(shift_x, shift_y, alpha=between)
        self._mean_x = self._mean_x + share * shift_x
        self._mean_y = mean_y + share * shift_y
        self.count += other.count

    @property
    def mean_x(self) -> Tensor:
        self._require_samples()
        return self._mean_x

    @property
    def var_x(self) -> Tensor:
        self._require_samples()
        return self._cov_x if self.diagonal else self._cov_x.diagonal().clone()

    @property
    def cov_x(self) -> Tensor:
        self._require_samples()
        if self.diagonal:
            raise ValueError("these moments keep only the variances of x; gather them with diagonal=False")
        return self._cov_x

    @property
    def mean_y(self) -> Tensor:
        self._require_target()
        return self._mean_y

    @property
    def cov_y(self) -> Tensor:
        self._require_target()
        return self._cov_y

    @property
    def cov_xy(self) -> Tensor:
        self._require_target()
        return self._cov_xy

    def _require_samples(self) -> None:
        if self.count == 0:
            raise ValueError("no samples were seen; pass at least one batch that is not empty")

    def _require_target(self) -> None:
        self._require_samples()
        if not self.has_target:
            raise ValueError("a target is needed, but the samples came without one; pass y with x")

    def _check_mergeable(self, other: Moments) -> None:
        if self.diagonal != other.diagonal:
            raise ValueError("cannot merge diagonal with full moments; give both the same `diagonal`")
        if self.count == 0:
            return
        if math.isinf(self.count + other.count):
            raise ValueError("moments from known covariances cannot be combined with others")
        if len(other._mean_x) != len(self._mean_x):
            raise ValueError(f"x has {len(other._mean_x)} features; earlier batches had {len(self._mean_x)}")
        if other.has_target != self.has_target:
            raise ValueError("some batches have a target and some do not; pass y with all or with none")

    def _widened_target(self, width: int) -> tuple[Tensor, Tensor, Tensor]:
        extra = (0, width - len(self._mean_y))
        return pad(self._mean_y, extra), pad(self._cov_y, extra * 2), pad(self._cov_xy, extra)


def _centre(samples: Tensor) -> tuple[Tensor, Tensor]:
    # Subtracting one sample first makes a constant column exactly zero, which a rounded mean would not.
    shifted = samples - samples[0]
    offset = shifted.mean(0)
    return samples[0] + offset, shifted.sub_(offset)


def _known_marginal(name: str, mean: ArrayLike | None, cov: ArrayLike) -> tuple[Tensor, Tensor]:
    matrix = as_float64(cov, f"cov_{name}", ndim=2)
    check_shape(f"cov_{name}", matrix, len(matrix), len(matrix))
    _check_covariance(f"cov_{name}", matrix)
    vector = matrix.new_zeros(len(matrix)) if mean is None else as_float64(mean, f"mean_{name}").clone()
    check_shape(f"mean_{name}", vector, len(matrix))
    return vector, (matrix + matrix.T) / 2


def _check_covariance(name: str, matrix: Tensor) -> None:
    if len(matrix) == 0:
        return
    if matrix.diagonal().min() < 0:
        raise ValueError(f"{name} has a negative variance, {matrix.diagonal().min().item():g}")
    scale = inverse_or_zero(matrix.diagonal()).sqrt().where(matrix.diagonal() > 0, 1.0)
    correlation = scale[:, None] * matrix * scale
    if (correlation - correlation.T).abs().max() > ROUNDING_SLACK:
        raise ValueError(f"{name} must be symmetric")
    values = torch.linalg.eigvalsh(correlation)
    if values[0] < -ROUNDING_SLACK * values[-1]:
        raise ValueError(
            f"{name} must be positive semi-definite, but standardised it has the eigenvalue {values[0]:.3g}"
        )
