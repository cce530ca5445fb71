"""The compiled search of every kind of grid, which the search under a cap calls many times for each packet."""

from typing import Any

import numpy as np

from torch_gibq._compiled import kernel

from .grid_kinds import D4, INTEGERS, TRELLIS
from .trellis_codes import PRICED_SYMBOLS
from .trellis_kernels import search_stretches


@kernel(inline="always")
def point_of(kind: int, symbol: Any, state: int, feature: int) -> Any:
    """Return the multiple of the step that a symbol stands for."""
    if kind == TRELLIS:
        return 2 * symbol - state * (np.float32(symbol > 0) - np.float32(symbol < 0))
    return 2 * symbol + state if kind == D4 and feature & 3 == 3 else symbol


@kernel()
def _round_cheaply(
    values: np.ndarray, tables: np.ndarray, weight: float, cells: np.ndarray, symbols: np.ndarray
) -> None:
    """Take the integer on either side of each value, whichever has the less error plus price."""
    for place in range(len(values)):
        value = values[place]
        lower = np.floor(value)
        cell_of_zero = max(tables[place], 0) * (2 * PRICED_SYMBOLS + 1) + PRICED_SYMBOLS
        below = np.uint64(2 * (cell_of_zero + min(max(int(lower), -PRICED_SYMBOLS), PRICED_SYMBOLS)))
        above = np.uint64(2 * (cell_of_zero + min(max(int(lower) + 1, -PRICED_SYMBOLS), PRICED_SYMBOLS)))
        error_below = value - lower - cells[below]
        error_above = value - (lower + np.float32(1)) - cells[above]
        cost_below = weight * (error_below * error_below) + cells[below + np.uint64(1)]
        cost_above = weight * (error_above * error_above) + cells[above + np.uint64(1)]
        symbols[place] = (lower + np.float32(cost_above < cost_below)) * np.float32(tables[place] >= 0)


@kernel()
def _round_to_d4(values: np.ndarray, scale: float, features: int, symbols: np.ndarray, states: np.ndarray) -> None:
    for place in range(len(values)):
        symbols[place] = np.rint(scale * values[place])
        states[place] = 0
    for position in range(0, len(values), features):
        for block in range(position, position + features - 3, 4):
            total = 0
            worst = block
            farthest = np.float32(-1)
            for place in range(block, block + 4):
                distance = abs(scale * values[place] - symbols[place])
                total += int(symbols[place])
                worst = place if distance > farthest else worst
                farthest = max(distance, farthest)
            symbols[worst] += (total & 1) * (1 - 2 * (scale * values[worst] < symbols[worst]))
            last = np.int64(symbols[block + 3])
            symbols[block + 3] = last >> 1
            states[block + 3] = last & 1


@kernel()
def search_packet(
    kind: int,
    values: np.ndarray,
    tables: np.ndarray,
    weight: np.ndarray,
    cells: np.ndarray,
    arrivals: np.ndarray,
    state_bits: tuple[int, ...],
    stretch: int,
    symbols: np.ndarray,
    states: np.ndarray,
) -> None:
    """Choose the symbols of one packet. All arrays are (1, values), but ``weight``, which is (1, 1).

    A smaller weight on the error saves bits. D4 knows no prices, so it draws the values towards zero instead.
    """
    if kind == INTEGERS:
        _round_cheaply(values[0], tables[0], weight[0, 0], cells, symbols[0])
    elif kind == D4:
        _round_to_d4(values[0], np.float32(min(weight[0, 0], 1) ** 0.25), stretch, symbols[0], states[0])
    else:
        stretches = (values.shape[1] + stretch - 1) // stretch
        search_stretches(values, tables, weight, cells, arrivals, state_bits, stretch, 0, stretches, symbols, states)
