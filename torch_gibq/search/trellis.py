"""The symbols with the least error plus code length on a trellis, by Viterbi's search."""

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq._precision import without_autocast
from torch_gibq._tensors import holds_values, is_exporting

from .lattice import parity
from .trellis_codes import ARRIVALS, NEXT_STATES, PRICED_SYMBOLS, trellis_points

_MOST_UNROLLED_STEPS = 64


def trellis_grids(symbols: Tensor, used: Tensor | None, states: int, stretch: int) -> Tensor:
    """Return the int8 grid of each of some float32 symbols (samples, size), stepping over those that are not used.

    The machine is linear modulo two. So the grids are a convolution of the parities, and no loop is needed.
    """
    size = int(symbols.shape[1])
    if size == 0:
        return symbols.to(torch.int8)
    stretch = min(stretch, size)

    def in_stretches(rows: Tensor) -> Tensor:
        return rearrange(pad(rows, (0, -size % stretch)), "sample (part step) -> sample part step", step=stretch)

    response = [0.0]
    state = NEXT_STATES[states][0][1]
    for _ in range(stretch - 1):
        response.append(float(state & 1))
        state = NEXT_STATES[states][state][0]
    steps = torch.arange(stretch, device=symbols.device)
    odd = in_stretches(parity(symbols))
    matrix = symbols.new_tensor(response)[(steps - steps[:, None]).clamp(min=0)]
    with without_autocast(symbols):
        if used is None:
            grids = odd @ matrix
        else:
            counted = in_stretches(used.float())
            places = (counted.cumsum(-1).long() - 1).clamp(min=0)
            grids = (torch.zeros_like(odd).scatter_add(-1, places, odd * counted) @ matrix).gather(-1, places) * counted
    return parity(grids).flatten(1)[:, :size].to(torch.int8)


def trellis_search(
    values: Tensor, tables: Tensor, weights: Tensor, cells: Tensor, states: int, stretch: int
) -> tuple[Tensor, Tensor]:
    """Minimise the sum of ``weight * (value - point - offset) ** 2 + price`` along each sample.

    Tensors of any device go through a compiled loop on the CPU, which is far quicker than a sequence of small
    operations. Only exporters get the search in torch operations.

    Args:
        values: Finite float32 (samples, size), in steps.
        tables: The table of each value, (1 or samples, size). The path steps over a value whose table is negative.
        weights: float32 (1 or samples, size), or (1, 1).
        cells: The offset and the price of each small symbol, (tables, 2 grids, 2 * PRICED_SYMBOLS + 1, 2).
        states: One of ``STATE_COUNTS``.
        stretch: The path starts again from state 0 after so many values, which bounds the sequential work.

    Returns:
        The float32 symbols and the int8 grid of each. Both are 0 for values that were stepped over.
    """
    search = _search_compiled if holds_values(values) else _search_in_torch
    if torch.compiler.is_compiling() and not is_exporting():
        search = _search_as_one_operation
    return search(values, tables, weights, cells, states, stretch)


def _search_compiled(
    values: Tensor, tables: Tensor, weights: Tensor, cells: Tensor, states: int, stretch: int
) -> tuple[Tensor, Tensor]:
    from . import trellis_kernels

    arrays = (tensor.numpy(force=True) for tensor in (values, tables, weights, cells))
    symbols, grids = trellis_kernels.search(*arrays, states, stretch)  # type: ignore[call-arg, arg-type]
    return torch.from_numpy(symbols).to(values.device), torch.from_numpy(grids).to(values.device)


# torch.compile would spend minutes on the unrolled steps of a stretch. Exported graphs must stand alone, so
# they keep the steps.
_search_as_one_operation = torch.library.custom_op("torch_gibq::trellis_search", _search_compiled, mutates_args=())
_search_as_one_operation.register_fake(
    lambda values, *_: (values.new_empty(values.shape), values.new_empty(values.shape, dtype=torch.int8))
)


