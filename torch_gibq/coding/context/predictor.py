"""Predicts the mean and the scale of each value from its neighbours that are known already.

Channels are coded group by group, and each group phase by phase::

    known values at the taps --------------- linear ---------------+--> mean
      |                                                            |
      +-- magnitudes ----------------------- nearby ---------------+--> octaves of the scale
      |                                                            |
      +-- inputs -- ReLU -- around the taps -- ReLU -- hidden -- outputs

In float64 it is exact. Every activation is a whole multiple of 2^-12, every weight of 2^-14, and none is over 64. So
each sum of products is a whole multiple of 2^-26 under 2^27, which float64 holds whatever the order of the terms.
Fitting runs the same code in float32, without the rounding.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from torch_gibq._arrays import Array, cast, flatten, from_numpy, full, namespace, take

from .order import PHASES, TAPS, Order

MOST_CHANNELS = 192
MOST_GROUPS = 6
EMBEDDING = 32
HIDDEN = 96
STEP_OCTAVES = (-2, 3)
"""It is fitted on steps in this range, and takes any other for the nearest of them."""
LIMIT = 64
ACTIVATION_UNITS = 1 << 12
WEIGHT_UNITS = 1 << 14


class Weights(NamedTuple):
    """:func:`weight_shapes` has their shapes. Of a pair, the first is for means and the second for scales."""

    linear: Array
    nearby: Array
    """From a channel's own magnitudes at the taps."""
    bias: Array
    slopes: Array
    """From the octaves of the step, and of the value's own hint."""
    inputs: Array
    """From a position's values, magnitudes and hints, to its embedding and straight to its hidden layer."""
    step_input: Array
    group_inputs: Array
    """Added at the start, and whenever a group becomes known."""
    around: Array
    pass_bias: Array
    hidden: Array
    hidden_bias: Array
    outputs: Array


def weight_shapes(channels: int) -> Weights:
    both = EMBEDDING + HIDDEN
    return Weights(
        linear=(PHASES, TAPS, channels, channels),
        nearby=(PHASES, TAPS, channels),
        bias=(PHASES, 2, channels),
        slopes=(2, channels),
        inputs=(3, channels, both),
        step_input=(both,),
        group_inputs=(MOST_GROUPS + 1, both),
        around=(TAPS * EMBEDDING, HIDDEN),
        pass_bias=(MOST_GROUPS, PHASES, HIDDEN),
        hidden=(HIDDEN, HIDDEN),
        hidden_bias=(HIDDEN,),
        outputs=(2, HIDDEN, channels),
    )


def exact_weights(weights: Weights) -> Weights:
    """Return float64 weights with which the predictor is exact, whatever finite ones it is given."""
    return Weights(*(snap(cast(each, "float64"), WEIGHT_UNITS) for each in weights))


class Turn(NamedTuple):
    """The values that one pass codes."""

    group: int
    phase: int
    positions: slice
    channels: slice


def turns_of(order: Order, group_edges: tuple[int, ...]) -> Iterator[Turn]:
    for group, channels in enumerate(pairwise(group_edges)):
        for phase, positions in enumerate(order.phases):
            if positions.stop > positions.start:
                yield Turn(group, phase, positions, slice(*channels))


