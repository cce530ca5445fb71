import math

import pytest
import torch

from torch_gibq.coding.entropy_model import tables_for
from torch_gibq.coding.tokens import are_valid_tables
from torch_gibq.fitting.tables import fit_bank, fit_own_tables, gaussian_bank
from torch_gibq.functional.grid_coder import Conditions, GridCoder
from torch_gibq.functional.grids import Grid, TrellisGrid


def refitted(grid, values, known, fit=fit_bank, *arguments):
    coder = GridCoder.of(grid, gaussian_bank(grid))
    model, extra_bits = fit(coder, values, coder.search(values, known), known, *arguments)
    return GridCoder.of(grid, model), extra_bits


def bits(coder, values, known):
    return float(coder.code_lengths(coder.search(values, known), known).sum())


@pytest.mark.parametrize("deviation", [1.0, 30.0, 5000.0])
def test_a_fitted_bank_reaches_the_entropy_of_a_gaussian(deviation):
    seen, new = deviation * torch.randn(2, 30_000, 1, 1)
    known = Conditions(tables_for(torch.tensor([deviation])))
    edges = (torch.arange(-8 * deviation, 8 * deviation).double() + 0.5) / deviation
    entropy = float(torch.special.entr(torch.special.ndtr(edges).diff()).sum()) / math.log(2)
    assert bits(refitted(Grid(), seen, known)[0], new, known) / len(new) == pytest.approx(entropy, abs=0.03)


def test_leaving_one_out_predicts_what_new_symbols_cost():
    seen, new = 4 * torch.randn(2, 100, 1, 60) ** 3
    known = Conditions(torch.arange(20, 80))
    coder, extra_bits = refitted(Grid(), seen, known, fit_own_tables, torch.arange(80) * 0 + 55)
    assert extra_bits == pytest.approx(bits(coder, new, known) - bits(coder, seen, known), abs=0.06 * seen.numel())
    assert extra_bits > 0


@pytest.mark.parametrize("values", [[], [0.0] * 100_000, [2.0**22, -(2.0**22)]], ids=len)
def test_tables_stay_valid_for_extreme_or_absent_symbols(values):
    coder, _ = refitted(Grid(), torch.tensor(values)[:, None, None], Conditions(torch.tensor([30])))
    assert are_valid_tables(coder.model.cdf.numpy())


def test_a_trellis_on_the_bank_comes_near_shannons_bound_when_every_value_has_its_own_scale():
    deviation = torch.empty(16, 1, 4096).uniform_(math.log(0.2), math.log(16)).exp()
    seen, new = deviation * torch.randn(2, *deviation.shape)
    known = Conditions(tables_for(deviation))
    coder, _ = refitted(TrellisGrid(32, 512), seen, known)
    symbols = coder.search(new, known)
    error = float((coder.values(symbols, known) - new).square().mean())
    levels = torch.linspace(0.05, 1, 400)[:, None]
    level = levels[(deviation.flatten().square().minimum(levels).mean(1) - error).abs().argmin()]
    bound = float((deviation.square() / level).log2().clamp(min=0).sum() / 2)
    assert bound < 8 * sum(map(len, coder.encode(symbols, known))) < 1.04 * bound
