import pytest
import torch
from torch.testing import assert_close

from torch_gibq.theory.readout import least_squares_readout, lmmse_readout, predicted_nmse


def test_the_readout_is_the_least_squares_fit(samples, moments):
    x, y = samples
    solution = torch.linalg.lstsq(torch.cat([x, torch.ones(len(x), 1)], 1), y).solution
    assert_close(lmmse_readout(moments), (solution[:-1].T, solution[-1]))


def test_units_and_redundant_features_do_not_change_the_estimate(samples):
    x, y = samples
    awkward = torch.cat([1e-6 * x[:, :3], 1e6 * x[:, 2:], torch.ones_like(x)], 1)
    estimates = [torch.nn.functional.linear(z, *least_squares_readout(z, y)) for z in (x, awkward)]
    assert_close(*estimates)


@pytest.mark.parametrize("width", [0, 3])
def test_without_information_the_estimate_is_the_mean(samples, width):
    y = samples[1]
    weight, bias = least_squares_readout(torch.ones(len(y), width), y)
    assert_close((weight, bias), (torch.zeros(4, width).double(), y.mean(0)))


def test_predicted_error_matches_a_noisy_pipeline(samples, moments):
    x, y = (part.repeat(50, 1) for part in samples)
    directions, sdr = torch.randn(4, 6).double(), torch.tensor([30, 2, 0.5, 0])
    z = x @ directions[:3].T
    z += torch.randn_like(z) * (z.var(0) / sdr[:3]).sqrt()
    error = torch.nn.functional.linear(z, *least_squares_readout(z, y)) - y
    measured = error.var(0).sum() / y.var(0).sum()
    assert predicted_nmse(moments, directions, sdr) == pytest.approx(measured.item(), rel=0.01)
    assert predicted_nmse(moments, directions, 0 * sdr) == 1


def test_a_constant_target_has_no_nmse(samples, moments_of):
    with pytest.raises(ValueError, match="target is constant"):
        predicted_nmse(moments_of(samples[0], torch.ones(2000, 1)), torch.eye(6), torch.ones(6))
