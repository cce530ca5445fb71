import math

import pytest
import torch
from torch.testing import assert_close

from torch_gibq.theory.cca import cca, gib_loadings
from torch_gibq.theory.information import (
    dithered_rate,
    gaussian_mutual_information,
    information_curve,
    sdr_at_rate,
    task_distortion_bound,
    task_rate_bound,
)
from torch_gibq.theory.moments import Moments


def information_by_determinants(cov_a, cov_b, cross):
    conditional = cov_a - cross @ cov_b.inverse() @ cross.T
    return (cov_a.logdet() - conditional.logdet()).item() / math.log(4)


def test_mutual_information_matches_the_determinant_formula(moments):
    expected = information_by_determinants(moments.cov_x, moments.cov_y, moments.cov_xy)
    assert gaussian_mutual_information(moments) == pytest.approx(expected)


@pytest.mark.parametrize("beta", [0.5, 1.1, 3, 1000])
def test_the_curve_is_the_information_of_the_noisy_projection(moments, beta):
    eigenvalues, directions = cca(moments)
    projection = gib_loadings(eigenvalues, beta)[:, None] * directions
    cov_z = projection @ moments.cov_x @ projection.T + torch.eye(4)
    about_x, about_y = information_curve(eigenvalues, [beta])
    expected_x = information_by_determinants(cov_z, moments.cov_x, projection @ moments.cov_x)
    expected_y = information_by_determinants(cov_z, moments.cov_y, projection @ moments.cov_xy)
    assert (about_x.item(), about_y.item()) == pytest.approx((expected_x, expected_y))


@pytest.mark.parametrize(("bits", "error"), [(0, 20), (1, 4 + 1 + 3), (3, 0.5 + 0.5 + 3)])
def test_the_bounds_match_water_filling_by_formula(bits, error):
    # E[y|x] has the variances 16 and 1, and noise adds 3.
    moments = Moments.from_covariances(torch.eye(2), [[18, 0], [0, 2]], [[4, 0], [0, 1]])
    assert task_distortion_bound(moments, bits) == pytest.approx(error / 20)
    assert task_rate_bound(moments, error / 20) == pytest.approx(bits)
    assert task_distortion_bound(moments, 1e6) == pytest.approx(3 / 20)
    assert task_rate_bound(moments, 2.9 / 20) == math.inf


def test_the_bound_on_the_reference_problem(gaussian_problem):
    bounds = [task_distortion_bound(gaussian_problem, bits) for bits in (50, 100, 150, 200, 250, 1e4)]
    assert bounds == pytest.approx([0.3990, 0.2701, 0.2265, 0.2105, 0.2046, 0.2011], abs=5e-5)


def test_real_rates_at_known_ratios():
    rates = dithered_rate([0, 1, 2, 4, 16, 256]).tolist()
    assert rates == pytest.approx([0, 0.751, 1.046, 1.416, 2.298, 4.257], abs=6e-4)


@pytest.mark.parametrize("sdr", [1e-3, 0.1, 1, 30, 999, 1e4])
def test_the_real_rate_is_the_index_entropy_averaged_over_dithers(sdr):
    dithers = (torch.arange(2000).double()[:, None] + 0.5) / 2000
    edges = (torch.arange(-300, 300) + dithers) * math.sqrt(12 / sdr)
    entropy = torch.special.entr(torch.special.ndtr(edges).diff()).sum(1).mean() / math.log(2)
    assert_close(dithered_rate(sdr), entropy)


def test_the_ratio_at_a_rate_inverts_each_count():
    bits = torch.tensor([0, 0.01, 0.751, 3, 30], dtype=torch.float64)
    assert_close(dithered_rate(sdr_at_rate(bits, "real")), bits, atol=1e-5, rtol=0)
    assert_close(sdr_at_rate(bits, "nominal"), (4**bits).where(bits > 0, 0.0))