def _search_in_torch(
    values: Tensor, tables: Tensor, weights: Tensor, cells: Tensor, states: int, stretch: int
) -> tuple[Tensor, Tensor]:
    size = int(values.shape[1])
    if size == 0:
        return values, values.to(torch.int8)
    stretch = min(stretch, size)
    if stretch > _MOST_UNROLLED_STEPS and is_exporting():
        raise ValueError(
            f"a graph of this trellis would repeat its search {stretch} times, and take minutes to export. Use "
            "gibq.export, which leaves the search to the runtime, or export dequantize alone."
        )
    offers = [offer for grid in (0, 1) for offer in _offers(values, tables.clamp(min=0), weights, cells, grid)]
    symbols, costs = (torch.stack(parts, -1) for parts in zip(*offers, strict=True))
    used = (tables >= 0).expand_as(values)
    spare = -size % stretch
    branches = _cheapest_path(
        rearrange(pad(costs, (0, 0, 0, spare)), "sample (part step) branch -> step sample part branch", step=stretch),
        rearrange(pad(used.float(), (0, spare)) > 0, "sample (part step) -> step sample part 1", step=stretch),
        torch.tensor(ARRIVALS[states], device=values.device),
    )
    branches = rearrange(branches, "step sample part 1 -> sample (part step)")[:, :size] * used
    return symbols.gather(-1, branches[..., None])[..., 0] * used, (branches >= 2).to(torch.int8)


def _offers(values: Tensor, tables: Tensor, weights: Tensor, cells: Tensor, grid: int) -> list[tuple[Tensor, Tensor]]:
    """Return the best even and the best odd symbol on ``grid``, each with its cost."""
    first = (2 * tables + grid) * cells.shape[2] + PRICED_SYMBOLS

    def cost(symbols: Tensor) -> Tensor:
        index = first + symbols.clamp(-PRICED_SYMBOLS, PRICED_SYMBOLS).long()
        offset, price = torch.nn.functional.embedding(index, cells.flatten(0, 2)).unbind(-1)
        return weights * (values - trellis_points(symbols, grid) - offset).square() + price

    sign = 1 - 2 * (values < 0).float()
    inner = ((values.abs() + grid) / 2).floor()
    below, middle, above = ((inner + shift) * sign for shift in (-1, 0, 1))
    below_cost = cost(below)
    middle_cost = cost(middle)
    above_cost = cost(above)
    other = torch.where(below_cost < above_cost, below, above)
    other_cost = below_cost.minimum(above_cost)
    is_odd = parity(inner) > 0
    return [
        (torch.where(is_odd, other, middle), torch.where(is_odd, other_cost, middle_cost)),
        (torch.where(is_odd, middle, other), torch.where(is_odd, middle_cost, other_cost)),
    ]


def _cheapest_path(costs: Tensor, used: Tensor, arrivals: Tensor) -> Tensor:
    """Return the branch taken at each step, like ``used`` (steps, ..., 1), given ``costs`` (steps, ..., 4)."""
    states = arrivals.shape[0]
    sources, branches = arrivals.permute(2, 1, 0).flatten(1)  # All first ways in, and then all second ones.
    total = torch.where(torch.arange(states, device=costs.device) == 0, 0.0, torch.inf).float()
    total = total.expand(*costs.shape[1:-1], -1)
    uses = used.unbind()
    took_second = []
    for cost, is_used in zip(costs.unbind(), uses, strict=True):
        first, second = (total.index_select(-1, sources) + cost.index_select(-1, branches)).chunk(2, -1)
        took_second.append(second < first)
        total = torch.where(is_used, torch.minimum(first, second), total)

    state = total.argmin(-1, keepdim=True)
    ways = []
    for step in reversed(range(len(uses))):
        ways.append(torch.where(took_second[step].gather(-1, state), state + states, state))
        state = torch.where(uses[step], sources[ways[-1]], state)
    return branches[torch.stack(ways[::-1])]
