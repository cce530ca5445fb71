"""The base of the predictive codes. They give all channels one step, which a packet may change to fit a length."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torch_gibq._arrays import Array, as_numpy, cast, detached, expand, from_numpy, namespace, take
from torch_gibq.coding.grid_coder import Coded
from torch_gibq.coding.range_coder import ContextMachine, Decoder, Encoder
from torch_gibq.coding.rates import COARSEST, FINEST, LevelSearch
from torch_gibq.coding.request import Request
from torch_gibq.coding.tokens import MAX_STEPS, cumulative_frequencies, token_lengths, tokenize
from torch_gibq.errors import PacketError

from .entropy import EntropyCode

_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
_LEVEL_TOKENS = 178
"""Enough for ``COARSEST``, and the escape."""


def _level_table(chance_of_zero: float) -> np.ndarray:
    others = np.full(_LEVEL_TOKENS - 1, (1 - chance_of_zero) / (_LEVEL_TOKENS - 1))
    return cumulative_frequencies(np.array([[chance_of_zero, *others]]))


_LEVEL_TABLES = {False: _level_table(0.97), True: _level_table(0.02)}
"""A packet opens with its level, which is zero unless it had to fit a length."""


class Choice(NamedTuple):
    """What a batch was coded with."""

    request: Request
    levels: np.ndarray
    """The level that each packet opens with."""
    is_sent: np.ndarray | None = None
    """False for a sample that fits at no level, and so gets the empty packet. Only the sender knows."""
    frames: Any = None
    """What the sender of a causal code chose for each frame."""


@dataclass(frozen=True)
class ChannelCode(EntropyCode):
    """Codes float32 rows (samples, positions, features) as *channels*: the centred features, reordered or rotated.

    The prior of each pass has the batch's :class:`Choice`.
    """

    mean: Array
    axes: Array
    """The feature that each channel is, or a rotation (features, channels)."""
    deviation: Array
    """That of each channel."""
    octaves: Array
    """The usual scale of each channel in steps of level zero. With hints, it is the factor on those."""
    step: float
    """The step of level zero."""
    level: int
    """The level that meets the budget."""
    is_capped: bool = field(default=False, kw_only=True)

    @property
    def usual(self) -> Array:
        return cast(self.mean, "float32")

    def search(self, values: Array, request: Request) -> list[Coded]:
        if request.room is not None:
            return self._search_within(values, request)
        return self._search_at(values, Choice(request, np.zeros(request.samples, np.int64)))

    def bits(self, passes: Sequence[Coded]) -> Array:
        choice = passes[0].prior.choice
        tokens, raw_bits = tokenize(choice.levels.astype(np.float32))
        level_bits = token_lengths(_LEVEL_TABLES[self.is_capped])[0, tokens.astype(np.int64)] + raw_bits
        bits = self._bits_after_level(passes) + from_numpy(level_bits * _has_values(choice.request), self.mean)
        return bits if choice.is_sent is None else bits * from_numpy(choice.is_sent, bits)

    def to_channels(self, values: Array, request: Request) -> Array:
        """Return rows as float64 channels. Masked features read as their means."""
        centred = cast(values, "float64") - self.mean
        if request.mask is not None:
            centred = namespace(centred).where(request.mask, centred, 0.0)
        return centred @ self.axes if self.axes.ndim == 2 else take(centred, self.axes, 2)

    def to_features(self, channels: Array) -> Array:
        features = channels @ self.axes.T if self.axes.ndim == 2 else take(channels, self.axes.argsort(), 2)
        return cast((features + self.mean).clip(-_LARGEST_FLOAT32, _LARGEST_FLOAT32), "float32")

    def _search_at(self, values: Array, choice: Choice) -> list[Coded]:
        raise NotImplementedError

    def _bits_after_level(self, passes: Sequence[Coded]) -> Array:
        return super().bits(passes)

    def _open_encoder(self, choice: Choice) -> Encoder:
        encoder = Encoder(len(choice.levels))
        encoder.write(choice.levels[:, None], *self._level_arguments)
        return encoder

    def _open_decoder(self, payloads: Sequence[bytes], request: Request) -> tuple[Decoder, Choice]:
        decoder = Decoder([payload.rstrip(b"\0") for payload in payloads])  # A link may pad them.
        levels = decoder.read(*self._level_arguments)[0][:, 0].astype(np.int64)
        if not ((levels >= FINEST) & (levels <= COARSEST)).all():
            raise PacketError("a packet's step is out of range")
        return decoder, Choice(request, levels)

    def _search_within(self, values: Array, request: Request) -> list[Coded]:
        """Give each sample the finest level that fits. If none does, it gets the empty packet, which holds zeros."""
        searches = [LevelSearch(limit) for limit in (request.room * _has_values(request)).tolist()]
        while not all(search.is_done for search in searches):
            levels = np.array([search.level for search in searches], np.int64)
            passes = self._search_at(detached(values), Choice(request, levels))
            for search, payload, is_cut in zip(searches, self.write(passes), _is_beyond_grid(passes), strict=True):
                if search.is_done:
                    continue
                if is_cut:
                    search.refuse()
                else:
                    search.tell(len(payload), search.level)
        levels = np.array([search.best or 0 for search in searches], np.int64)
        is_sent = np.array([search.best is not None for search in searches], np.bool_)
        return self._search_at(values, Choice(request, levels, None if is_sent.all() else is_sent))

    @property
    def _level_arguments(self) -> tuple[np.ndarray, np.ndarray, ContextMachine]:
        return np.zeros((1, 1), np.int32), _LEVEL_TABLES[self.is_capped], ContextMachine()


def with_levels(symbols: Array, levels: np.ndarray) -> Array:
    """Add a last symbol to each position, which repeats its packet's level."""
    column = cast(from_numpy(levels, symbols), symbols.dtype)[:, None, None]
    return namespace(symbols).concatenate([symbols, expand(column, (*symbols.shape[:2], 1))], 2)


def levels_in(symbols: Array) -> np.ndarray:
    """Undo :func:`with_levels`."""
    return as_numpy(symbols[:, :1, -1].sum(1)).astype(np.int64).clip(FINEST, COARSEST)


def zero_unless(is_sent: np.ndarray | None, coded: Coded) -> Coded:
    """Zeros keep a trellis in its first state."""
    if is_sent is None:
        return coded
    kept = from_numpy(is_sent, coded.symbols)[:, None, None]
    states = None if coded.states is None else coded.states * kept
    return coded._replace(symbols=coded.symbols * kept, states=states)


def _has_values(request: Request) -> np.ndarray:
    """Return which samples have anything to send."""
    if request.mask is None:
        return np.full(request.samples, request.positions > 0)
    return np.broadcast_to(as_numpy(request.mask).any((1, 2)), request.samples)


def _is_beyond_grid(passes: Sequence[Coded]) -> np.ndarray:
    """Return which samples have a value too many steps from its mean to be coded."""
    distances = [np.abs(as_numpy(coded.original_steps)).max((1, 2), initial=0) for coded in passes]
    return np.max(distances, 0) > MAX_STEPS
