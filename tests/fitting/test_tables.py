import functools
import math

import pytest
import torch

from torch_gibq.coding.codes.entropy import EntropyCode
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import Grid, TrellisGrid
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.tokens import are_valid_tables
from torch_gibq.fitting.tables import fit_bank, fit_own_tables, gaussian_bank, refit


def prior_of(values, deviation):
    return Prior.from_deviation(torch.zeros_like(values), 1.0, deviation)


def refitted(grid, values, prior, estimator=fit_bank):
    return refit(EntropyCode(GridCoder.of(grid, gaussian_bank(grid))), values, prior, estimator, 1)


def bits(code, values, prior):
    return float(code.bits(code.search(values, prior)).sum())


@pytest.mark.parametrize("deviation", [1.0, 30.0, 5000.0])
def test_a_fitted_bank_reaches_the_entropy_of_a_gaussian(deviation):
    seen, new = deviation * torch.randn(2, 30_000, 1, 1)
    prior = prior_of(seen, deviation)
    edges = (torch.arange(-8 * deviation, 8 * deviation).double() + 0.5) / deviation
    entropy = float(torch.special.entr(torch.special.ndtr(edges).diff()).sum()) / math.log(2)
    assert bits(refitted(Grid(), seen, prior)[0], new, prior) / len(new) == pytest.approx(entropy, abs=0.03)


def test_leaving_one_out_predicts_what_new_symbols_cost():
    seen, new = 4 * torch.randn(2, 100, 1, 60) ** 3
    prior = prior_of(seen, 1.0)._replace(tables=torch.arange(20, 80))
    code, extra_bits = refitted(Grid(), seen, prior, functools.partial(fit_own_tables, torch.full((80,), 55)))
    assert extra_bits == pytest.approx(bits(code, new, prior) - bits(code, seen, prior), abs=0.06 * seen.numel())
    assert extra_bits > 0


@pytest.mark.parametrize("values", [[], [0.0] * 100_000, [2.0**22, -(2.0**22)]], ids=len)
def test_tables_stay_valid_for_extreme_or_absent_symbols(values):
    values = torch.tensor(values)[:, None, None]
    code, _ = refitted(Grid(), values, prior_of(values, 1.0))
    assert are_valid_tables(code.coder.model.cdf.numpy())


def test_a_trellis_on_the_bank_comes_near_shannons_bound_when_every_value_has_its_own_scale():
    deviation = torch.empty(16, 1, 4096).uniform_(math.log(0.2), math.log(16)).exp()
    seen, new = deviation * torch.randn(2, *deviation.shape)
    prior = prior_of(seen, deviation)
    code, _ = refitted(TrellisGrid(32, 512), seen, prior)
    passes = code.search(new, prior)
    error = float((code.values(passes) - new).square().mean())
    levels = torch.linspace(0.05, 1, 400)[:, None]
    level = levels[(deviation.flatten().square().minimum(levels).mean(1) - error).abs().argmin()]
    bound = float((deviation.square() / level).log2().clamp(min=0).sum() / 2)
    assert bound < 8 * sum(map(len, code.write(passes))) < 1.04 * bound
