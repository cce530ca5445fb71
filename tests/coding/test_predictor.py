"""The context predictor is exact, and looks only at what the receiver has."""

import itertools
import math

import numpy as np
import pytest
import torch

from torch_gibq.coding.context.order import coding_order
from torch_gibq.coding.context.predictor import (
    EMBEDDING,
    HIDDEN,
    LIMIT,
    MOST_CHANNELS,
    MOST_GROUPS,
    TAPS,
    Canvas,
    Weights,
    exact_weights,
    turns_of,
    weight_shapes,
)

ACTIVATION = 1 << 12
WEIGHT = 1 << 14
PRODUCT = ACTIVATION * WEIGHT
GROUP_EDGES = (0, 1, 3)


def phase_of(row, column, axes):
    return [0, 3, 2, 3, 1, 3, 2, 3][column % 8] if axes == 1 else [[0, 2], [3, 1]][row % 2][column % 2]


def taps_of(row, column, axes):
    if axes == 2:
        return list(itertools.product((row - 1, row, row + 1), (column - 1, column, column + 1)))
    spacing = (1, 4, 2, 1)[phase_of(row, column, axes)]
    return [(row, column + spacing * offset) for offset in range(-4, 5)]


def integers(array, units, lowest=-LIMIT, highest=LIMIT):
    """An array of Python integers, which never round or overflow."""
    return np.vectorize(lambda number: round(min(max(number, lowest), highest) * units), [object])(array)


def activated(sums):
    def one(number):
        whole, rest = divmod(min(max(number, 0), LIMIT * PRODUCT), WEIGHT)
        return whole + (2 * rest + whole % 2 > WEIGHT)

    return np.vectorize(one, [object])(sums)


class IntegerPredictor:
    """The predictor of docs/formats.md, one position at a time. The arrays are (rows, columns, 1 or channels)."""

    def __init__(self, weights, has_network, axes, values, step, hints, present):
        self.weights = Weights(*(integers(each, WEIGHT) for each in weights))
        self.has_network = has_network
        self.axes = axes
        self.values = integers(values, ACTIVATION)
        self.step = integers(step, ACTIVATION, -2, 3)
        self.hints = integers(hints, ACTIVATION)
        self.places = {place for place in np.ndindex(present.shape[:2]) if present[place]}

    def known_groups(self, place, group, phase):
        return group + (phase_of(*place, self.axes) < phase)

    def known(self, place, group, phase):
        values = np.zeros(GROUP_EDGES[-1], object)
        if place in self.places:
            count = GROUP_EDGES[self.known_groups(place, group, phase)]
            values[:count] = self.values[place][:count]
        return values, np.array([math.isqrt(abs(value) * ACTIVATION) for value in values], object)

    def sums(self, place, group, phase):
        weights = self.weights
        inputs = np.concatenate([*self.known(place, group, phase), self.hints[place]])
        biases = weights.group_inputs[: self.known_groups(place, group, phase) + 1].sum(0)
        return inputs @ np.concatenate(weights.inputs) + self.step[place] * weights.step_input + ACTIVATION * biases

    def embedding(self, place, group, phase):
        if place not in self.places:
            return np.zeros(EMBEDDING, object)
        return activated(self.sums(place, group, phase)[:EMBEDDING])

    def predict(self, place, group):
        """Return the means and the octaves of a group, in units of 2^-26."""
        weights = self.weights
        phase = phase_of(*place, self.axes)
        taps = taps_of(*place, self.axes)
        means, octaves = ACTIVATION * weights.bias[phase]
        octaves = octaves + self.step[place] * weights.slopes[0] + self.hints[place] * weights.slopes[1]
        for index, tap in enumerate(taps):
            values, magnitudes = self.known(tap, group, phase)
            means = means + values @ weights.linear[phase, index]
            octaves = octaves + magnitudes * weights.nearby[phase, index]
        if self.has_network:
            around = np.concatenate([self.embedding(tap, group, phase) for tap in taps]) @ weights.around
            own = self.sums(place, group, phase)[EMBEDDING:]
            first = activated(around + own + ACTIVATION * weights.pass_bias[group, phase])
            second = first + activated(first @ weights.hidden + ACTIVATION * weights.hidden_bias)
            means = means + second @ weights.outputs[0]
            octaves = octaves + second @ weights.outputs[1]
        channels = slice(*GROUP_EDGES[group : group + 2])
        return means[channels].clip(-LIMIT * PRODUCT, LIMIT * PRODUCT).tolist(), octaves[channels].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy], ids=["numpy", "torch"])
@pytest.mark.parametrize(("shape", "axes"), [((3, 4), 2), ((1, 11), 1)])
@pytest.mark.parametrize(("size", "has_network"), [(0.1, False), (0.1, True), (60, True), (1e30, True)])
def test_predictions_equal_those_in_integers(convert, shape, axes, size, has_network):
    random = np.random.default_rng(0)
    weights = Weights(*(size * random.standard_normal(each) for each in weight_shapes(3)))
    values = 10 * size * random.standard_normal((*shape, 3))
    step = 3 * random.standard_normal((*shape, 1))
    hints = 10 * size * random.standard_normal((*shape, 3))
    present = (random.random((*shape, 1)) < 0.8).astype(np.float64)
    reference = IntegerPredictor(weights, has_network, axes, values, step, hints, present)

    order = coding_order(shape, axes)
    values, *scene = (
        convert(each.reshape(1, -1, each.shape[2])[:, order.positions]) for each in (values, step, hints, present)
    )
    canvas = Canvas(exact_weights(Weights(*map(convert, weights))), has_network, order, *scene)
    checked = 0
    for turn in turns_of(order, GROUP_EDGES):
        means, octaves = (PRODUCT * each[0] for each in canvas.predict(turn))
        for index, position in enumerate(order.positions[turn.positions].tolist()):
            place = divmod(position, shape[1])
            if place in reference.places:
                assert (means[index].tolist(), octaves[index].tolist()) == reference.predict(place, turn.group)
                checked += 1
        canvas.reveal(turn, values[:, turn.positions, turn.channels])
    assert checked == 2 * present.sum() > 10


def test_no_sum_of_the_widest_predictor_can_outgrow_float64():
    first_layer = TAPS * EMBEDDING + 3 * MOST_CHANNELS + MOST_GROUPS + 3
    means = TAPS * MOST_CHANNELS + 2 * HIDDEN + 1
    assert max(first_layer, means) * LIMIT**2 * PRODUCT < 2**53


def test_weights_round_to_the_nearest_unit_and_ties_to_even():
    units = np.array([0.49, 0.5, 0.51, 1.5, 2.5, -0.5, -1.5, LIMIT * WEIGHT - 0.5, 1e300, -1e300])
    snapped = exact_weights(Weights(*[units / WEIGHT] * len(Weights._fields))).linear
    assert (snapped * WEIGHT).tolist() == [0, 0, 1, 2, 2, 0, -2, LIMIT * WEIGHT, LIMIT * WEIGHT, -LIMIT * WEIGHT]


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("shape", [(), (0,), (1,), (13,), (5, 0), (1, 1), (5, 7), (2, 3, 4)])
def test_every_position_has_one_turn_in_its_own_phase(shape, axes):
    order = coding_order(shape, axes)
    assert sorted(order.positions) == list(range(math.prod(shape)))
    assert order.positions[order.turns].tolist() == list(range(math.prod(shape)))
    phases = [phase_of(*divmod(position, math.prod(shape[-1:])), axes) for position in order.positions]
    assert phases == [phase for phase, turns in enumerate(order.phases) for _ in range(turns.start, turns.stop)]
