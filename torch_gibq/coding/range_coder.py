"""A range coder for short packets: a whole batch in one call, each packet ending on its shortest byte string."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiled import run_in_threads
from ..errors import PacketError

ENDING_BITS = 2.6
"""Mean cost of ending a packet on a byte: 4 - 1 / ln 2, as a shorter string sometimes decodes too."""
MAX_BYTES_PER_SYMBOL = 7
SKIPPED = -1
"""The context of a symbol that is not sent."""
_SYMBOLS_PER_THREAD = 50_000


class ContextMachine(NamedTuple):
    """Lets earlier symbols of a position choose a symbol's table, as lattices and trellises need.

    Each position starts in state 0. A symbol's context is raised by ``state_context[state]``, and its parity
    then leads to ``next_state[state][parity]``.
    """

    next_state: tuple[tuple[int, int], ...] = ((0, 0),)
    state_context: tuple[int, ...] = (0,)


class CodingModel(NamedTuple):
    """All that both ends must share: valid tables, the table of each feature, and the machine."""

    cdf: Tensor
    table_index: Tensor
    machine: ContextMachine

    def arrays(self) -> tuple[np.ndarray, ...]:
        tables = (_array(self.cdf, torch.int32), _array(self.table_index, torch.int64))
        return (*tables, *(np.array(part, np.int64) for part in self.machine))


def encode(symbols: Tensor, contexts: Tensor, model: CodingModel) -> list[bytes]:
    """Code ``symbols`` of shape (samples, positions, features) into one packet per sample.

    ``contexts`` has the same shape, or a first dimension of one if all samples share it.
    """
    from . import range_kernels

    symbol_array, context_array = _array(symbols, torch.float32), _array(contexts, torch.int8)
    arrays = model.arrays()
    size = symbols.shape[1] * symbols.shape[2]
    packets = [b""] * len(symbols)

    def work(start: int, stop: int) -> None:
        output = np.empty((stop - start) * (size * MAX_BYTES_PER_SYMBOL + 1), np.uint8)
        ends = np.zeros(stop - start + 1, np.int64)
        own_contexts = _share(context_array, start, stop)
        range_kernels.encode(symbol_array[start:stop], own_contexts, *arrays, output, ends[1:])
        joined = output[: ends[-1]].tobytes()
        packets[start:stop] = [joined[begin:end] for begin, end in pairwise(ends.tolist())]

    run_in_threads(work, len(symbols), grain=_SYMBOLS_PER_THREAD // max(1, size))
    return packets


def decode(packets: Sequence[bytes], contexts: Tensor, model: CodingModel) -> tuple[Tensor, Tensor]:
    """Undo :func:`encode`. Returns the symbols as floats, and what the machine added to each one's context.

    Raises:
        PacketError: If the encoder cannot have written one of the packets. Damage often goes unseen, and
            then gives other symbols of bounded size.
    """
    from . import range_kernels

    context_array, arrays = _array(contexts, torch.int8), model.arrays()
    size = contexts.shape[1] * contexts.shape[2]
    lengths = np.fromiter(map(len, packets), np.int64, len(packets))
    _refuse_unless(lengths <= size * MAX_BYTES_PER_SYMBOL + 1, packets)

    data = np.frombuffer(b"".join(packets), np.uint8)
    edges = np.concatenate([[0], lengths.cumsum()])
    symbols = np.zeros((len(packets), *contexts.shape[1:]), np.float32)
    states = np.zeros(symbols.shape, np.int8)
    intact = np.empty(len(packets), np.bool_)

    def work(start: int, stop: int) -> None:
        results = (symbols[start:stop], states[start:stop], intact[start:stop])
        range_kernels.decode(data, edges[start : stop + 1], _share(context_array, start, stop), *arrays, *results)

    run_in_threads(work, len(packets), grain=_SYMBOLS_PER_THREAD // max(1, size))
    _refuse_unless(intact, packets)
    return torch.from_numpy(symbols), torch.from_numpy(states)


def _array(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    return tensor.to("cpu", dtype).contiguous().numpy()


def _share(contexts: np.ndarray, start: int, stop: int) -> np.ndarray:
    return contexts if len(contexts) == 1 else contexts[start:stop]


def _refuse_unless(intact: np.ndarray, packets: Sequence[bytes]) -> None:
    if not intact.all():
        index = int(intact.argmin())
        raise PacketError(f"packet {index} ({len(packets[index])} bytes) is not a range code for these tables")
