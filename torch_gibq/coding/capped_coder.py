"""Quantizes and codes each sample into a payload of a given length, on arrays.

A payload opens with two numbers. Its *gain* says how wide its values are, which picks their tables. Its *level* says
how coarse its steps are. The level is sent as its distance from the one that usual values need for that length, so it
costs only a few bits. For that, a payload fills its length and never ends on a zero byte.

The sender tries a few levels, and between them varies the search's weight on errors, which needs no signalling. It
keeps the coding with the least error that fits. An empty payload always fits, and stands for all zeros.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_gibq._compiled import run_in_threads
from torch_gibq.errors import PacketError
from torch_gibq.search.grid_kinds import GridArrays

from . import range_coder
from .range_coder import ContextMachine
from .scales import (
    HIGHEST_LEVEL,
    LEVEL_TABLE,
    LEVELS_PER_GAIN,
    OPENING_SYMBOLS,
    SCALES,
    TABLE_OF_RANK,
    UNSENT_RANK,
    ranks_of,
)
from .tokens import PRECISION_BITS, token_cells, token_lengths

_VALUES_PER_THREAD = 3000
_MOST_BYTES_PER_VALUE = 2
_LARGEST_VALUE = 2.0**52


class Choice(NamedTuple):
    """What the sender chose for each sample."""

    symbols: np.ndarray
    """The opening symbols, and then one for each value."""
    states: np.ndarray
    values: np.ndarray
    """What the receiver will get, (samples, values)."""
    lengths: np.ndarray
    ranks: np.ndarray
    usual_levels: np.ndarray


def read_openings(symbols: np.ndarray, usual_levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, from the first symbols of each payload, what it adds to the ranks of its values, and its level."""
    gains, distances = symbols[:, :OPENING_SYMBOLS].T.astype(np.int64)
    return -usual_levels - distances, usual_levels + distances + LEVELS_PER_GAIN * gains


