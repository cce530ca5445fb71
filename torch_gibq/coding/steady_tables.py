"""Picks tables from scales that the two ends compute with different rounding errors.

One scale on the other side of a boundary between two tables would derail the range decoder. So the span of each table
is cut into ``cells``, and the values into chunks of one fewer. In each chunk, some cell edge then has no scale within
half a cell of it, modulo the span. The sender moves the chunk's boundaries to the first such edge, and sends that
*shift*. It costs about two bits a chunk.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .entropy_model import look_up
from .scales import SCALE_EDGES, SCALES

LEAST_TOLERANCE, MOST_TOLERANCE = 1e-5, 1e-2
_SPANS_PER_OCTAVE = 6
_LOWEST, _HIGHEST = (round(_SPANS_PER_OCTAVE * math.log2(scale)) for scale in (SCALES[0], SCALES[-1]))
_TABLE_OF_SPAN = np.searchsorted(SCALE_EDGES, np.exp2(np.arange(_LOWEST, _HIGHEST + 1) / _SPANS_PER_OCTAVE)).tolist()
_SAFE_SHARE = 0.8
"""The rest of the half cell is left for the rounding of the logarithm."""


def cells_for(tolerance: float) -> int:
    """Return the most cells with which scales may differ by a relative ``tolerance``."""
    return int(_SAFE_SHARE * math.log(2) / (2 * _SPANS_PER_OCTAVE * tolerance))


def count_chunks(values: int, cells: int) -> int:
    return -(-values // (cells - 1))


def places_of(spread: Tensor, cells: int) -> Tensor:
    """Return where deviations in steps, (samples, values), lie among the cells, as (samples, chunks, cells - 1)."""
    spans = _SPANS_PER_OCTAVE * spread.nan_to_num(0).clamp(SCALES[0], SCALES[-1]).log2() + (0.5 - _LOWEST)
    padded = pad(spans * cells, (0, -spread.shape[1] % (cells - 1)), value=cells / 2)
    return padded.unflatten(1, (-1, cells - 1))


def safe_shifts(places: Tensor) -> Tensor:
    """Return the shift of each chunk, (samples, chunks)."""
    cells = places.shape[2] + 1
    taken = places.new_zeros(*places.shape[:2], cells, dtype=torch.uint8)
    return taken.scatter(2, (places.round().int() % cells).long(), 1).argmin(2)


def shifted_tables(places: Tensor, shifts: Tensor, values: int) -> Tensor:
    """Return the table of each value, (samples, values)."""
    spans = (places.int() - shifts.int()[..., None]).clamp(min=0) // (places.shape[2] + 1)
    tables = torch.tensor(_TABLE_OF_SPAN, dtype=torch.int32, device=places.device)
    return look_up(tables, spans.flatten(1)[:, :values])
