import itertools
from collections import Counter

import pytest
import torch

from torch_gibq.search import trellis
from torch_gibq.search.trellis import trellis_points, trellis_search
from torch_gibq.search.trellis_codes import NEXT_STATES, PRICED_SYMBOLS, STATE_COUNTS


def problem(samples, size):
    """Values, tables with some to step over, weights, and a price that grows with the symbol."""
    prices = torch.rand(3, 2, 1) * 0.3 * torch.arange(-PRICED_SYMBOLS, PRICED_SYMBOLS + 1).abs()
    cells = torch.stack([0.2 * torch.rand(prices.shape) - 0.1, prices], -1)
    return 3 * torch.randn(samples, size), torch.randint(-1, 3, (samples, size)), 1 + torch.rand(samples, size), cells


def cost(value, table, weight, cells, symbols, grid):
    offset, price = cells[table, grid, symbols.long() + PRICED_SYMBOLS].unbind(-1)
    return weight * (value - trellis_points(symbols, grid) - offset).square() + price


@pytest.mark.slow
@pytest.mark.parametrize("states", STATE_COUNTS)
def test_the_path_is_the_cheapest_of_all(states):
    values, tables, weights, cells = problem(6, 10)
    offered = torch.arange(-12.0, 13)
    found = trellis_search(values, tables, weights, cells, states, 10)
    for *columns, symbols, grids in zip(values, tables, weights, *found, strict=True):
        steps = [(*step, cells) for step in zip(*columns, strict=True) if step[1] >= 0]
        least = [
            [[float(cost(*step, offered[odd::2], grid).min()) for odd in (0, 1)] for grid in (0, 1)] for step in steps
        ]
        totals = []
        for parities in itertools.product((0, 1), repeat=len(steps)):
            path = itertools.accumulate(parities, lambda state, odd: NEXT_STATES[states][state][odd], initial=0)
            totals.append(sum(own[state % 2][odd] for own, state, odd in zip(least, path, parities, strict=False)))
        state, total = 0, 0.0
        for step, symbol, grid in zip(steps, symbols[columns[1] >= 0], grids[columns[1] >= 0].tolist(), strict=True):
            assert grid == state % 2
            state, total = NEXT_STATES[states][state][int(symbol) % 2], total + float(cost(*step, symbol, grid))
        assert total == pytest.approx(min(totals), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("states", STATE_COUNTS)
@pytest.mark.parametrize("shape", [(300, 40), (0, 5), (5, 0)])
def test_the_compiled_search_equals_the_torch_path_even_on_ties(states, shape, monkeypatch):
    values, tables, weights, cells = problem(*shape)
    arguments = (values.round(), tables, weights.round(), (4 * cells).round() / 4, states, 16)
    compiled = trellis_search(*arguments)
    monkeypatch.setattr(trellis, "holds_values", lambda tensor: False)
    assert all(map(torch.equal, trellis_search(*arguments), compiled))


def test_a_table_beyond_the_costs_is_refused():
    values, tables, weights, cells = problem(2, 5)
    with pytest.raises(ValueError, match="asks for table"):
        trellis_search(values, tables + 4, weights, cells, 8, 5)


@pytest.mark.parametrize("states", STATE_COUNTS)
def test_every_state_has_two_ways_in_and_can_be_reached(states):
    machine, reached = NEXT_STATES[states], {0}
    assert Counter(itertools.chain(*machine)) == dict.fromkeys(range(states), 2)
    for _ in range(states.bit_length()):
        reached |= {target for state in reached for target in machine[state]}
    assert len(reached) == states
