"""The compiled trellis search: the offers, Viterbi's recursion and the way back, in one pass over the values.

It adds and compares in the order of the torch path, so both agree exactly. A step of the recursion is a few
shuffles of one LLVM vector that holds all states, which the auto-vectoriser would never find.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from torch_gibq._compiled import kernel, run_in_threads

from .trellis_codes import ARRIVALS, PRICED_SYMBOLS, trellis_arrays

_VALUES_PER_THREAD = 8000

# numba supplies the first argument of an intrinsic, which its annotations do not say.
intrinsic: Any = extending.intrinsic


@intrinsic
def _advance(typing_context: Any, state_bits: Any, totals: Any, costs: Any, decisions: Any, step: Any) -> Any:
    """Give each state the cheaper of its two ways in, and set its bit in ``decisions[step]`` if that is the second.

    The length of the tuple ``state_bits`` is part of its type, so each size of trellis gets its own machine code.
    """
    states = 1 << len(state_bits)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        def pointer(argument: int, kind: ir.Type) -> ir.Value:
            array = context.make_array(signature.args[argument])(context, builder, arguments[argument])
            return builder.bitcast(array.data, kind.as_pointer())

        def gather(vector: ir.Value, way: int, part: int) -> ir.Value:
            lanes = [ways[way][part] for ways in ARRIVALS[states]]
            return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), states)(lanes))

        branch_costs = ir.VectorType(ir.FloatType(), 4)(ir.Undefined)
        for branch in range(4):
            cost = builder.extract_value(arguments[2], branch)
            branch_costs = builder.insert_element(branch_costs, cost, ir.IntType(32)(branch))
        at_totals = pointer(1, ir.VectorType(ir.FloatType(), states))
        before = builder.load(at_totals, align=4)
        first, second = (builder.fadd(gather(before, way, 0), gather(branch_costs, way, 1)) for way in (0, 1))
        takes_second = builder.fcmp_ordered("<", second, first)
        builder.store(builder.select(takes_second, second, first), at_totals, align=4)
        word = ir.IntType(max(8, states))
        flags = builder.zext(builder.bitcast(takes_second, ir.IntType(states)), word)
        builder.store(flags, builder.gep(pointer(3, word), [arguments[4]]), align=1)

    return types.none(state_bits, totals, costs, decisions, step), emit


@kernel(inline="always")
def _cost(value: Any, weight: Any, symbol: int, point: int, cells: np.ndarray, first: int) -> Any:
    cell = np.uint64(first + 2 * min(max(symbol, -PRICED_SYMBOLS), PRICED_SYMBOLS))
    error = value - np.float32(point) - cells[cell]
    return weight * (error * error) + cells[cell + np.uint64(1)]


@kernel(inline="always")
def _offer(value: Any, weight: Any, grid: int, cells: np.ndarray, table: int) -> tuple[Any, Any, int, int]:
    """Return the costs of the best even and the best odd symbol on ``grid``, and then the two symbols."""
    first = 2 * ((2 * table + grid) * (2 * PRICED_SYMBOLS + 1) + PRICED_SYMBOLS)
    sign = 1 - 2 * (value < 0)
    inner = np.int64((abs(value) + np.float32(grid)) * np.float32(0.5))
    below = (inner - 1) * sign
    middle = inner * sign
    above = (inner + 1) * sign
    below_cost = _cost(value, weight, below, 2 * below - grid * sign * min(inner - 1, 1), cells, first)
    middle_cost = _cost(value, weight, middle, 2 * middle - grid * sign * min(inner, 1), cells, first)
    above_cost = _cost(value, weight, above, 2 * above - grid * sign, cells, first)
    other = above - 2 * sign * (below_cost < above_cost)
    other_cost = min(below_cost, above_cost)
    return middle_cost, other_cost, middle, other


@kernel()
def search_stretches(
    values: np.ndarray,
    tables: np.ndarray,
    weights: np.ndarray,
    cells: np.ndarray,
    arrivals: np.ndarray,
    state_bits: tuple[int, ...],
    stretch: int,
    first_stretch: int,
    last_stretch: int,
    symbols: np.ndarray,
    grids: np.ndarray,
) -> None:
    states = arrivals.shape[0]
    size = values.shape[1]
    stretches = (size + stretch - 1) // stretch
    totals = np.empty(states, np.float32)
    decisions = np.empty((stretch, max(1, states // 8)), np.uint8)
    offers = np.empty((stretch, 4), np.int32)
    costs = np.empty((stretch, 4), np.float32)
    places = np.empty(stretch, np.uint64)
    for item in range(first_stretch, last_stretch):
        sample = item // stretches
        begin = item % stretches * stretch
        own_tables = tables[sample if tables.shape[0] > 1 else 0]
        own_weights = weights[sample if weights.shape[0] > 1 else 0]
        steps = np.uint64(0)  # Unsigned indices need no check for wrapping around.
        for place in range(np.uint64(begin), np.uint64(min(begin + stretch, size))):
            table = own_tables[place]
            value = values[sample, place]
            if table < 0:
                continue
            weight = own_weights[place if weights.shape[1] > 1 else np.uint64(0)]
            for grid in range(2):
                middle_cost, other_cost, middle, other = _offer(value, weight, grid, cells, table)
                branch = np.uint64(2 * grid + (middle & 1))
                other_branch = np.uint64(2 * grid + (other & 1))
                costs[steps, branch] = middle_cost
                costs[steps, other_branch] = other_cost
                offers[steps, branch] = middle
                offers[steps, other_branch] = other
            places[steps] = place
            steps += np.uint64(1)

        totals[:] = np.inf
        totals[0] = 0
        for step in range(steps):
            _advance(
                state_bits, totals, (costs[step, 0], costs[step, 1], costs[step, 2], costs[step, 3]), decisions, step
            )

        state = np.uint8(totals.argmin())
        for back in range(np.int64(steps) - 1, -1, -1):
            at = np.uint64(back)
            way = np.uint8((decisions[at, np.uint8(state >> 3)] >> (state & 7)) & 1)
            taken = arrivals[state, way, 1]
            state = arrivals[state, way, 0]
            symbols[sample, places[at]] = offers[at, taken]
            grids[sample, places[at]] = taken >> 1


def search(
    values: np.ndarray, tables: np.ndarray, weights: np.ndarray, cells: np.ndarray, states: int, stretch: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run :func:`torch_gibq.search.trellis.trellis_search` on arrays. Each stretch may go to another thread."""
    samples, size = values.shape
    shapes = ((1, size), (samples, size))
    if tables.shape not in shapes or weights.shape not in (*shapes, (1, 1)):
        raise ValueError(f"tables {tables.shape} and weights {weights.shape} do not suit values {values.shape}.")
    if cells.shape[1:] != (2, 2 * PRICED_SYMBOLS + 1, 2) or (tables.size and tables.max() >= len(cells)):
        raise ValueError(f"a value asks for table {tables.max()}, but the costs have shape {cells.shape}.")
    symbols = np.zeros(values.shape, np.float32)
    grids = np.zeros(values.shape, np.int8)
    if not values.size:
        return symbols, grids
    stretch = max(1, min(stretch, size))
    kinds = ((values, np.float32), (tables, np.int32), (weights, np.float32), (cells.reshape(-1), np.float32))
    arrays = [np.ascontiguousarray(array, kind) for array, kind in kinds]
    trellis = (*trellis_arrays(states), stretch)

    def work(start: int, stop: int) -> None:
        search_stretches(*arrays, *trellis, start, stop, symbols, grids)

    run_in_threads(work, samples * -(-size // stretch), grain=_VALUES_PER_THREAD // stretch)
    return symbols, grids
