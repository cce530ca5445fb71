import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_gibq.theory.allocation import ACCOUNTINGS, RULES, allocate_bits, rule_gain
from torch_gibq.theory.cca import cca, prediction_axes
from torch_gibq.theory.information import dithered_rate, sdr_at_rate
from torch_gibq.theory.readout import predicted_nmse

BETA = 20.0
BUDGETS = (50, 100, 150, 200, 250)
OPTIMISING_RULES = ("mi", "gib", "mse")

spectra = st.lists(st.floats(1e-6, 1) | st.sampled_from([1e-4, 0.02, 0.021, 0.3, 1]), min_size=1, max_size=7)


def gains(rule, accounting, eigenvalues, rates):
    sdr = 4.0**rates if accounting == "nominal" else sdr_at_rate(rates, "real").numpy()
    if rule == "mse":
        return (1 - eigenvalues) * sdr / (1 + sdr)
    information = np.log2((1 + sdr) / (1 + eigenvalues * sdr)) / 2
    return information - (np.log2(1 + sdr) / 2 / BETA if rule == "gib" else 0)


def achieved(rule, accounting, eigenvalues, bits):
    rates = allocate_bits(eigenvalues, bits, rule, accounting, beta=BETA).numpy()
    assert rates.min() >= 0
    assert rates.sum() <= bits * (1 + 1e-12)
    return gains(rule, accounting, np.array(eigenvalues), rates).sum()


def best_on_grid(rule, accounting, eigenvalues, bits, steps=600):
    """The best of all ways to hand out the budget in `steps` equal parts."""
    rates, best = np.linspace(0, bits, steps + 1), np.zeros(steps + 1)
    left = np.arange(steps + 1)[:, None] - np.arange(steps + 1)
    for eigenvalue in eigenvalues:
        best = np.where(left >= 0, best[left] + gains(rule, accounting, eigenvalue, rates), -np.inf).max(1)
    return best[-1]


@pytest.mark.parametrize(
    ("eigenvalues", "bits", "expected"),
    [
        ([0.05, 0.1, 0.3], 1, [1, 0, 0]),
        ([0.05, 0.1, 0.3], 4, [2.324, 1.676, 0]),
        ([0.3, 0.05, 0.1], 4, [0, 2.324, 1.676]),
        ([0.02, 0.02], 2, [2, 0]),
    ],
)
@pytest.mark.parametrize("container", [list, np.array, torch.tensor])
def test_cases_where_bisection_fails(eigenvalues, bits, expected, container):
    rates = allocate_bits(container(eigenvalues), bits)
    assert_close(rates, torch.tensor(expected, dtype=torch.float64), atol=5e-4, rtol=0)


