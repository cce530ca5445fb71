"""The code for packets that may not exceed a length."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_gibq._arrays import Array, as_numpy, cast, detached, expand, from_numpy, is_numpy, look_up, namespace
from torch_gibq.coding.capped_search import MOST_BYTES_PER_SYMBOL, CappedSearch
from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.grid_coder import Coded
from torch_gibq.coding.levels import (
    DISTANCE_TABLE,
    EMPTY_LEVEL,
    GAIN_TABLE,
    HIGHEST_LEVEL,
    OPENING_SYMBOLS,
    STEP_FACTORS,
    Opening,
    opening_fields,
)
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.range_coder import ContextMachine, Decoder, Encoder
from torch_gibq.coding.request import Request
from torch_gibq.coding.scales import tables_for_ranks
from torch_gibq.errors import PacketError

from .fixed import FixedCode


@dataclass(frozen=True)
class CappedCode(FixedCode):
    """Each packet multiplies all steps by the zoom that makes it fit, and opens with two numbers that say so.

    An empty payload always fits, and stands for the means.
    """

    room: int
    """The most bytes of a payload, unless the request says otherwise."""
    searcher: CappedSearch

    @classmethod
    def of(cls, code: FixedCode, room: int) -> "CappedCode":
        """Build it from a code whose bank has the tables for a packet's opening."""
        searcher = CappedSearch(code.coder, code.spread)
        return cls(code.coder, code.mean, code.sent, code.step, code.deviation, code.tables, None, room, searcher)

    def with_model(self, model: EntropyModel) -> "CappedCode":
        return self.of(super().with_model(model), self.room)

    @property
    def num_symbols(self) -> int:
        """Two more tell of the packet: the shift of its ranks, and its level."""
        return self.mean.shape[0] + OPENING_SYMBOLS

    def prior(self, request: Request, earlier: Sequence[Coded]) -> Prior:
        """Without an opening in the request, it is the fixed prior, from which both ends start."""
        fixed = super().prior(request, earlier)
        return fixed if request.opening is None else self._opened(fixed, request.opening)

    def search(self, values: Array, request: Request) -> list[Coded]:
        """The opening and the symbols depend on each other, so one compiled loop looks for both."""
        [chosen] = self.split(values, request)
        fixed = self.prior(request, [])
        steps = fixed.in_steps(chosen)
        room = [self.room] if request.room is None else request.room
        symbols, states, fields = self._choose(steps, fixed.used, room)
        return [Coded(self._opened(fixed, _as_opening(fields)), symbols, states, chosen, steps)]

    def check(self, passes: Sequence[Coded]) -> None:
        """The steps grow with the values, so none is too large."""

    def write(self, passes: Sequence[Coded]) -> list[bytes]:
        [coded] = passes
        gain, distance, length = (as_numpy(numbers).ravel() for numbers in coded.prior.choice[:3])
        encoder = Encoder(len(length), length)
        encoder.write(np.stack([gain, distance], 1), *self._opening_tables())
        self.coder.write(encoder, coded)
        return encoder.finish()

    def read(self, payloads: Sequence[bytes], request: Request) -> list[Coded]:
        """A link may have padded the payloads with zeros."""
        fixed = self.prior(request, [])
        decoder = Decoder([payload.rstrip(b"\0") for payload in payloads], has_exact_lengths=True)
        symbols, _ = decoder.read(*self._opening_tables())
        ranks = self.searcher.ranks(request.positions, None if fixed.used is None else as_numpy(fixed.used))
        fields = opening_fields(symbols, decoder.lengths, self.searcher.usual_levels(ranks, decoder.lengths))
        _check_opening(Opening(*fields[:, :, 0, 0]), fixed)
        return [self.coder.read(decoder, self._opened(fixed, _as_opening(from_numpy(fields, self.mean))))]

    def bits(self, passes: Sequence[Coded]) -> Array:
        return 8 * cast(passes[0].prior.choice.length[:, 0, 0], "float32")

    def symbols(self, passes: Sequence[Coded]) -> Array:
        prior = passes[0].prior
        xp = namespace(self.mean)
        of_packet = cast(xp.concatenate([prior.choice.rank_shift, prior.choice.level], -1), "float32")
        of_packet = expand(of_packet, (*prior.shape[:2], OPENING_SYMBOLS))
        return xp.concatenate([super().symbols(passes), of_packet], -1)

    def from_symbols(self, symbols: Array, request: Request) -> Coded:
        of_packet = cast(symbols[:, :1, -OPENING_SYMBOLS:], "int64")
        opening = Opening(None, None, None, level=of_packet[..., 1:], rank_shift=of_packet[..., :1])
        return super().from_symbols(symbols, request._replace(opening=opening))

    def _choose(self, steps: Array, used: Array | None, room: Any) -> tuple[Array, Array, Array]:
        if is_numpy(steps):
            return self.searcher.choose(steps, used, np.asarray(room))
        from torch_gibq.coding.capped_tensors import choose

        return choose(self.searcher, detached(steps), used, room)

    def _opened(self, fixed: Prior, opening: Opening) -> Prior:
        ranks = from_numpy(self.searcher.feature_ranks, self.mean) + cast(opening.rank_shift, "int32")
        level = opening.level.clip(-HIGHEST_LEVEL, EMPTY_LEVEL)
        zoom = look_up(from_numpy(STEP_FACTORS, self.mean), level + HIGHEST_LEVEL)
        return fixed._replace(tables=tables_for_ranks(ranks), zoom=zoom, choice=opening)

    def _opening_tables(self) -> tuple[np.ndarray, np.ndarray, ContextMachine]:
        model = self.coder.model
        return model.contexts * np.array([[GAIN_TABLE, DISTANCE_TABLE]]), model.cdf_rows(), ContextMachine()


def _as_opening(fields: Array) -> Opening:
    return Opening(*[fields[index] for index in range(len(Opening._fields))])


def _check_opening(opening: Opening, prior: Prior) -> None:
    longest = MOST_BYTES_PER_SYMBOL * (OPENING_SYMBOLS + prior.shape[1] * prior.shape[2])
    has_wrong_level = (abs(opening.level) > HIGHEST_LEVEL) & (opening.length > 0)
    is_wrong = has_wrong_level | (opening.length > longest)
    if is_wrong.any():
        index = is_wrong.argmax()
        raise PacketError(f"packet {index} ({opening.length[index]} bytes) has no valid step or length")
