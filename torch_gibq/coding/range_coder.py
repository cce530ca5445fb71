"""A range coder for short packets: a whole batch in one call, each packet ending on its shortest byte string.

A packet may be coded in several passes, whose tables depend on the symbols before. The pauses cost nothing: the bytes
are those of one pass over all the symbols.
"""

import functools
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torch_gibq._arrays import largest_magnitude
from torch_gibq._compiled import run_in_threads
from torch_gibq.errors import PacketError

from .tokens import MAGNITUDE_BITS

ENDING_BITS = 2.6
"""The mean cost of ending a packet on a byte is 4 - 1 / ln 2, as a shorter string sometimes decodes too."""
MAX_BYTES_PER_SYMBOL = 7
SKIPPED = -1
"""The row of a symbol that is not sent."""
_SYMBOLS_PER_THREAD = 30_000


class ContextMachine(NamedTuple):
    """Lets earlier symbols choose the row of a table, as lattices and trellises need.

    A symbol's row is raised by ``state_context[state]``, and its parity then leads to ``next_state[state][parity]``.
    The machine starts each pass in state 0, and returns there after each ``stretch`` symbols, skipped ones included.
    """

    next_state: tuple[tuple[int, int], ...] = ((0, 0),)
    state_context: tuple[int, ...] = (0,)
    stretch: int = 1 << 30

    @functools.lru_cache(maxsize=64)  # noqa: B019 (machines are small values)
    def arrays(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the transitions, the contexts and the stretch, as the loops take them."""
        next_state = np.array(self.next_state, np.uint32)
        state_context = np.array(self.state_context, np.uint32)
        if next_state.shape != (len(state_context), 2) or next_state.max() >= len(next_state):
            raise ValueError("the context machine leads to a state that it does not have.")
        return next_state, state_context, max(1, self.stretch)


class Encoder:
    """Takes the symbols of a batch pass by pass, and gives one payload for each sample.

    Args:
        exact_lengths: The length of each payload, which then does not end on a zero byte. By default the shortest.
    """

    def __init__(self, samples: int, exact_lengths: np.ndarray | None = None) -> None:
        if exact_lengths is not None and (exact_lengths.shape != (samples,) or (exact_lengths < 0).any()):
            raise ValueError(f"expected a length for each of {samples} samples.")
        self._samples = samples
        self._exact_lengths = exact_lengths
        self._passes: list[tuple[np.ndarray, _Tables]] = []

    def write(self, symbols: np.ndarray, rows: np.ndarray, cdf: np.ndarray, machine: ContextMachine) -> None:
        """Add a pass. Its arrays must stay as they are until :meth:`finish`.

        Args:
            symbols: Integers, which may be held as floats, (samples, values).
            rows: The row of ``cdf`` for each symbol, with a first dimension of one if all samples share them.
            cdf: Valid tables, (rows, width + 1).
        """
        tables = _Tables(rows, cdf, machine, self._samples)
        if symbols.shape != (self._samples, tables.size):
            raise ValueError(f"got symbols of shape {symbols.shape} for {self._samples} samples of {tables.size}.")
        if not largest_magnitude(symbols) < 1 << MAGNITUDE_BITS:
            raise ValueError(f"symbols must be finite and smaller than 2 ** {MAGNITUDE_BITS}.")
        self._passes.append((np.ascontiguousarray(symbols, np.float32), tables))

    def finish(self) -> list[bytes]:
        """Code all passes, and return the payloads."""
        from . import range_kernels

        is_exact = self._exact_lengths is not None
        lengths = np.full(self._samples, -1) if self._exact_lengths is None else self._exact_lengths.astype(np.int64)
        size = sum(tables.size for _, tables in self._passes)
        longest = max(size * MAX_BYTES_PER_SYMBOL + 1, lengths.max(initial=0))
        payloads = [b""] * self._samples

        def work(start: int, stop: int) -> None:
            output = np.empty((stop - start, longest), np.uint8)
            coders = range_kernels.new_coders(stop - start, is_exact)
            for symbols, tables in self._passes:
                range_kernels.encode(symbols[start:stop], *tables.for_samples(start, stop), coders, output)
            edges = np.zeros(stop - start + 1, np.int64)
            if not range_kernels.finish_all(coders, lengths[start:stop], output, edges):
                raise ValueError("the symbols do not fit the length of their payload.")
            joined = output.ravel()[: edges[-1]].tobytes()
            payloads[start:stop] = [joined[begin:end] for begin, end in pairwise(edges.tolist())]

        run_in_threads(work, self._samples, grain=_SYMBOLS_PER_THREAD // max(1, size))
        return payloads


class Decoder:
    """Undoes :class:`Encoder`, pass by pass.

    Its calls raise :class:`PacketError` if the encoder cannot have written one of the payloads. Damage often goes
    unseen, and then gives other symbols of bounded size.
    """

    def __init__(self, payloads: Sequence[bytes], has_exact_lengths: bool = False) -> None:
        from . import range_kernels

        self.lengths = np.fromiter(map(len, payloads), np.int64, len(payloads))
        self._payloads = payloads
        self._coders = range_kernels.new_coders(len(payloads), has_exact_lengths)
        self._reach = range_kernels.WINDOW_BYTES
        """How many bytes of a payload the passes so far can have read."""

    def read(self, rows: np.ndarray, cdf: np.ndarray, machine: ContextMachine) -> tuple[np.ndarray, np.ndarray]:
        """Return the next pass's symbols as float32, and whether the machine raised the row of each."""
        from . import range_kernels

        samples = len(self._payloads)
        tables = _Tables(rows, cdf, machine, samples)
        self._reach += tables.size * MAX_BYTES_PER_SYMBOL
        data, edges = self._joined()
        symbols = np.zeros((samples, tables.size), np.float32)
        states = np.zeros((samples, tables.size), np.int8)
        is_intact = np.empty(samples, np.bool_)

        def work(start: int, stop: int) -> None:
            results = (result[start:stop] for result in (self._coders, symbols, states, is_intact))
            range_kernels.decode(data, edges[start : stop + 1], *tables.for_samples(start, stop), *results)

        run_in_threads(work, samples, grain=_SYMBOLS_PER_THREAD // max(1, tables.size))
        self._refuse_unless(is_intact)
        return symbols, states

    def finish(self) -> None:
        """Check that each payload is the shortest string for its symbols. Those of an exact length need not be."""
        from . import range_kernels

        data, edges = self._joined()
        self._refuse_unless(range_kernels.end_in_time(data, edges, self._coders))

    def _joined(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the payloads back to back, and their edges. An overlong one is not copied whole."""
        payloads = self._payloads
        if self.lengths.max(initial=0) > self._reach:
            payloads = [payload[: self._reach] for payload in payloads]
        edges = np.zeros(len(payloads) + 1, np.int64)
        np.minimum(self.lengths, self._reach).cumsum(out=edges[1:])
        return np.frombuffer(b"".join(payloads), np.uint8), edges

    def _refuse_unless(self, is_intact: np.ndarray) -> None:
        if not is_intact.all():
            index = is_intact.argmin()
            raise PacketError(f"packet {index} ({self.lengths[index]} bytes) is not a range code for these tables")


class _Tables:
    """The tables of one pass. The loops check no index, so what could take them outside an array is refused here."""

    def __init__(self, rows: np.ndarray, cdf: np.ndarray, machine: ContextMachine, samples: int) -> None:
        if rows.ndim != 2 or len(rows) not in (1, samples):
            raise ValueError(f"expected table rows for {samples} samples, but got {rows.shape}.")
        self.size = rows.shape[1]
        self._rows = np.ascontiguousarray(rows, np.int32)
        self._model = (np.ascontiguousarray(cdf, np.int32), *machine.arrays())
        highest = int(self._rows.max(initial=SKIPPED))
        if highest >= 0 and highest + max(machine.state_context) >= len(cdf):
            raise ValueError(f"a symbol asks for row {highest} of {len(cdf)} coding tables.")

    def for_samples(self, start: int, stop: int) -> tuple[object, ...]:
        rows = self._rows if len(self._rows) == 1 else self._rows[start:stop]
        return rows, *self._model