def test_active_features_sit_at_the_larger_root_of_the_kkt_condition():
    price, eigenvalues = 0.1, [0.07543623, 0.01, 0.3]
    sdr = np.array([np.roots([price * v, v - 1 + price * (1 + v), price]).max() for v in eigenvalues])
    assert sdr[0] == pytest.approx(108.1835)
    assert 4 ** allocate_bits(eigenvalues, np.log2(sdr).sum() / 2).numpy() == pytest.approx(sdr, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("accounting", ACCOUNTINGS)
@pytest.mark.parametrize("rule", OPTIMISING_RULES)
@given(eigenvalues=spectra, bits=st.floats(0.01, 16))
def test_no_allocation_on_a_fine_grid_is_better(rule, accounting, eigenvalues, bits):
    optimum = best_on_grid(rule, accounting, eigenvalues, bits)
    assert achieved(rule, accounting, eigenvalues, bits) >= optimum - 1e-6


@pytest.mark.parametrize("accounting", ACCOUNTINGS)
@pytest.mark.parametrize("rule", OPTIMISING_RULES)
def test_many_identical_features_reach_the_optimum(rule, accounting):
    optimum = best_on_grid(rule, accounting, [0.02] * 30, 20)
    assert achieved(rule, accounting, [0.02] * 30, 20) >= optimum - 1e-6


@pytest.mark.slow
@given(
    st.sampled_from(OPTIMISING_RULES),
    st.sampled_from(ACCOUNTINGS),
    spectra,
    st.floats(0, 30),
    st.floats(0, 2),
)
def test_more_bits_never_hurt(rule, accounting, eigenvalues, bits, more):
    less = achieved(rule, accounting, eigenvalues, bits)
    assert achieved(rule, accounting, eigenvalues, bits + more) >= less - 1e-6


@pytest.mark.parametrize("accounting", ACCOUNTINGS)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("bits", [0, 1e-9, 3, 100, 1e9])
def test_any_budget_is_spent_and_none_on_unrelated_features(rule, accounting, bits):
    rates = allocate_bits([0.5, 1, 0], bits, rule, accounting)
    assert rates.sum().item() == pytest.approx(bits, rel=1e-9)
    assert rates[2] >= rates[0] >= rates[1] == 0
    assert allocate_bits([1, 1], bits, rule, accounting).tolist() == [0, 0]
    assert allocate_bits([], bits, rule, accounting).tolist() == []


def test_the_bottleneck_stops_at_its_own_operating_point():
    eigenvalues = [0.1, 0.2, 0.5, 0.9]
    expected = pytest.approx([8, 3, 1, 1], rel=1e-4)  # (beta (1 - l) - 1) / l, at least 1.
    assert (4 ** allocate_bits(eigenvalues, 100, "gib", beta=2)).tolist() == expected
    assert (4 ** allocate_bits(eigenvalues, 100, "gib", latent_size=2)).tolist() == expected
    assert torch.equal(allocate_bits(eigenvalues, 5, "gib"), allocate_bits(eigenvalues, 5, "mi"))


def test_water_filling_leaves_equal_errors():
    rates = allocate_bits([0.1, 0.2, 0.3], 3, "reverse_waterfilling", variances=[4, 0.5, 16])
    assert rates.tolist() == pytest.approx([1, 0, 2])


def test_entropy_shares_follow_the_positive_entropies():
    powers = np.array([4, 64, 0.5]) / (2 * math.pi * math.e)
    assert allocate_bits([0.5] * 3, 8, "entropy", variances=powers).tolist() == pytest.approx([2, 6, 0])
    assert allocate_bits([0.99, 0.999], 8, "entropy").tolist() == [4, 4]


def test_mse_follows_variances_of_any_scale():
    variances = np.array([1e-12, 1e12, 1])
    rates = allocate_bits([0.1, 0.5, 0.9], 90, "mse", variances=variances).numpy()
    assert rates == pytest.approx(30 + np.log2(variances) / 2, abs=1e-3)


@pytest.mark.parametrize("rule", ["reverse_waterfilling", "entropy"])
def test_the_search_finds_the_most_informative_latent_size(rule):
    eigenvalues = np.array([0.4, 0.02, 0.97, 0.1, 0.9, 0.8])

    def information(latent_size):
        rates = allocate_bits(eigenvalues, 6, rule, latent_size=latent_size).numpy()
        return gains("mi", "nominal", eigenvalues, rates)[rates > 0].sum()

    assert information("search") == max(information(size) for size in range(7))


def test_a_latent_size_keeps_the_most_relevant_features():
    assert (allocate_bits([0.5, 0.1, 0.6, 0.2], 40, latent_size=2) > 0).tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    ("rule", "errors", "real_bits"),
    [
        ("mi", [0.4197, 0.2727, 0.2269, 0.2103, 0.2046], [60.9, 116.7, 168.8, 219.5, 268.6]),
        (
            "reverse_waterfilling",
            [0.3595, 0.2610, 0.2245, 0.2102, 0.2046],
            [74.1, 124.0, 172.4, 219.7, 268.5],
        ),
    ],
)
def test_nominal_figures_of_the_reference_problem(gaussian_problem, rule, errors, real_bits):
    eigenvalues, directions = cca(gaussian_problem)
    ratios = [sdr_at_rate(allocate_bits(eigenvalues, bits, rule), "nominal") for bits in BUDGETS]
    predicted = [predicted_nmse(gaussian_problem, directions, sdr) for sdr in ratios]
    assert predicted == pytest.approx(errors, abs=5e-5)
    assert [dithered_rate(sdr).sum().item() for sdr in ratios] == pytest.approx(real_bits, abs=0.05)
    if rule == "mi":
        assert [sdr.count_nonzero() for sdr in ratios] == [32, 52, 63, 69, 70]


def test_real_figures_of_the_reference_problem(gaussian_problem):
    variances, directions = prediction_axes(gaussian_problem)
    for bits, reference in zip(BUDGETS, [0.4518, 0.2954, 0.2367, 0.2146, 0.2061], strict=True):
        rates = allocate_bits(cca(gaussian_problem).values, bits, "mse", "real", variances=variances)
        sdr = sdr_at_rate(rates, "real")
        assert dithered_rate(sdr).sum().item() == pytest.approx(bits, abs=1e-3)
        assert predicted_nmse(gaussian_problem, directions, sdr) <= reference + 5e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rule": "best"}, "rule must be one of 'mi'"),
        ({"accounting": "ideal"}, "accounting must be one of"),
        ({"bits": -1}, "bits must be finite and not negative"),
        ({"bits": math.nan}, "bits must be finite"),
        ({"eigenvalues": [0.5, 2]}, "between 0 and 1"),
        ({"eigenvalues": [math.nan]}, "NaN"),
        ({"eigenvalues": [[0.5]]}, "1-dimensional"),
        ({"variances": [1]}, r"variances must have shape \(2,\)"),
        ({"variances": [1, -1]}, "must not be negative"),
        ({"beta": 0}, "beta must be positive"),
        ({"latent_size": 3}, "from 0 to 2"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        allocate_bits(**{"eigenvalues": [0.1, 0.5], "bits": 4, **arguments})


@pytest.mark.parametrize("rule", OPTIMISING_RULES)
def test_rule_gain_starts_at_zero_follows_the_formula_and_still_rises_at_1e10(rule):
    eigenvalues = torch.tensor([1e-6, 0.3, 0.9], dtype=torch.float64)
    sdr = torch.tensor([0, 0.5, 7, 0.99e10, 1e10], dtype=torch.float64).expand(3, -1)
    gain = rule_gain(rule, sdr, eigenvalues, 1 - eigenvalues, BETA)
    expected = gains(rule, "nominal", eigenvalues[:, None].numpy(), sdr.log2().numpy() / 2)
    assert gain.numpy() == pytest.approx(expected, rel=1e-12)
    assert not gain[:, 0].any()
    assert rule == "gib" or (gain.diff() > 0).all()
