import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gibq.theory.allocation import allocate_bits, allocate_on_curves, rule_gain
from torch_gibq.theory.information import dithered_rate, sdr_at_rate


def total(table, choice):
    return table.gather(1, choice.clamp_min(0)[:, None])[choice >= 0].sum().item()


@pytest.mark.slow
@given(st.integers(0, 10_000), st.floats(0, 14), st.booleans())
def test_noisy_curves_reach_the_exhaustive_optimum(seed, bits, whole_rates):
    torch.manual_seed(seed)
    rates = 5 * torch.rand(3, 12, dtype=torch.float64)
    rates = rates.floor() if whole_rates else rates
    gains = rates.sqrt() + 0.5 * torch.randn_like(rates)
    options = [[(0, 0), *zip(*rows, strict=True)] for rows in zip(rates.tolist(), gains.tolist(), strict=True)]
    optimum = max(
        sum(gain for _, gain in points)
        for points in itertools.product(*options)
        if sum(rate for rate, _ in points) <= bits
    )
    choice = allocate_on_curves(rates, gains, bits)
    assert total(rates, choice) <= bits
    assert total(gains, choice) == pytest.approx(optimum)


@pytest.mark.slow
@pytest.mark.parametrize("identical", [False, True])
@pytest.mark.parametrize("bits", [1.3, 50, 700])
@pytest.mark.parametrize("rule", ["mi", "mse"])
def test_sampled_gaussian_curves_come_near_the_continuous_optimum(rule, bits, identical):
    eigenvalues = torch.full((200,), 0.02).double() if identical else torch.rand(200).double()
    sdr = torch.logspace(-1, 8, 150, dtype=torch.float64)
    rates = dithered_rate(sdr).expand(200, -1)
    gains = rule_gain(rule, sdr.expand(200, -1), eigenvalues, 1 - eigenvalues)
    best_sdr = sdr_at_rate(allocate_bits(eigenvalues, bits, rule, "real"), "real")
    optimum = rule_gain(rule, best_sdr[:, None], eigenvalues, 1 - eigenvalues).sum().item()

    choice = allocate_on_curves(rates, gains, bits)
    spacing = rates[0].diff().max().item()
    assert bits - spacing <= total(rates, choice) <= bits
    assert optimum * (1 - spacing / bits) <= total(gains, choice) <= optimum + 1e-6


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_tied_features_use_the_budget_at_any_scale_of_gain(scale):
    rates = torch.full((1000, 1), 2.0, dtype=torch.float64)
    assert (allocate_on_curves(rates, scale * rates, 501) == 0).sum() == 250


def test_only_points_that_gain_are_sent():
    rates, gains = [[1, 2], [1, 2], [0, 3]], [[-1, 0], [5, 4], [1, 2]]
    assert allocate_on_curves(rates, gains, 1e9).tolist() == [-1, 0, 1]
    assert allocate_on_curves(rates, gains, 0).tolist() == [-1, -1, 0]
    assert allocate_on_curves(torch.ones(0, 4), torch.ones(0, 4), 5).tolist() == []


@pytest.mark.parametrize(
    ("rates", "gains", "message"),
    [
        ([[-1]], [[1]], "rates must not be negative"),
        ([[1]], [[torch.nan]], "NaN"),
        ([[1]], [[1, 2]], "shape"),
    ],
)
def test_bad_curves_are_named(rates, gains, message):
    with pytest.raises(ValueError, match=message):
        allocate_on_curves(rates, gains, 1)
