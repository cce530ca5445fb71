import itertools

import pytest
import torch

from torch_gibq import nearest_d4

NEARBY = torch.tensor([point for point in itertools.product(range(-3, 4), repeat=4) if sum(point) % 2 == 0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_no_lattice_point_is_nearer(dtype):
    ties = torch.cartesian_prod(*[torch.tensor([-1, -0.5, 0, 0.5, 1])] * 4)
    points = torch.cat([4 * torch.rand(1000, 4) - 2, ties]).to(dtype)
    found = nearest_d4(points)
    assert found.dtype == dtype
    assert (found[:, None] == NEARBY).all(-1).any(-1).all()
    least = torch.cdist(points.double(), NEARBY.double()).amin(1)
    torch.testing.assert_close((points.double() - found.double()).norm(dim=1), least)


def test_the_sum_is_even_where_float32_could_not_hold_it():
    points = (2**22 + torch.randint(2**20, (2000, 4))).float() + 0.5 * torch.randint(2, (2000, 4))
    found = nearest_d4(points)
    assert not (found.long().sum(-1) % 2).any()
    assert (found - points).square().sum(-1).max() <= 1


def test_the_measured_second_moment_is_that_of_d4():
    points = 2 * torch.rand(500_000, 4, dtype=torch.float64)
    measured = (points - nearest_d4(points)).square().mean() / 2**0.5  # A cell has volume 2.
    assert measured == pytest.approx(0.0766, abs=1e-4)
    assert measured == pytest.approx(13 / (120 * 2**0.5), abs=1e-4)  # The closed form of Conway and Sloane.


@pytest.mark.parametrize("shape", [(), (3,), (4, 5)])
def test_other_widths_are_refused(shape):
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 4\)"):
        nearest_d4(torch.zeros(shape))
