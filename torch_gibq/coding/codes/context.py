"""The code for maps and sequences, whose priors come from the values that were coded before."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_gibq._arrays import Array, cast, detached, expand, from_numpy, full, look_up, namespace, take
from torch_gibq.coding.context.order import Order, coding_order
from torch_gibq.coding.context.predictor import Canvas, Turn, Weights, turns_of
from torch_gibq.coding.context.tables import OCTAVES_OF_TABLE, tables_for_context
from torch_gibq.coding.grid_coder import Coded
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.rates import LEVELS_PER_OCTAVE, exact_steps
from torch_gibq.coding.request import Request

from .channels import ChannelCode, Choice, levels_in, with_levels, zero_unless

UNPREDICTED = -1
"""The group of the channels that are not predicted."""


class Scene(NamedTuple):
    """What both ends know beforehand, as (samples, positions, 1 or channels) in coding order."""

    order: Order
    levels: Array
    hints: Array | None
    """In octaves."""
    used: Array | None


@dataclass(frozen=True)
class ContextCode(ChannelCode):
    """Codes float32 rows (samples, positions, features) in passes, each predicted from those before it.

    The channels are sorted from the strongest, and those up to the last of ``group_edges`` are predicted. The
    others follow in one pass with their usual scales. Tables depend only on the exact predictor, on comparisons,
    and on float64 operations that IEEE 754 defines to the last bit.
    """

    position_axes: int
    group_edges: tuple[int, ...]
    weights: Weights
    has_network: bool

    @property
    def num_symbols(self) -> int:
        """The last symbol of each position repeats its packet's level."""
        return len(self.mean) + 1

    @property
    def only_rounds(self) -> bool:
        """Whether values go to the nearest multiple of the step, so that the prediction changes only their bits."""
        return self.coder.search_costs is None

    def write(self, passes: Sequence[Coded]) -> list[bytes]:
        encoder = self._open_encoder(passes[0].prior.choice)
        for coded in passes:
            self.coder.write(encoder, coded)
        return encoder.finish()

    def read(self, payloads: Sequence[bytes], request: Request) -> list[Coded]:
        decoder, choice = self._open_decoder(payloads, request)
        passes = self._passes(choice, lambda turn, prior: self.coder.read(decoder, prior))
        decoder.finish()
        return passes

    def values(self, passes: Sequence[Coded]) -> Array:
        parts = [self.coder.values(coded) for coded in passes]
        return self.to_features(self.channels(parts, passes[0].prior.choice.request))

    def symbols(self, passes: Sequence[Coded]) -> Array:
        choice = passes[0].prior.choice
        return with_levels(self.channels([coded.symbols for coded in passes], choice.request), choice.levels)

    def dequantize(self, symbols: Array, request: Request) -> Array:
        ordered = self._in_turns(cast(symbols, "float32"), request)

        def given(turn: Turn, prior: Prior) -> Coded:
            return self.coder.from_symbols(ordered[:, turn.positions, turn.channels], prior)

        return self.values(self._passes(Choice(request, levels_in(symbols)), given))

    def channels(self, parts: Sequence[Array], request: Request) -> Array:
        """Join an array of each pass into (samples, positions, channels)."""
        order = self._order(request)
        joined = full((request.samples, request.positions, len(self.mean)), 0, parts[0])
        for turn, part in zip(self._turns(order), parts, strict=True):
            joined[:, turn.positions, turn.channels] = part
        return take(joined, from_numpy(order.turns, joined), 1)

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
        channels = self._in_turns(self.to_channels(values, choice.request), choice.request)

        def search(turn: Turn, prior: Prior) -> Coded:
            part = channels[:, turn.positions, turn.channels]
            return zero_unless(choice.is_sent, self._search_pass(part, prior))

        return self._passes(choice, search)

    def _search_pass(self, values: Array, prior: Prior) -> Coded:
        if self.only_rounds:
            # Rounding about the predicted point, in float32, could settle a near tie the other way.
            points = (detached(values) / prior.step).round() * prior.step
            coded = self.coder.search(points, prior)._replace(original=values, original_steps=prior.in_steps(values))
        else:
            coded = self.coder.search(values, prior)
        return coded._replace(symbols=prior.zero_if_unused(coded.symbols))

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
