"""The cheapest path through an Ungerboeck trellis.

Even states quantize on grid 0 and odd states on grid 1. The parity of the chosen index picks the next state,
so the receiver follows the path from the indices alone. A *branch* is ``2 * grid + parity``.
"""

import torch
from torch import Tensor

from ..compiled import run_in_threads, runs_compiled

# Parity-check polynomials of Ungerboeck's codes for amplitude modulation.
_POLYNOMIALS = {
    4: (0o5, 0o2),
    8: (0o13, 0o4),
    16: (0o23, 0o4),
    32: (0o45, 0o10),
    64: (0o103, 0o24),
    128: (0o235, 0o126),
    256: (0o515, 0o362),
}
STATE_COUNTS = tuple(_POLYNOMIALS)
_STEPS_PER_THREAD = 100_000


def next_states(states: int) -> tuple[tuple[int, int], ...]:
    """For each state, where an even and an odd index lead."""
    on_grid, on_parity = _POLYNOMIALS[states]
    fed_back = [state ^ on_grid if state & 1 else state for state in range(states)]
    return tuple((state >> 1, (state ^ on_parity) >> 1) for state in fed_back)


def _arrivals(states: int) -> list[list[tuple[int, int]]]:
    """For each state, the (state, branch) of its two ways in."""
    arrivals: list[list[tuple[int, int]]] = [[] for _ in range(states)]
    for state, targets in enumerate(next_states(states)):
        for parity, target in enumerate(targets):
            arrivals[target].append((state, 2 * (state & 1) + parity))
    return arrivals


_ARRIVALS = {states: _arrivals(states) for states in STATE_COUNTS}


def cheapest_path(costs: Tensor, used: Tensor, states: int) -> Tensor:
    """Run Viterbi's search from state 0 along each row.

    Args:
        costs: float32 (rows, steps, 4), the cost of each branch at each step.
        used: bool (rows, steps); the path steps over the others without changing state.
        states: One of ``STATE_COUNTS``.

    Returns:
        The branch taken at each step, int64 (rows, steps); 0 at unused steps.
    """
    if torch.compiler.is_compiling() and not _is_exporting():
        return _search_as_one_operation(costs, used, states)
    return _search(costs, used, states)


def _search(costs: Tensor, used: Tensor, states: int) -> Tensor:
    arrivals = torch.tensor(_ARRIVALS[states], device=costs.device)
    if not runs_compiled(costs):
        return _cheapest_path_in_torch(costs, used, arrivals)

    from . import trellis_kernels

    cost_array, used_array = costs.contiguous().numpy(), used.contiguous().numpy()
    path = costs.new_zeros(used.shape, dtype=torch.long)
    arrival_array, path_array = arrivals.numpy(), path.numpy()

    def work(start: int, stop: int) -> None:
        trellis_kernels.viterbi(cost_array[start:stop], used_array[start:stop], arrival_array, path_array[start:stop])

    run_in_threads(work, len(costs), grain=_STEPS_PER_THREAD // max(1, states * costs.shape[1]))
    return path


# torch.compile would spend minutes on the unrolled steps of a wide layer. Exported graphs must stand alone, so
# they keep the steps, as does a torch too old to tell the two apart.
_is_exporting = getattr(torch.compiler, "is_exporting", lambda: True)
_search_as_one_operation = torch.library.custom_op("torch_gibq::cheapest_path", _search, mutates_args=())
_search_as_one_operation.register_fake(lambda costs, used, states: costs.new_empty(used.shape, dtype=torch.long))


def _cheapest_path_in_torch(costs: Tensor, used: Tensor, arrivals: Tensor) -> Tensor:
    states = arrivals.shape[0]
    sources, branches = arrivals[..., 0].flatten(), arrivals[..., 1].flatten()
    total = torch.where(torch.arange(states, device=costs.device) == 0, 0.0, torch.inf).expand(costs.shape[0], -1)
    took_second = []
    for step in range(costs.shape[1]):
        offers = total.index_select(1, sources) + costs[:, step].index_select(1, branches)
        first, second = offers[:, 0::2], offers[:, 1::2]
        took_second.append((second < first).long())
        total = torch.where(used[:, step, None], torch.minimum(first, second), total)

    state = total.argmin(1)
    path = []
    for step in reversed(range(costs.shape[1])):
        way = 2 * state + took_second[step].gather(1, state[:, None])[:, 0]
        path.append(branches[way] * used[:, step])
        state = torch.where(used[:, step], sources[way], state)
    return torch.stack(path[::-1], 1) if path else torch.zeros_like(used, dtype=torch.long)
