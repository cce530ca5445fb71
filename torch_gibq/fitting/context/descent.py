"""Fits the scales and the network of a predictor by gradient descent on the code length."""

import math
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from tqdm.auto import tqdm

from torch_gibq.coding.codes.context import ContextCode
from torch_gibq.coding.context.order import PATTERNS
from torch_gibq.coding.context.predictor import Weights, exact_weights, turns_of
from torch_gibq.coding.rates import LEVELS_PER_OCTAVE
from torch_gibq.fitting.tables import LOGISTIC_SCALE
from torch_gibq.functional.gradients import smooth_bits_of_prediction

from .examples import Examples, code_examples, various_levels
from .pieces import Pieces

_CROPS = {1: (1, 256), 2: (16, 16)}
_FEWEST_PERIODS_TO_SHIFT = 4
_BATCH_POSITIONS = 1024
_SCALE_STEPS = 60
_SCALE_RATE = 0.03
_NETWORK_RATE = 6e-3
_WEIGHT_DECAY = 0.1
_EPOCHS = 20
_FEWEST_STEPS = 120
_CHECKS = 12
_CHECKS_PER_CODING = 4
_PATIENCE = 4
_OF_SCALES = ("nearby", "bias", "slopes")


class Schedule(NamedTuple):
    """How long a network learns."""

    most_steps: int
    least_gain: float
    """The bits that it must save on each predicted value. One that shows no sign of that is given up early."""
    progress: bool


def fit_scales(code: ContextCode, examples: Examples, random: torch.Generator) -> ContextCode:
    """Fit the few weights that give a linear predictor its scales."""
    bias = code.weights.bias.clone()
    bias[:, 1] += _octaves_of_errors(_with_floats(code, ()), examples)
    learner = _Learner(replace(code, weights=code.weights._replace(bias=bias)), _OF_SCALES, _SCALE_RATE, _SCALE_STEPS)
    for _ in range(_SCALE_STEPS):
        learner.learn(_random_crops(examples, random))
    return learner.result()


