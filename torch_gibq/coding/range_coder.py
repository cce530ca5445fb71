"""A range coder for short packets: a whole batch in one call, each packet ending on its shortest byte string."""

import functools
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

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
    The machine returns to state 0 after each ``stretch`` symbols, skipped ones included. The first stretch
    begins after the ``opening`` symbols.
    """

    next_state: tuple[tuple[int, int], ...] = ((0, 0),)
    state_context: tuple[int, ...] = (0,)
    stretch: int = 1 << 30
    opening: int = 0

    @functools.lru_cache(maxsize=64)  # noqa: B019 (machines are small values)
    def arrays(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the transitions, the contexts and the stretch, as the loops take them."""
        next_state, state_context = np.array(self.next_state, np.uint32), np.array(self.state_context, np.uint32)
        if next_state.shape != (len(state_context), 2) or next_state.max() >= len(next_state):
            raise ValueError("the context machine leads to a state that it does not have.")
        return next_state, state_context, max(1, self.stretch)


def encode(
    symbols: np.ndarray, rows: np.ndarray, cdf: np.ndarray, machine: ContextMachine, lengths: np.ndarray | None = None
) -> list[bytes]:
    """Code ``symbols``, integers held as floats (samples, values), into one payload for each sample.

    Args:
        rows: The row of ``cdf`` for each symbol, with a first dimension of one if all samples share them.
        cdf: Valid tables, (rows, width + 1).
        lengths: The exact length of each payload, which then does not end on a zero byte. By default the shortest.
    """
    from . import range_kernels

    samples, size = symbols.shape
    rows, model = _checked(rows, samples, size, cdf, machine)
    symbols = np.ascontiguousarray(symbols, np.float32)
    if symbols.size and not max(symbols.max(), -symbols.min()) < 1 << MAGNITUDE_BITS:
        raise ValueError(f"symbols must be finite and smaller than 2 ** {MAGNITUDE_BITS}.")
    payloads, exact = [b""] * samples, np.zeros(0, np.int64) if lengths is None else lengths.astype(np.int64)
    if lengths is not None and (exact.shape != (samples,) or (exact < 0).any()):
        raise ValueError(f"expected a length for each of {samples} samples.")

    def work(start: int, stop: int) -> None:
        output = np.empty((stop - start) * (size * MAX_BYTES_PER_SYMBOL + 1) + exact[start:stop].sum(), np.uint8)
        ends = np.zeros(stop - start + 1, np.int64)
        range_kernels.encode(
            symbols[start:stop], _share(rows, start, stop), *model, exact[start:stop], output, ends[1:]
        )
        if ends.min() < 0:
            raise ValueError("the symbols do not fit the length of their payload.")
        joined = output[: ends[-1]].tobytes()
        payloads[start:stop] = [joined[begin:end] for begin, end in pairwise(ends.tolist())]

    run_in_threads(work, samples, grain=_SYMBOLS_PER_THREAD // max(1, size))
    return payloads


def decode(
    payloads: Sequence[bytes], rows: np.ndarray, cdf: np.ndarray, machine: ContextMachine, is_exact: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Undo :func:`encode`. Returns the symbols as floats, and whether the machine raised the row of each.

    Raises:
        PacketError: If the encoder cannot have written one of the payloads. Damage often goes unseen, and
            then gives other symbols of bounded size.
    """
    from . import range_kernels

    samples, size = len(payloads), rows.shape[1]
    rows, model = _checked(rows, samples, size, cdf, machine)
    lengths = np.fromiter(map(len, payloads), np.int64, samples)
    _refuse_unless(is_exact | (lengths <= size * MAX_BYTES_PER_SYMBOL + 1), payloads)

    data = np.frombuffer(b"".join(payloads), np.uint8)
    edges = np.concatenate([[0], lengths.cumsum()])
    symbols, states = np.zeros((samples, size), np.float32), np.zeros((samples, size), np.int8)
    intact = np.empty(samples, np.bool_)

    def work(start: int, stop: int) -> None:
        results = (symbols[start:stop], states[start:stop], intact[start:stop])
        range_kernels.decode(data, edges[start : stop + 1], _share(rows, start, stop), *model, is_exact, *results)

    run_in_threads(work, samples, grain=_SYMBOLS_PER_THREAD // max(1, size))
    _refuse_unless(intact, payloads)
    return symbols, states


def _checked(
    rows: np.ndarray, samples: int, size: int, cdf: np.ndarray, machine: ContextMachine
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray, int, int]]:
    """The loops check no index, so whatever could take them outside their arrays is refused here."""
    rows = np.ascontiguousarray(rows, np.int32)
    next_state, state_context, stretch = machine.arrays()
    if rows.shape not in ((1, size), (samples, size)):
        raise ValueError(f"expected table rows for {samples} samples of {size} values, but got {rows.shape}.")
    if rows.size and rows.max() >= 0 and int(rows.max()) + int(state_context.max()) >= len(cdf):
        raise ValueError(f"a symbol asks for row {rows.max()} of {len(cdf)} coding tables.")
    return rows, (np.ascontiguousarray(cdf, np.int32), next_state, state_context, stretch, machine.opening)


def _share(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return rows if len(rows) == 1 else rows[start:stop]


def _refuse_unless(intact: np.ndarray, payloads: Sequence[bytes]) -> None:
    if not intact.all():
        index = int(intact.argmin())
        raise PacketError(f"packet {index} ({len(payloads[index])} bytes) is not a range code for these tables")
