"""The code for maps and sequences, whose priors come from the values that were coded before."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_gibq._arrays import Array, as_numpy, cast, detached, expand, from_numpy, full, look_up, namespace, take
from torch_gibq.coding.context.order import Order, coding_order
from torch_gibq.coding.context.predictor import Canvas, Turn, Weights, turns_of
from torch_gibq.coding.context.tables import OCTAVES_OF_TABLE, tables_for_context
from torch_gibq.coding.grid_coder import Coded
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.range_coder import ContextMachine, Decoder, Encoder
from torch_gibq.coding.rates import COARSEST, FINEST, LEVELS_PER_OCTAVE, LevelSearch, exact_steps
from torch_gibq.coding.request import Request
from torch_gibq.coding.tokens import MAX_STEPS, cumulative_frequencies, token_lengths, tokenize
from torch_gibq.errors import PacketError

from .entropy import EntropyCode

UNPREDICTED = -1
"""The group of the channels that are not predicted."""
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


class Scene(NamedTuple):
    """What both ends know beforehand, as (samples, positions, 1 or channels) in coding order."""

    order: Order
    levels: Array
    hints: Array | None
    """In octaves."""
    used: Array | None


@dataclass(frozen=True)
class ContextCode(EntropyCode):
    """Codes float32 rows (samples, positions, features) in passes, each predicted from those before it.

    Features become *channels*, which are sorted from the strongest. The channels up to the last of ``group_edges`` are
    predicted. The others follow in one pass with their usual scales. Tables depend only on the exact predictor, on
    comparisons, and on float64 operations that IEEE 754 defines to the last bit.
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
    position_axes: int
    group_edges: tuple[int, ...]
    weights: Weights
    has_network: bool
    is_capped: bool = False

    @property
    def usual(self) -> Array:
        return cast(self.mean, "float32")

    @property
    def num_symbols(self) -> int:
        """The last symbol of each position repeats its packet's level."""
        return len(self.mean) + 1

    @property
    def only_rounds(self) -> bool:
        """Whether values go to the nearest multiple of the step, so that the prediction changes only their bits."""
        return self.coder.search_costs is None

    def search(self, values: Array, request: Request) -> list[Coded]:
        if request.room is not None:
            return self._search_within(values, request)
        return self._search_at(values, Choice(request, np.zeros(request.samples, np.int64)))

    def write(self, passes: Sequence[Coded]) -> list[bytes]:
        levels = passes[0].prior.choice.levels
        encoder = Encoder(len(levels))
        encoder.write(levels[:, None], *self._level_arguments)
        for coded in passes:
            self.coder.write(encoder, coded)
        return encoder.finish()

    def read(self, payloads: Sequence[bytes], request: Request) -> list[Coded]:
        decoder = Decoder([payload.rstrip(b"\0") for payload in payloads])  # A link may pad them.
        levels = decoder.read(*self._level_arguments)[0][:, 0].astype(np.int64)
        if not ((levels >= FINEST) & (levels <= COARSEST)).all():
            raise PacketError("a packet's step is out of range")
        passes = self._passes(Choice(request, levels), lambda turn, prior: self.coder.read(decoder, prior))
        decoder.finish()
        return passes

    def values(self, passes: Sequence[Coded]) -> Array:
        channels = self.channels([self.coder.values(coded) for coded in passes], passes[0].prior.choice.request)
        features = channels @ self.axes.T if self.axes.ndim == 2 else take(channels, self.axes.argsort(), 2)
        return cast((features + self.mean).clip(-_LARGEST_FLOAT32, _LARGEST_FLOAT32), "float32")

    def bits(self, passes: Sequence[Coded]) -> Array:
        choice = passes[0].prior.choice
        tokens, raw_bits = tokenize(choice.levels.astype(np.float32))
        level_bits = token_lengths(_LEVEL_TABLES[self.is_capped])[0, tokens.astype(np.int64)] + raw_bits
        bits = super().bits(passes) + from_numpy(level_bits * _has_values(choice.request), self.mean)
        return bits if choice.is_sent is None else bits * from_numpy(choice.is_sent, bits)

    def symbols(self, passes: Sequence[Coded]) -> Array:
        request, levels, _ = passes[0].prior.choice
        symbols = self.channels([coded.symbols for coded in passes], request)
        levels = cast(from_numpy(levels, symbols), symbols.dtype)[:, None, None]
        return namespace(symbols).concatenate([symbols, expand(levels, (*symbols.shape[:2], 1))], 2)

    def dequantize(self, symbols: Array, request: Request) -> Array:
        levels = as_numpy(symbols[:, :1, -1].sum(1)).astype(np.int64).clip(FINEST, COARSEST)
        ordered = self._in_turns(cast(symbols, "float32"), request)

        def given(turn: Turn, prior: Prior) -> Coded:
            return self.coder.from_symbols(ordered[:, turn.positions, turn.channels], prior)

        return self.values(self._passes(Choice(request, levels), given))

    def channels(self, parts: Sequence[Array], request: Request) -> Array:
        """Join an array of each pass into (samples, positions, channels)."""
        order = self._order(request)
        joined = full((request.samples, request.positions, len(self.mean)), 0, parts[0])
        for turn, part in zip(self._turns(order), parts, strict=True):
            joined[:, turn.positions, turn.channels] = part
        return take(joined, from_numpy(order.turns, joined), 1)

    def as_channels(self, values: Array, request: Request) -> Array:
        """Return rows as float64 channels in coding order. Masked features read as their means."""
        centred = cast(values, "float64") - self.mean
        if request.mask is not None:
            centred = namespace(centred).where(request.mask, centred, 0.0)
        return self._in_turns(centred @ self.axes if self.axes.ndim == 2 else take(centred, self.axes, 2), request)

    def scene(self, request: Request) -> Scene:
        levels = from_numpy(np.full((request.samples, request.positions, 1), self.level, np.int64), self.mean)
        if request.levels is not None:
            levels = self._in_turns(levels + request.levels, request)
        hints = None
        if request.hints is not None:
            tables = self._in_turns(take(request.hints, self.axes, 2), request)
            hints = look_up(from_numpy(OCTAVES_OF_TABLE, tables), cast(tables, "int64"))
        return Scene(self._order(request), levels, hints, self._used(request))

    def canvas(self, scene: Scene) -> Canvas:
        """Return the predictor for a scene, in the precision of the weights."""
        dtype = self.weights.bias.dtype
        step = cast(scene.levels, dtype) / LEVELS_PER_OCTAVE
        present = full(step.shape, 1, step) if scene.used is None else cast(scene.used.any(2)[..., None], dtype)
        hints = None
        if scene.hints is not None:
            hints = cast(scene.hints[..., : self.group_edges[-1]], dtype)
        return Canvas(self.weights, self.has_network, scene.order, step, hints, present)

    def _search_at(self, values: Array, choice: Choice) -> list[Coded]:
        channels = self.as_channels(values, choice.request)

        def search(turn: Turn, prior: Prior) -> Coded:
            part = channels[:, turn.positions, turn.channels]
            coded = self._search_pass(part, prior)
            return coded if choice.is_sent is None else _zero_unless(choice.is_sent, coded)

        return self._passes(choice, search)

    def _search_pass(self, values: Array, prior: Prior) -> Coded:
        if self.only_rounds:
            # Rounding about the predicted point, in float32, could settle a near tie the other way.
            points = (detached(values) / prior.step).round() * prior.step
            coded = self.coder.search(points, prior)._replace(original=values, original_steps=prior.in_steps(values))
        else:
            coded = self.coder.search(values, prior)
        return coded._replace(symbols=prior.zero_if_unused(coded.symbols))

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

    def _passes(self, choice: Choice, code_pass: Callable[[Turn, Prior], Coded]) -> list[Coded]:
        """Walk through the turns, as both ends must. ``code_pass`` comes by the symbols of each."""
        scene = self.scene(choice.request)
        scene = scene._replace(levels=scene.levels + from_numpy(choice.levels, self.mean)[:, None, None])
        canvas = self.canvas(scene)
        passes = []
        for turn in self._turns(scene.order):
            is_predicted = turn.group != UNPREDICTED
            means, octaves = canvas.predict(turn) if is_predicted else (0.0, 0.0)
            coded = code_pass(turn, self._prior(scene, turn, means, octaves)._replace(choice=choice))
            if is_predicted:
                values = coded.prior.zero_if_unused(self.coder.values(coded))
                canvas.reveal(turn, values / self.deviation[turn.channels])
            passes.append(coded)
        return passes

    def _prior(self, scene: Scene, turn: Turn, means: Array, octaves: Array) -> Prior:
        levels = scene.levels[:, turn.positions]
        step = self.step * exact_steps(levels)
        mean = means * self.deviation[turn.channels]
        octaves = octaves + self.octaves[turn.channels] - cast(levels, "float64") / LEVELS_PER_OCTAVE
        if scene.hints is not None:
            octaves = octaves + scene.hints[:, turn.positions, turn.channels]
        used = None if scene.used is None else scene.used[:, turn.positions, turn.channels]
        offsets = None
        if self.only_rounds:
            points = (mean / step).round()
            offsets = mean / step - points
            mean = points * step
        spread = namespace(octaves).exp2(cast(octaves, "float32").clip(-30, 30))
        return Prior(tuple(octaves.shape), mean, step, spread, tables_for_context(octaves, offsets), used)

    def _turns(self, order: Order) -> list[Turn]:
        """Without positions there is one empty pass, so that a result always has a first."""
        turns = list(turns_of(order, self.group_edges))
        first_unpredicted = self.group_edges[-1] if turns else 0
        if first_unpredicted < len(self.mean):
            turns.append(Turn(UNPREDICTED, 0, slice(None), slice(first_unpredicted, len(self.mean))))
        return turns

    def _used(self, request: Request) -> Array | None:
        """After a rotation, any feature of a position needs all of its channels."""
        mask = request.mask
        if mask is None:
            return None
        mask = take(mask, self.axes, 2) if mask.shape[2] > 1 and self.axes.ndim == 1 else mask.any(2)[..., None]
        return expand(self._in_turns(mask, request), (request.samples, request.positions, len(self.mean)))

    def _order(self, request: Request) -> Order:
        return coding_order(tuple(request.shape), self.position_axes)

    def _in_turns(self, rows: Array, request: Request) -> Array:
        return take(rows, from_numpy(self._order(request).positions, rows), 1)

    @property
    def _level_arguments(self) -> tuple[np.ndarray, np.ndarray, ContextMachine]:
        return np.zeros((1, 1), np.int32), _LEVEL_TABLES[self.is_capped], ContextMachine()


def _zero_unless(is_sent: np.ndarray, coded: Coded) -> Coded:
    """Zeros keep a trellis in its first state."""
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