class Canvas:
    """What is known of a batch so far. For each turn, :meth:`predict` its values and then :meth:`reveal` them.

    Arrays are (samples, positions in coding order, channels), and values are in deviations of their channels.

    Args:
        step: The octaves of each position's step, with one channel.
        hints: The octaves of a hyperprior's scales, if there is one.
        present: 1 for a real position and 0 for padding, with one channel.
    """

    def __init__(
        self, weights: Weights, has_network: bool, order: Order, step: Array, hints: Array | None, present: Array
    ) -> None:
        samples, positions, _ = present.shape
        self._weights = weights
        self._has_network = has_network
        self._is_exact = weights.bias.dtype == namespace(step).float64
        self._neighbours = from_numpy(order.neighbours, step)
        self._step = self._snap(step.clip(*STEP_OCTAVES))
        self._hints = None if hints is None else self._snap(hints)
        self._present = present
        # The last position stays zero, and stands for all beyond the edge.
        self._values = full((samples, positions + 1, weights.bias.shape[-1]), 0, step)
        self._magnitudes = full(self._values.shape, 0, step)
        if has_network:
            self._embeddings = full((samples, positions + 1, EMBEDDING), 0, step)
            self._sums = [self._first_sums(phase) for phase in order.phases]
            for phase, its_positions in enumerate(order.phases):
                self._embed(phase, its_positions)

    def predict(self, turn: Turn) -> tuple[Array, Array]:
        """Return the means, and by how many octaves the scales differ from the usual ones."""
        weights = self._weights
        _, phase, positions, channels = turn
        known = slice(channels.stop)
        linear = weights.linear[phase, :, known, channels].reshape(TAPS * channels.stop, -1)
        means = flatten(self._at_taps(self._values[..., known], positions), 2) @ linear
        means += weights.bias[phase, 0, channels]

        magnitudes = self._at_taps(self._magnitudes[..., channels], positions)
        octaves = (magnitudes * weights.nearby[phase, :, channels]).sum(2) + weights.bias[phase, 1, channels]
        octaves = octaves + self._step[:, positions] * weights.slopes[0, channels]
        if self._hints is not None:
            octaves = octaves + self._hints[:, positions, channels] * weights.slopes[1, channels]
        if not self._has_network:
            return means.clip(-LIMIT, LIMIT), octaves

        hidden = self._hidden_layer(turn)
        means = means + hidden @ weights.outputs[0, :, channels]
        octaves = octaves + hidden @ weights.outputs[1, :, channels]
        return means.clip(-LIMIT, LIMIT), octaves

    def reveal(self, turn: Turn, values: Array) -> None:
        group, phase, positions, channels = turn
        values = self._snap(values) * self._present[:, positions]
        magnitudes = _square_roots(values)
        self._values[:, positions, channels] = values
        self._magnitudes[:, positions, channels] = magnitudes
        if self._has_network:
            both = namespace(values).concatenate([values, magnitudes], 2)
            sums = both @ self._weights.inputs[:2, channels].reshape(both.shape[2], -1)
            sums += self._weights.group_inputs[group + 1]
            sums += self._sums[phase]
            self._sums[phase] = sums
            self._embed(phase, positions)

    def _hidden_layer(self, turn: Turn) -> Array:
        """Sums grow in place, since new arrays would take about as long as the products."""
        weights = self._weights
        sums = flatten(self._at_taps(self._embeddings, turn.positions), 2) @ weights.around
        sums += self._sums[turn.phase][..., EMBEDDING:]
        sums += weights.pass_bias[turn.group, turn.phase]
        first = self._activate(sums)
        sums = first @ weights.hidden
        sums += weights.hidden_bias
        return first + self._activate(sums)

    def _first_sums(self, positions: slice) -> Array:
        sums = self._step[:, positions] * self._weights.step_input + self._weights.group_inputs[0]
        return sums if self._hints is None else sums + self._hints[:, positions] @ self._weights.inputs[2]

    def _embed(self, phase: int, positions: slice) -> None:
        embeddings = self._activate(self._sums[phase][..., :EMBEDDING])
        self._embeddings[:, positions] = embeddings * self._present[:, positions]

    def _at_taps(self, canvas: Array, positions: slice) -> Array:
        """Return (samples, positions, TAPS, channels)."""
        taps = self._neighbours[positions]
        return take(canvas, taps.reshape(-1), 1).reshape(len(canvas), *taps.shape, canvas.shape[2])

    def _activate(self, sums: Array) -> Array:
        return self._snap(sums, lowest=0)

    def _snap(self, activations: Array, lowest: int = -LIMIT) -> Array:
        return snap(activations, ACTIVATION_UNITS, lowest) if self._is_exact else activations.clip(lowest, LIMIT)


def snap(numbers: Array, units: int, lowest: int = -LIMIT) -> Array:
    """Round float64 to whole multiples of ``1 / units``, with ties to even."""
    # Float64 has no finer digits beside this number, so adding it rounds.
    large = 1.5 * 2**52 / units
    snapped = numbers.clip(lowest, LIMIT)
    snapped += large
    snapped -= large
    return snapped


def _square_roots(values: Array) -> Array:
    """The half keeps each root far from a whole number, so an inexact square root still gives the same one."""
    xp = namespace(values)
    return xp.floor(xp.sqrt(abs(values) * ACTIVATION_UNITS**2 + 0.5)) / ACTIVATION_UNITS