@dataclass(frozen=True, eq=False)
class CappedCoder:
    """Values are float32 (samples, positions, features), in the steps of level 0. ``used`` is bool of that shape."""

    grid: GridArrays
    machine: ContextMachine
    cdf: np.ndarray
    """Valid tables, (tables, contexts, width + 1)."""
    centroids: np.ndarray
    spread: np.ndarray
    """Each feature's deviation, in steps."""

    def __post_init__(self) -> None:
        if not len(self.cdf) == len(self.centroids) == LEVEL_TABLE + 1:
            raise ValueError(f"a capped code needs {LEVEL_TABLE + 1} tables, but has {len(self.cdf)}.")

    def choose(self, values: np.ndarray, used: np.ndarray | None, room: np.ndarray) -> Choice:
        """Quantize each sample so that it fits its ``room`` in bytes. Values that are not used must be zero."""
        from . import capped_kernels

        samples, size = len(values), values.shape[1] * values.shape[2]
        ranks = self._ranks(values.shape[1], used)
        useful = _MOST_BYTES_PER_VALUE * ((size if used is None else used.sum((1, 2))) + OPENING_SYMBOLS)
        lengths = np.broadcast_to(np.minimum(room, useful), samples).astype(np.int64)
        usual, is_sent = self._usual_levels(ranks, lengths), np.zeros(samples, np.bool_)
        flat = np.ascontiguousarray(values.reshape(samples, size), np.float32)
        if size and samples and not max(flat.max(), -flat.min()) <= _LARGEST_VALUE:
            flat = np.nan_to_num(flat).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        shape = (samples, OPENING_SYMBOLS + size)
        results = (np.zeros(shape, np.float32), np.zeros(shape, np.int8), np.zeros_like(flat), is_sent)

        def work(start: int, stop: int) -> None:
            own = (flat[start:stop], ranks[start:stop] if len(ranks) > 1 else ranks, lengths[start:stop])
            capped_kernels.code_within(*own, usual[start:stop], *self._model, *(part[start:stop] for part in results))

        if samples and size:
            run_in_threads(work, samples, grain=_VALUES_PER_THREAD // size)
        return Choice(*results[:3], lengths * is_sent, ranks, usual)

    def encode(self, choice: Choice) -> list[bytes]:
        rows = self.tables(choice.symbols, choice.ranks, choice.usual_levels)[1]
        return range_coder.encode(choice.symbols, rows, self._rows, self._machine, choice.lengths)

    def decode(self, payloads: Sequence[bytes], used: np.ndarray | None, positions: int) -> np.ndarray:
        """Return the values that payloads stand for, whether or not they were padded with zeros."""
        from . import capped_kernels

        payloads = [payload.rstrip(b"\0") for payload in payloads]
        lengths = np.fromiter(map(len, payloads), np.int64, len(payloads))
        ranks, coder = self._ranks(positions, used), (self._rows, self._machine, True)
        opening_rows = self.cdf.shape[1] * np.arange(len(SCALES), len(self.cdf))[None]
        openings, _ = range_coder.decode([payload[:24] for payload in payloads], opening_rows, *coder)
        tables, rows, levels = self.tables(openings, ranks, self._usual_levels(ranks, lengths))
        wrong = (abs(levels) > HIGHEST_LEVEL) & (lengths > 0)
        wrong |= lengths > _MOST_BYTES_PER_VALUE * rows.shape[1]
        if wrong.any():
            raise PacketError(f"packet {wrong.argmax()} ({lengths[wrong.argmax()]} bytes) has no valid step or length")
        tables[lengths == 0], rows[lengths == 0] = -1, -1
        symbols, states = range_coder.decode(payloads, rows, *coder)
        values, features = np.zeros(tables.shape, np.float32), len(self.spread)
        if values.size:
            levels = levels * (lengths > 0)
            capped_kernels.rebuild_all(
                self.grid.kind, features, symbols, states, tables, levels, self.centroids, values
            )
        return values.reshape(len(payloads), positions, features)

    def tables(
        self, openings: np.ndarray, ranks: np.ndarray, usual_levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the table of each value, the row of each symbol, and the level of each sample."""
        from . import capped_kernels

        shifts, levels = read_openings(openings, usual_levels)
        tables = np.empty((len(openings), ranks.shape[1]), np.int32)
        rows = np.empty((len(openings), OPENING_SYMBOLS + ranks.shape[1]), np.int32)
        capped_kernels.choose_all_tables(ranks, shifts, self.cdf.shape[1], tables, rows)
        return tables, rows, levels

    def _ranks(self, positions: int, used: np.ndarray | None) -> np.ndarray:
        ranks = np.tile(self.feature_ranks, (1, positions))
        return ranks if used is None else np.where(used.reshape(len(used), ranks.size), ranks, np.int32(UNSENT_RANK))

    def _usual_levels(self, ranks: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        from . import capped_kernels

        levels = np.empty(len(lengths), np.int64)
        capped_kernels.usual_levels(ranks, lengths, self._expected_bits, levels)
        return levels

    @property
    def _rows(self) -> np.ndarray:
        return self.cdf.reshape(-1, self.cdf.shape[-1])

    @property
    def _machine(self) -> ContextMachine:
        return self.machine._replace(opening=OPENING_SYMBOLS)

    @functools.cached_property
    def feature_ranks(self) -> np.ndarray:
        return ranks_of(self.spread / self.grid.periods(len(self.spread)))

    @functools.cached_property
    def _expected_bits(self) -> np.ndarray:
        """The entropy at each rank, in 1/256 of a bit. Where a value is mostly zero, the first context is usual."""
        probabilities = np.diff(self.cdf[: len(SCALES)]) / (1 << PRECISION_BITS)
        raw_bits = np.log2(token_cells(probabilities.shape[-1])[1])
        entropy = (probabilities * (raw_bits - np.log2(probabilities))).sum(-1)
        entropy = entropy[:, 0] + (entropy[:, -1] - entropy[:, 0]) * entropy[:, 0].clip(0, 1) / 2
        entropy = np.maximum.accumulate(entropy - entropy[0])
        centres = ranks_of(np.array(SCALES))
        return np.rint(256 * np.interp(np.arange(len(TABLE_OF_RANK)) + centres[0], centres, entropy)).astype(np.int64)

    @functools.cached_property
    def _model(self) -> tuple[object, ...]:
        """The arguments of the compiled loop that never change."""
        bits = np.pad(self._expected_bits, 6, "edge") / 256
        slopes = (2 * (bits[12:] - bits[:-12])).clip(0, 1).astype(np.float32)
        tables = (self._rows, token_lengths(self._rows), self.centroids, slopes)
        return ((1 / self.spread).astype(np.float32), *tables, *self.grid.arguments(), *self.machine.arrays())
