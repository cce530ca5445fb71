import numpy as np
import pytest
import torch

from torch_gibq.theory.moments import Moments


@pytest.fixture
def samples():
    """Six correlated inputs and four noisy linear targets, neither centred."""
    x = torch.randn(2000, 6, dtype=torch.float64) @ torch.randn(6, 6, dtype=torch.float64) + 3
    y = x @ torch.randn(6, 4, dtype=torch.float64) + 2 * torch.randn(2000, 4, dtype=torch.float64) - 1
    return x, y


@pytest.fixture
def moments_of():
    def gather(x, y=None, **options):
        moments = Moments(**options)
        moments.update(x, y)
        return moments

    return gather


@pytest.fixture
def moments(samples, moments_of):
    return moments_of(*samples)


@pytest.fixture(scope="session")
def gaussian_problem(reference_data):
    with np.load(reference_data / "gaussian_100x70.npz") as arrays:
        return Moments.from_covariances(arrays["cov_x"], arrays["cov_y"], arrays["cov_xy"])
