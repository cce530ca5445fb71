"""Ungerboeck's trellises.

Even states quantize on grid 0, the even multiples of the step, and odd states on grid 1, the odd multiples and
zero. The parity of the chosen symbol picks the next state, so the receiver follows the path from the symbols
alone. A *branch* is ``2 * grid + parity``.
"""

import functools

import numpy as np

from torch_gibq._arrays import Array, namespace

# These are the parity-check polynomials of his codes for amplitude modulation.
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
PRICED_SYMBOLS = 32
"""The search gives all symbols beyond this magnitude one code length, since lengths hardly change by then."""


def _next_states(states: int) -> tuple[tuple[int, int], ...]:
    on_grid, on_parity = _POLYNOMIALS[states]
    fed_back = [state ^ on_grid if state & 1 else state for state in range(states)]
    return tuple((state >> 1, (state ^ on_parity) >> 1) for state in fed_back)


def _arrivals(states: int) -> list[list[tuple[int, int]]]:
    arrivals: list[list[tuple[int, int]]] = [[] for _ in range(states)]
    for state, targets in enumerate(NEXT_STATES[states]):
        for parity, target in enumerate(targets):
            arrivals[target].append((state, 2 * (state & 1) + parity))
    return arrivals


NEXT_STATES = {states: _next_states(states) for states in STATE_COUNTS}
"""For each state, where an even and an odd symbol lead."""
ARRIVALS = {states: _arrivals(states) for states in STATE_COUNTS}
"""For each state, the (state, branch) of its two ways in."""


def trellis_points(symbols: Array, grids: Array | int) -> Array:
    """Return the multiple of the step that each symbol stands for on its grid."""
    return 2 * symbols - grids * namespace(symbols).sign(symbols)


@functools.cache
def trellis_arrays(states: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the arrivals, and a tuple whose length tells a compiled loop the size of the trellis."""
    return np.array(ARRIVALS[states], np.uint8), (0,) * (states.bit_length() - 1)
