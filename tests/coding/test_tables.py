import pytest
import torch

from torch_gibq.coding.tables import are_valid_tables, code_lengths, fit_tables
from torch_gibq.coding.tokens import NUM_TOKENS, token_cells, tokenize


def test_tokens_and_raw_bits_follow_their_definition_in_integers():
    edges = [2**power + offset for power in range(5, 24) for offset in (-2, -1, 0, 1)]
    magnitudes = [magnitude for magnitude in (*range(300), *edges) if magnitude < 2**23]
    symbols = [sign * magnitude for magnitude in magnitudes for sign in (1, -1)]
    raw_bits = [max(0, abs(symbol).bit_length() - 4) for symbol in symbols]
    tokens = [2 * ((abs(k) >> raw) + 8 * raw) - (k < 0) for k, raw in zip(symbols, raw_bits, strict=True)]
    values = torch.tensor(symbols).float()
    found_tokens, found_raw_bits = tokenize(values)
    assert found_tokens.tolist() == tokens
    assert ((found_raw_bits - torch.tensor(raw_bits)).abs() <= (values.abs() > 2**19)).all()
    assert max(tokens) == NUM_TOKENS - 1


def test_token_cells_describe_the_members_of_each_token():
    symbols = torch.arange(-4095.0, 4096)
    tokens = tokenize(symbols)[0].long()
    counts = tokens.bincount().double()
    magnitude, members = token_cells(len(counts))
    assert torch.equal(members, counts)
    assert torch.equal(magnitude, tokens.bincount(symbols.abs().double()) / counts)


@pytest.mark.parametrize("deviation", [1, 30, 5000])
def test_fitted_tables_reach_the_entropy_of_a_gaussian(deviation):
    seen, new = (deviation * torch.randn(2, 30_000)).round()
    slots = torch.zeros(1).long()
    cdf, _ = fit_tables(seen, slots, 1, 1)
    edges = (torch.arange(-8 * deviation, 8 * deviation).double() + 0.5) / deviation
    entropy = torch.special.entr(torch.special.ndtr(edges).diff()).sum() / torch.tensor(2.0).log()
    assert code_lengths(new, slots, cdf).mean().item() == pytest.approx(entropy.item(), abs=0.03)


def test_the_optimism_predicts_what_new_symbols_cost():
    seen, new = (4 * torch.randn(2, 100, 400)).round()
    slots = torch.arange(400)
    cdf, optimism = fit_tables(seen, slots, 400, 1)
    extra = code_lengths(new, slots, cdf).sum() - code_lengths(seen, slots, cdf).sum()
    assert optimism == pytest.approx(extra.item(), rel=0.1)


@pytest.mark.parametrize("symbols", [[], [0.0] * 100_000, [2.0**23 - 1, 1 - 2.0**23]], ids=len)
def test_tables_stay_valid_for_extreme_or_absent_symbols(symbols):
    assert are_valid_tables(fit_tables(torch.tensor(symbols), torch.zeros(1).long(), 2, 2)[0])


@pytest.mark.parametrize(
    "table", [[0, 2**24], [1, 5, 2**24], [0, 5, 2**24 - 1], [0, 5, 5, 2**24], [*range(NUM_TOKENS + 2), 2**24]]
)
def test_tables_that_the_coder_cannot_use_are_invalid(table):
    assert not are_valid_tables(torch.tensor([[table]], dtype=torch.int32))
