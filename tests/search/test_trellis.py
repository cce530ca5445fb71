import itertools
from collections import Counter

import pytest
import torch

from torch_gibq.search import trellis
from torch_gibq.search.trellis import STATE_COUNTS, cheapest_path, next_states


def every_path(used, states):
    machine = next_states(states)
    for parities in itertools.product(*([0, 1] if is_used else [None] for is_used in used)):
        state, path = 0, []
        for parity in parities:
            path.append(0 if parity is None else 2 * (state % 2) + parity)
            state = state if parity is None else machine[state][parity]
        yield path


@pytest.mark.parametrize("states", STATE_COUNTS)
def test_the_path_is_the_cheapest_of_all(states):
    costs, used = torch.rand(8, 11, 4), torch.rand(8, 11) < 0.8
    for found, row_costs, row_used in zip(cheapest_path(costs, used, states), costs, used, strict=True):
        paths = torch.tensor(list(every_path(row_used.tolist(), states)))
        totals = (row_costs[torch.arange(11), paths] * row_used).sum(1)
        assert torch.equal(found, paths[totals.argmin()])


@pytest.mark.parametrize("states", STATE_COUNTS)
@pytest.mark.parametrize("shape", [(300, 40), (0, 5), (5, 0)])
def test_the_compiled_search_equals_the_torch_path_even_on_ties(states, shape, monkeypatch):
    costs, used = torch.randint(4, (*shape, 4)) / 3, torch.rand(shape) < 0.9
    compiled = cheapest_path(costs, used, states)
    monkeypatch.setattr(trellis, "runs_compiled", lambda tensor: False)
    assert torch.equal(cheapest_path(costs, used, states), compiled)


@pytest.mark.parametrize("states", STATE_COUNTS)
def test_every_state_has_two_ways_in_and_can_be_reached(states):
    machine, reached = next_states(states), {0}
    assert Counter(itertools.chain(*machine)) == dict.fromkeys(range(states), 2)
    for _ in range(states.bit_length()):
        reached |= {target for state in reached for target in machine[state]}
    assert len(reached) == states
