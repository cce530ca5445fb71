"""The paper's synthetic problem: a linear model between Gaussian vectors."""

from os import PathLike
from pathlib import Path

import numpy as np
import torch

from torch_gibq._memory import check_memory

from .files import finite_numbers, read_npz
from .task import Covariances, DataError, RegressionTask, Split

_BYTES_PER_VALUE = 20
_BYTES_PER_COVARIANCE = 48
# Relative to the largest entry or eigenvalue; wide enough for covariances that were stored as float32.
_ROUNDING_TOLERANCE = 1e-5


def gaussian_model(n_x: int = 100, n_y: int = 70, *, correlation: float = 0.8, seed: int = 0) -> Covariances:
    """The covariances of ``y = sqrt(rho) H x + sqrt(1 - rho) e``, with ``rho`` the correlation.

    ``H`` is random with orthonormal rows and ``e`` is white with unit variance. The covariance of ``x`` is
    ``A A' / n_x + 0.001 I`` for a square, standard normal ``A``. Each coordinate then has a variance near 1,
    and the best prediction of ``y`` has an NMSE near ``1 - rho``.

    Raises:
        DataError: Unless ``1 <= n_y <= n_x`` and ``0 <= correlation <= 1``.
    """
    if not 1 <= n_y <= n_x:
        raise DataError(f"The Gaussian model needs 1 <= n_y <= n_x; received n_x={n_x}, n_y={n_y}.")
    if not 0 <= correlation <= 1:
        raise DataError(f"The Gaussian model needs a correlation from 0 to 1; received {correlation}.")
    check_memory(_BYTES_PER_COVARIANCE * (n_x + n_y) ** 2, f"the covariances of {n_x:,} inputs", "Ask for fewer.")
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((n_x, n_x))
    cov_x = factor @ factor.T / n_x + 1e-3 * np.eye(n_x)
    mixing = correlation**0.5 * np.linalg.qr(rng.standard_normal((n_x, n_y)))[0].T
    cov_y = mixing @ cov_x @ mixing.T + (1 - correlation) * np.eye(n_y)
    return Covariances(*map(torch.from_numpy, (cov_x, cov_y, cov_x @ mixing.T)))


def load_covariances(path: str | PathLike[str]) -> Covariances:
    """Read an npz of ``cov_x`` ``[dx, dx]``, ``cov_y`` ``[dy, dy]`` and ``cov_xy`` ``[dx, dy]``.

    Raises:
        DataError: If the file is unreadable, or its arrays are not the covariances of any distribution.
    """
    arrays = read_npz(Path(path).expanduser(), ["cov_x", "cov_y", "cov_xy"])
    cov_x, cov_y, cov_xy = (
        torch.from_numpy(finite_numbers(array, f"{key} in {path}").astype(np.float64)) for key, array in arrays.items()
    )
    n_x = len(cov_x)
    n_y = len(cov_y)
    if (cov_x.shape, cov_y.shape, cov_xy.shape) != ((n_x, n_x), (n_y, n_y), (n_x, n_y)):
        shapes = ", ".join(f"{key} {array.shape}" for key, array in arrays.items())
        raise DataError(f"{path} holds {shapes}; (n_x, n_x), (n_y, n_y) and (n_x, n_y) are needed.")
    covariances = Covariances(cov_x, cov_y, cov_xy)
    _joint_square_root(covariances, f"The covariances in {path}")
    return covariances


def sample_gaussian(
    covariances: Covariances, *, num_train: int = 80_000, num_test: int = 20_000, seed: int = 0
) -> RegressionTask:
    """Draw a task from the zero-mean Gaussian with these covariances, which the task keeps.

    Raises:
        DataError: If a split would be empty, or no distribution has these covariances.
    """
    if min(num_train, num_test) < 1:
        raise DataError(f"Each split needs a sample or more; received {num_train=}, {num_test=}.")
    values = (num_train + num_test) * sum(covariances.cov_xy.shape)
    check_memory(_BYTES_PER_VALUE * values, f"{num_train + num_test:,} samples", "Ask for fewer.")
    root = _joint_square_root(covariances, "The covariances").numpy()
    n_x, n_y = covariances.cov_xy.shape

    def draw(count: int, rng: np.random.Generator) -> Split:
        samples = torch.from_numpy(rng.standard_normal((count, n_x + n_y)) @ root)
        return Split(samples[:, :n_x].float().contiguous(), samples[:, n_x:].float().contiguous())

    # Child streams: independent of each other's length, and of a model that was built from the same seed.
    train_rng, test_rng = np.random.default_rng(seed).spawn(2)
    description = (
        f"Gaussian model, {n_x} inputs and {n_y} targets: {num_train:,} training and {num_test:,} test samples"
    )
    return RegressionTask(draw(num_train, train_rng), draw(num_test, test_rng), description, covariances=covariances)


def _joint_square_root(covariances: Covariances, name: str) -> torch.Tensor:
    """``R`` with ``R' R`` the covariance of ``(x, y)``. Unlike Cholesky's, it exists for singular ones."""
    top = torch.cat([covariances.cov_x, covariances.cov_xy], dim=1)
    bottom = torch.cat([covariances.cov_xy.T, covariances.cov_y], dim=1)
    joint = torch.cat([top, bottom]).double()
    # On the correlation matrix, one tolerance suits coordinates of any scale.
    scale = joint.diagonal().abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    correlation = joint / torch.outer(scale, scale)
    if (correlation - correlation.T).abs().max() > _ROUNDING_TOLERANCE:
        raise DataError(f"{name} are not symmetric; cov_x and cov_y must equal their transposes.")
    eigenvalues, vectors = torch.linalg.eigh(correlation)
    if eigenvalues[0] < -_ROUNDING_TOLERANCE * eigenvalues[-1]:
        raise DataError(
            f"{name} belong to no distribution: the joint correlation matrix has the eigenvalue "
            f"{eigenvalues[0]:.3g}, and none may be negative. Compute all three from the same samples."
        )
    return (vectors * eigenvalues.clamp(min=0).sqrt()) @ vectors.T * scale
