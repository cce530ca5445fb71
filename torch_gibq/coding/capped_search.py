"""Finds, for each sample, the level and the symbols that fill a payload of a given length with the least error.

It tries a few levels, and between them varies the search's weight on errors, which the receiver need not know.
"""

import math
import weakref

import numpy as np

from torch_gibq._arrays import Array, as_numpy, flatten, largest_magnitude
from torch_gibq._compiled import run_in_threads
from torch_gibq.search.grid_kinds import D4
from torch_gibq.search.trellis_codes import STATE_COUNTS, trellis_arrays

from .grid_coder import GridCoder
from .grids import Grid, PricedGrid, kind_of
from .levels import DISTANCE_TABLE, OPENING_SYMBOLS, UNSENT_RANK, opening_fields
from .scales import SCALES, TABLE_OF_RANK, ranks_of
from .tokens import PRECISION_BITS, token_cells

MOST_BYTES_PER_SYMBOL = 2
_VALUES_PER_THREAD = 3000
_LARGEST_VALUE = 2.0**52
_WIDEST_SPREAD = 2.0**30
"""With this and the largest value, the first guess stays finite for any checkpoint."""
_SLOPE_REACH = 6

SEARCHES: "weakref.WeakValueDictionary[int, CappedSearch]" = weakref.WeakValueDictionary()
"""Each search by its key, since a graph of ``torch.compile`` can hold only tensors and numbers."""


def check_grid(grid: Grid) -> int:
    """Return the kind of a grid that the compiled loop can search, or raise ``ValueError``."""
    kind = kind_of(grid, "a cap")
    if kind != D4 and not isinstance(grid, PricedGrid):
        raise ValueError(f"a cap cannot use the grid {type(grid).__name__}, which knows no prices. Use PricedGrid.")
    return kind


class CappedSearch:
    """Holds a coder's tables as the compiled loops take them. ``spread`` is that of each feature at level 0."""

    def __init__(self, coder: GridCoder, spread: Array) -> None:
        grid = coder.grid
        model = coder.model
        kind = check_grid(grid)
        if not len(model.cdf) == len(model.centroids) == DISTANCE_TABLE + 1:
            raise ValueError(f"a capped code needs {DISTANCE_TABLE + 1} tables, but has {len(model.cdf)}.")
        spread = as_numpy(spread)
        self.feature_ranks = ranks_of(spread / grid.period(spread))
        self._expected_bits = _expected_bits(as_numpy(model.cdf))
        costs = np.zeros(0, np.float32) if coder.search_costs is None else as_numpy(coder.search_costs).ravel()
        self._tables = (
            1 / spread.clip(1 / _WIDEST_SPREAD, _WIDEST_SPREAD),
            model.cdf_rows(),
            as_numpy(model.token_bits).reshape(-1, model.token_bits.shape[-1]),
            np.ascontiguousarray(as_numpy(model.centroids)),
            _live_shares(self._expected_bits),
        )
        trellis = trellis_arrays(getattr(grid, "states", STATE_COUNTS[0]))
        self._grid = (kind, costs, *trellis, max(1, grid.machine(len(spread)).stretch))
        self.key = id(self)
        SEARCHES[self.key] = self

    def choose(
        self, steps: np.ndarray, used: np.ndarray | None, room: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the symbols, their states, and the stacked fields of the packets' ``Opening``.

        Args:
            steps: float32 (samples, positions, features), in the steps of level 0. Those not used must be zero.
            used: Which of them are sent; by default all.
            room: The most bytes of a payload, (1 or samples,).
        """
        from . import capped_kernels

        samples = len(steps)
        size = math.prod(steps.shape[1:])
        num_sent = size if used is None else used.sum((1, 2))
        lengths = np.empty(samples, np.int64)
        lengths[:] = np.minimum(room, MOST_BYTES_PER_SYMBOL * (OPENING_SYMBOLS + num_sent))
        ranks = self.ranks(steps.shape[1], used)
        usual = self.usual_levels(ranks, lengths)
        values = np.ascontiguousarray(flatten(steps))
        if not largest_magnitude(values) <= _LARGEST_VALUE:
            values = np.nan_to_num(values).clip(-_LARGEST_VALUE, _LARGEST_VALUE)

        symbols = np.zeros((samples, size), np.float32)
        states = np.zeros((samples, size), np.int8)
        openings = np.zeros((samples, OPENING_SYMBOLS), np.int64)
        is_sent = np.zeros(samples, np.bool_)

        def work(start: int, stop: int) -> None:
            own_ranks = ranks[start:stop] if len(ranks) > 1 else ranks
            given = (values[start:stop], own_ranks, lengths[start:stop], usual[start:stop])
            results = (result[start:stop] for result in (symbols, states, openings, is_sent))
            capped_kernels.code_within(*given, *self._tables, *self._grid, *results)

        if samples and size:
            run_in_threads(work, samples, grain=_VALUES_PER_THREAD // size)
        fields = opening_fields(openings, lengths * is_sent, usual)
        return symbols.reshape(steps.shape), states.reshape(steps.shape), fields

    def ranks(self, positions: int, used: np.ndarray | None) -> np.ndarray:
        """Return the rank of each value at level 0, (1 or samples, values)."""
        ranks = np.tile(self.feature_ranks, (1, positions))
        return ranks if used is None else np.where(flatten(used), ranks, np.int32(UNSENT_RANK))

    def usual_levels(self, ranks: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return the finest level at which usual values fit each length."""
        from . import capped_kernels

        levels = np.empty(len(lengths), np.int64)
        capped_kernels.usual_levels(ranks, lengths, self._expected_bits, levels)
        return levels


def _expected_bits(cdf: np.ndarray) -> np.ndarray:
    """Return the entropy at each rank, in 1/256 of a bit."""
    probabilities = np.diff(cdf[: len(SCALES)]) / (1 << PRECISION_BITS)
    raw_bits = np.log2(token_cells(probabilities.shape[-1])[1])
    by_context = (probabilities * (raw_bits - np.log2(probabilities))).sum(-1)
    # Where a value is mostly zero, the first context is the usual one.
    first = by_context[:, 0]
    entropy = first + (by_context[:, -1] - first) * first.clip(0, 1) / 2
    entropy = np.maximum.accumulate(entropy - entropy[0])
    centres = ranks_of(np.array(SCALES))
    ranks = np.arange(len(TABLE_OF_RANK)) + centres[0]
    return np.rint(256 * np.interp(ranks, centres, entropy)).astype(np.int64)


def _live_shares(expected_bits: np.ndarray) -> np.ndarray:
    """Return, for each rank, the bits that a value gains when the steps are halved. That is at most one."""
    bits = np.pad(expected_bits, _SLOPE_REACH, "edge") / 256
    half_octave = 2 * _SLOPE_REACH
    return (2 * (bits[half_octave:] - bits[:-half_octave])).clip(0, 1).astype(np.float32)
