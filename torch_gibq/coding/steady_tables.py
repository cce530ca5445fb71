"""Picks tables from scales that the two ends compute with different rounding errors.

One scale on the other side of a boundary between two tables would derail the range decoder. So the span of each table
is cut into ``cells``, and the values into chunks of one fewer. In each chunk, some cell edge then has no scale within
half a cell of it, modulo the span. The sender moves the chunk's boundaries to the first such edge, and sends that
*shift*. It costs about two bits a chunk.
"""

import math

import numpy as np

from torch_gibq._arrays import Array, cast, flatten, from_numpy, full, look_up, namespace, scatter

from .scales import HIGHEST_RANK, LOWEST_RANK, RANKS_PER_OCTAVE, SCALES, tables_for_ranks

LEAST_TOLERANCE = 1e-5
MOST_TOLERANCE = 1e-2
_SPANS_PER_OCTAVE = 6
_LOWEST_SPAN = round(_SPANS_PER_OCTAVE * math.log2(SCALES[0]))
_TABLE_OF_SPAN = tables_for_ranks(np.arange(LOWEST_RANK, HIGHEST_RANK, RANKS_PER_OCTAVE // _SPANS_PER_OCTAVE))
_SAFE_SHARE = 0.8
"""The rest of the half cell is left for the rounding of the logarithm."""


def cells_for(tolerance: float) -> int:
    """Return the most cells with which scales may differ by a relative ``tolerance``."""
    return int(_SAFE_SHARE * math.log(2) / (2 * _SPANS_PER_OCTAVE * tolerance))


def count_chunks(values: int, cells: int) -> int:
    return -(-values // (cells - 1))


def steady_tables(spread: Array, cells: int, shifts: Array | None = None) -> tuple[Array, Array]:
    """Return the table for each deviation in steps, and the shifts, (samples, chunks). Only a receiver passes those."""
    places = _places_of(flatten(spread), cells)
    if shifts is None:
        shifts = _safe_shifts(places)
    return _shifted_tables(places, shifts, math.prod(spread.shape[1:])).reshape(spread.shape), shifts


def _places_of(spread: Array, cells: int) -> Array:
    """Return where deviations in steps, (samples, values), lie among the cells, as (samples, chunks, cells - 1)."""
    xp = namespace(spread)
    samples, values = spread.shape
    octaves = xp.log2(xp.nan_to_num(spread).clip(SCALES[0], SCALES[-1]))
    spans = _SPANS_PER_OCTAVE * octaves + (0.5 - _LOWEST_SPAN)
    padding = full((samples, -values % (cells - 1)), cells / 2, spread)
    return xp.concatenate([spans * cells, padding], 1).reshape(samples, count_chunks(values, cells), cells - 1)


def _safe_shifts(places: Array) -> Array:
    """Return the shift of each chunk, (samples, chunks)."""
    cells = places.shape[2] + 1
    nearest_edges = cast(cast(places.round(), "int32") % cells, "int64")
    free = cast(full((cells,), 0, places), "uint8")
    return scatter(free, nearest_edges, full(places.shape, 1, free)).argmin(2)


def _shifted_tables(places: Array, shifts: Array, values: int) -> Array:
    """Return the table of each value, (samples, values)."""
    cells = places.shape[2] + 1
    spans = (cast(places, "int32") - cast(shifts, "int32")[..., None]).clip(min=0) // cells
    return look_up(from_numpy(_TABLE_OF_SPAN, spans), flatten(spans)[:, :values])
