"""Factors of covariance matrices that may be singular or badly scaled."""

import torch
from torch import Tensor

# Rounding data to float32 leaves variances near 1e-14 of the largest in directions that hold nothing,
# while projected skeletons have real directions at 2e-8. The tolerance lies midway.
RANK_TOLERANCE = 1e-11


def inverse_or_zero(values: Tensor) -> Tensor:
    """Return `1 / values`, and 0 where a value is not positive."""
    return torch.where(values > 0, 1 / values, 0.0)


def significant_eigenpairs(matrix: Tensor, *, floor: float = 0.0) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues `[k]` above rounding noise and `floor`, descending, and their rows `[k, d]`."""
    values, vectors = torch.linalg.eigh(matrix)
    if len(values):
        # Negative eigenvalues show how noisy the matrix is, as when it was summed in float32.
        floor = max(floor, RANK_TOLERANCE * values[-1].item(), -4 * values[0].item())
    keep = values > floor
    return values[keep].flip(0), vectors.T[keep].flip(0)


def whitener(cov: Tensor) -> Tensor:
    """Return `W [k, d]` with `W cov W' = I`, where `k` is the numerical rank.

    The rank is judged on the correlation matrix, so the units of the features do not matter.
    """
    scale = inverse_or_zero(cov.diagonal()).sqrt()
    values, vectors = significant_eigenpairs(scale[:, None] * cov * scale)
    return vectors * scale / values.sqrt()[:, None]
