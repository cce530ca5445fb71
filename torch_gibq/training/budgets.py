"""Brings quantizers back to a mean packet length."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torch_gibq.layers.context import ContextQuantizer
from torch_gibq.layers.entropy_coded import EntropyCodedQuantizer
from torch_gibq.layers.quantizer import Quantizer

_TOLERANCE = 0.003
_MOST_TRIALS = 8
_MOST_OCTAVES = 1.0
_TRADED = 0.2
_HELD_TOGETHER = 0.25


def has_mean_budget(quantizer: Quantizer) -> bool:
    """Whether training moves the mean length of its packets, and its ``bits`` says what that should be."""
    is_nominal = getattr(quantizer, "accounting", "real") == "nominal"
    return not quantizer.takes_scales and quantizer.can_drift and not is_nominal


def trim(quantizer: Quantizer, measure: Callable[[], Tensor], bits: float) -> float:
    """Scale all steps until the lengths from ``measure`` have a mean of about ``bits``, and return the mean."""
    start = copy.deepcopy(quantizer.state_dict())

    def length_at(octaves: float) -> float:
        quantizer.load_state_dict(start)
        _scale_steps(quantizer, 2**octaves)
        return float(measure().mean())

    def excess_at(octaves: float) -> float:
        return math.log2(max(lengths[octaves], 1e-3) / bits)

    octaves = 0.0
    lengths = {octaves: float(measure().mean())}
    slope = 0.7  # How many octaves the length falls for an octave of the steps.
    for _ in range(_MOST_TRIALS):
        excess = excess_at(octaves)
        if abs(excess) < _TOLERANCE:
            return lengths[octaves]
        change = max(-_MOST_OCTAVES, min(excess / slope, _MOST_OCTAVES))
        octaves += change
        lengths[octaves] = length_at(octaves)
        slope = max((excess - excess_at(octaves)) / change, slope / 3)
    # A few short packets have only some mean lengths, and one under the budget is the safer.
    return length_at(min(lengths, key=lambda each: max(3 * excess_at(each), -excess_at(each))))


def have_traded(spent: Sequence[float], budgets: Sequence[float]) -> bool:
    """Whether some quantizers took the bits that others gave up, as they do under one price."""
    ratios = [own / max(budget, 1e-9) for own, budget in zip(spent, budgets, strict=True)]
    is_total_held = abs(sum(spent) - sum(budgets)) < _HELD_TOGETHER * sum(budgets)
    return is_total_held and max(ratios) - min(ratios) > _TRADED


def _scale_steps(quantizer: Quantizer, factor: float) -> None:
    if isinstance(quantizer, EntropyCodedQuantizer):
        quantizer.scale_steps(factor)
    elif isinstance(quantizer, ContextQuantizer) and not quantizer.has_origin:
        quantizer.take_code(dataclasses.replace(quantizer.code, step=factor * quantizer.code.step))
