import numpy as np
import pytest
import torch

from torch_gibq.coding.tokens import NUM_TOKENS, are_valid_tables, cumulative_frequencies, token_cells, tokenize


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
    least, members = map(torch.from_numpy, token_cells(len(counts)))
    assert torch.equal(members, counts)
    assert torch.equal(least + (members - 1) / 2, tokens.bincount(symbols.abs().double()) / counts)


@pytest.mark.parametrize(
    "table", [[0, 2**24], [1, 5, 2**24], [0, 5, 2**24 - 1], [0, 5, 5, 2**24], [*range(NUM_TOKENS + 2), 2**24]]
)
def test_tables_that_the_coder_cannot_use_are_invalid(table):
    assert not are_valid_tables(np.array([[table]]))


@pytest.mark.parametrize("weights", [[0, 0, 0], [1, 1, 1], [-5, 1e30, 1e-30], [0.5, 0.25, 0.25]])
def test_any_weights_give_a_valid_table_that_gives_itself_back(weights):
    table = cumulative_frequencies(np.array([weights], float))
    assert are_valid_tables(table)
    assert (cumulative_frequencies(np.diff(table) / 2**24) == table).all()
