"""Makes the bottleneck for one budget from a calibration, and checks it on samples that a rehearsal leaves out."""

import contextlib
import copy
import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq._ranks import from_first_rank
from torch_gibq._tensors import cpu_by_default
from torch_gibq.fitting.warnings import rehearsing, warn_if_little_better
from torch_gibq.layers.quantizer import AUTO, build_quantizer, quantizer_named, quantizers_to_try
from torch_gibq.running.models import evaluating
from torch_gibq.running.reaching import packet_bits, quantizer_inputs
from torch_gibq.surgery.tracing.site import Site

from .amplification import best_amplification
from .attachment import InsertedBottleneck, attached
from .design import design
from .judging import Verdict, judge
from .measuring import Calibration

_FEWEST_HELD_OUT = 4
_SAMPLES_FOR_A_SURE_RATE = 128
_STANDARD_ERRORS = 6
_HARMLESS_EXCESS = 0.02
_WIDEST_MARGIN = 0.15
_CLEARLY_USEFUL = 0.2
"""A bottleneck that keeps less of the loss of sending nothing, on samples that it was fitted on, needs no rehearsal."""


class Plan(NamedTuple):
    """What is asked of a bottleneck besides its budget."""

    quantizer: str
    cap: bool
    checksum: bool
    options: dict[str, Any]
    is_per_position: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        """Those for the quantizer's constructor."""
        return {**self.options, "cap": True} if self.cap else self.options

    def check(self, bits: float) -> None:
        """Refuse bad arguments now, rather than after the pass over the data."""
        if "rule" in self.options:
            raise ValueError("insert shares the bits by the task's metric, so it takes no rule.")
        name = quantizers_to_try(self.quantizer, bits, self.arguments)[0]
        if quantizer_named(name).needs_sequences:
            raise ValueError(f"insert cannot use {name!r}. To code neighbours together, pass ordered=True.")
        if self.cap and quantizer_named(name).is_fixed_rate:
            raise ValueError(f"the packets of {name!r} grow with the input. For a cap, choose 'trellis'.")
        build_quantizer(name, 1 << 12, bits, rule="mse", rows=2, **self.arguments)


def build_bottleneck(
    model: nn.Module, calibration: Calibration, bits: float, plan: Plan, *, distributed: bool = False, progress: bool
) -> InsertedBottleneck:
    """Design the bottleneck for one budget, leaving the model as it is."""
    site = dataclasses.replace(calibration.site, checksum=bool(plan.checksum))
    if plan.is_per_position:
        site = dataclasses.replace(site, bits_per_position=float(bits) if plan.cap else None)
        bits = bits * calibration.positions
    if plan.cap:
        site = dataclasses.replace(site, cap=int(bits // 8))
    builder = _Builder(model, calibration, plan, site, site.frame.payload_bits(bits, calibration.header_bits), progress)
    with torch.inference_mode(False):
        bottleneck = InsertedBottleneck()
        bottleneck.load_state_dict(from_first_rank(builder.state, distributed))
    return bottleneck


class _Builder(NamedTuple):
    model: nn.Module
    calibration: Calibration
    plan: Plan
    site: Site
    payload_bits: float
    progress: bool

    def state(self) -> dict[str, Tensor]:
        calibration = self.calibration
        names = quantizers_to_try(self.plan.quantizer, self.payload_bits, self.plan.arguments)
        verdicts = self._rehearsals(names) if self.plan.quantizer == AUTO else {}
        name = min(verdicts, key=lambda each: verdicts[each].loss, default=names[0])
        new = self._designed(name, is_rehearsal=False)
        if margin := self._margin(new):
            with rehearsing():
                new = self._replace(payload_bits=(1 - margin) * self.payload_bits)._designed(name, is_rehearsal=False)
        trial = copy.deepcopy(new)
        new.amplify(best_amplification(self.model, trial, calibration.trials, calibration.task, self.progress))
        if self.payload_bits > 0 and calibration.held_out.count >= _FEWEST_HELD_OUT:
            self._check(name, new, verdicts.get(name))
        return new.state_dict()

    def _margin(self, new: InsertedBottleneck) -> float:
        """Return the share of the budget to leave unspent, because a few samples may be cheaper than new ones."""
        samples = sum(tally.samples for tally in self.calibration.tallies[0])
        if samples >= _SAMPLES_FOR_A_SURE_RATE or not new.quantizer.can_drift or self.plan.is_per_position:
            return 0.0
        trial = copy.deepcopy(new)
        with attached(self.model, trial), evaluating(self.model):
            inputs = quantizer_inputs(self.model, trial.quantizer, self.calibration.trials)
            lengths = packet_bits(trial.quantizer, inputs)
        if len(lengths) < _FEWEST_HELD_OUT or not lengths.any():
            return 0.0
        standard_error = float(lengths.std() / lengths.mean()) / samples**0.5
        # The fewer the samples, the more they also miss the rare ones that cost most.
        doubt = _STANDARD_ERRORS * standard_error * (1 - samples / _SAMPLES_FOR_A_SURE_RATE)
        return max(0.0, min(doubt - _HARMLESS_EXCESS, _WIDEST_MARGIN))

    def _check(self, name: str, new: InsertedBottleneck, rehearsed: Verdict | None) -> None:
        verdict = self._judged(copy.deepcopy(new))
        if not verdict.loss > _CLEARLY_USEFUL * verdict.loss_of_nothing:
            return
        if rehearsed is None or new.amplification != [1.0]:
            rehearsed = self._rehearsals([name], new.amplification).get(name, verdict)
        advice = "Raise bits, cut at a later layer, or give more data."
        measure = self.calibration.task.trial_loss_name
        warn_if_little_better(f"The bottleneck after '{self.site.after}'", measure, *rehearsed, advice)

    def _rehearsals(self, names: list[str], amplification: list[float] | None = None) -> dict[str, Verdict]:
        """Fit each quantizer without the held-out samples, and judge it on them. Those that fail are left out."""
        verdicts = {}
        for name in names if self.calibration.held_out.count >= _FEWEST_HELD_OUT else ():
            with rehearsing(), contextlib.suppress(ValueError):
                trial = self._designed(name, is_rehearsal=True)
                trial.amplify(amplification or [1.0])
                verdicts[name] = self._judged(trial)
        return {name: verdict for name, verdict in verdicts.items() if math.isfinite(verdict.loss)}

    def _designed(self, name: str, is_rehearsal: bool) -> InsertedBottleneck:
        parts = self.calibration.parts(quantizer_named(name).is_fixed_rate, is_rehearsal)
        with cpu_by_default():
            new = InsertedBottleneck()
            new.assemble(*design(parts, self.payload_bits, name, self.plan.arguments), site_json=self.site.to_json())
        return new

    def _judged(self, trial: InsertedBottleneck) -> Verdict:
        return judge(self.model, trial, self.calibration.held_out, self.calibration.task)