def fit_network(
    code: ContextCode, training: Pieces, held_out: Examples, schedule: Schedule, random: torch.Generator
) -> ContextCode:
    """Add a network to a linear predictor, and return the state that did best on held-out pieces."""
    steps = min(max(_EPOCHS * training.positions // _BATCH_POSITIONS, _FEWEST_STEPS), schedule.most_steps)
    steps_per_check = math.ceil(steps / _CHECKS)
    trained = tuple(name for name in Weights._fields if name != "linear")
    start = replace(code, weights=_with_random_network(code.weights, random), has_network=True)
    learner = _Learner(start, trained, _NETWORK_RATE, _CHECKS * steps_per_check)
    best = code
    least_bits = float(_mean_bits(learner.code, held_out)) - schedule.least_gain
    for check in tqdm(range(_CHECKS), "learning the context", leave=False, disable=not schedule.progress, delay=1):
        if check % _CHECKS_PER_CODING == 0:
            examples = code_examples(best, training, various_levels(len(training), random), code.group_edges[-1])
        for _ in range(steps_per_check):
            learner.learn(_random_crops(examples, random))
        bits = float(_mean_bits(learner.code, held_out))
        if bits < least_bits:
            least_bits = bits
            best = learner.result()
        if best is code and check + 1 >= _PATIENCE:
            break
    return best


class _Learner:
    def __init__(self, code: ContextCode, trained: tuple[str, ...], rate: float, steps: int) -> None:
        self.code = _with_floats(code, trained)
        self._trained = [getattr(self.code.weights, name) for name in trained]
        self._optimizer = torch.optim.AdamW(self._trained, rate, (0.9, 0.98), weight_decay=_WEIGHT_DECAY)
        self._schedule = torch.optim.lr_scheduler.OneCycleLR(
            self._optimizer, rate, steps, pct_start=0.05, cycle_momentum=False
        )

    def learn(self, examples: Examples) -> None:
        self._optimizer.zero_grad()
        with torch.enable_grad():
            _mean_bits(self.code, examples).backward()
        torch.nn.utils.clip_grad_norm_(self._trained, 1.0)
        self._optimizer.step()
        self._schedule.step()

    def result(self) -> ContextCode:
        weights = Weights(*(each.detach().nan_to_num() for each in self.code.weights))
        return replace(self.code, weights=exact_weights(weights))


def _with_floats(code: ContextCode, trained: tuple[str, ...]) -> ContextCode:
    weights = {name: each.float().requires_grad_(name in trained) for name, each in code.weights._asdict().items()}
    return replace(code, weights=Weights(**weights))


def _with_random_network(weights: Weights, random: torch.Generator) -> Weights:
    """Its outputs are zero, so it starts out as the linear predictor."""

    def drawn(like: Tensor, inputs: int) -> Tensor:
        return (2 * torch.rand(like.shape, generator=random, dtype=like.dtype) - 1) / math.sqrt(inputs)

    channels = weights.inputs.shape[1]
    return weights._replace(
        inputs=drawn(weights.inputs, 2 * channels),
        step_input=drawn(weights.step_input, 2 * channels),
        around=drawn(weights.around, len(weights.around)),
        hidden=drawn(weights.hidden, len(weights.hidden)),
    )


def _random_crops(examples: Examples, random: torch.Generator) -> Examples:
    """A crop may start late, so that each position is seen in every phase."""
    pieces = examples.pieces
    window = []
    axes = pieces.position_axes
    for side, most, period in zip(pieces.values.shape[1:3], _CROPS[axes], PATTERNS[axes].shape, strict=True):
        starts = max(side - most, 0) + (period if side >= _FEWEST_PERIODS_TO_SHIFT * period else 1)
        start = int(torch.randint(starts, (), generator=random))
        window.append(slice(start, min(start + most, side)))
    area = math.prod(side.stop - side.start for side in window)
    chosen = torch.randint(len(pieces), (math.ceil(_BATCH_POSITIONS / area),), generator=random)
    index: Any = (chosen, *window)
    return Examples(pieces[index], examples.levels[chosen], examples.targets[index], examples.rebuilt[index])


def _predictions(code: ContextCode, examples: Examples) -> tuple[Tensor, Tensor, Tensor]:
    """Return the errors of the means and the octaves of the scales, both in steps, and where the pieces are real."""
    scene = code.scene(examples.pieces.request(examples.levels))
    canvas = code.canvas(scene)
    positions = torch.from_numpy(scene.order.positions)
    rebuilt = examples.rebuilt.flatten(1, 2)[:, positions]
    groups = []
    for _, turns in groupby(turns_of(scene.order, code.group_edges), lambda turn: turn.group):
        phases = []
        for turn in turns:
            phases.append(torch.stack(canvas.predict(turn)))
            canvas.reveal(turn, rebuilt[:, turn.positions, turn.channels])
        groups.append(torch.cat(phases, 2))
    means, octaves = torch.cat(groups, 3)

    predicted = slice(code.group_edges[-1])
    step_octaves = scene.levels.float() / LEVELS_PER_OCTAVE
    octaves = octaves + code.octaves[predicted].float() - step_octaves
    if scene.hints is not None:
        octaves = octaves + scene.hints[..., predicted].float()
    targets = rebuilt if code.only_rounds else examples.targets.flatten(1, 2)[:, positions]
    errors = (targets - means) * (code.deviation[predicted] / code.step).float() / step_octaves.exp2()
    return errors, octaves.clamp(-12, 24), examples.pieces.mask.flatten(1, 2)[:, positions]


def _mean_bits(code: ContextCode, examples: Examples) -> Tensor:
    errors, octaves, mask = _predictions(code, examples)
    if code.only_rounds:
        bits = _logistic_bits(errors, LOGISTIC_SCALE * octaves.exp2())
    else:
        bits = smooth_bits_of_prediction(errors, octaves.exp2(), code.coder.grid.rounding_error)
    return (bits * mask).sum() / (mask.sum().clamp(min=1) * bits.shape[2])


def _logistic_bits(errors: Tensor, scales: Tensor) -> Tensor:
    """Return the code length of a cell of width one, in a form that stays finite in the tails."""
    nats = logsigmoid((0.5 - errors) / scales) + logsigmoid((0.5 + errors) / scales) + (-(-1 / scales).expm1()).log()
    return -nats / math.log(2)


def _octaves_of_errors(code: ContextCode, examples: Examples) -> Tensor:
    """Return by how much each channel's errors are narrower than its scales. Descent would take long to get there."""
    own_step = (examples.levels == 0).nonzero()[:, 0]
    some = own_step[: math.ceil(8 * _BATCH_POSITIONS / examples.pieces.mask[0].numel())]
    if not len(some):
        return torch.zeros(())
    chosen = Examples(examples.pieces[some], examples.levels[some], examples.targets[some], examples.rebuilt[some])
    errors, octaves, mask = _predictions(code, chosen)
    variance = octaves.exp2().square()
    floor = code.coder.grid.rounding_error / 4
    ratios = (errors.square() + floor) / (variance + floor)
    return ((ratios * mask).sum((0, 1)) / mask.sum()).log2() / 2
