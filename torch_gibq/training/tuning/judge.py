"""Compares the states of a model on held-out samples, at equal bits, and keeps the best."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gibq.errors import warn
from torch_gibq.fitting.warnings import rehearsing
from torch_gibq.running.samples import Samples

from .subject import State, Subject

_PIECES = 48
"""The samples are judged in about so many batches, whose spread shows what may be chance."""
_HARMLESS = 0.02
_MOST_EXCESS = 1.02
_TOLERABLE_EXCESS = 0.04
_SHORTER_IF_SEEN = 1.5
_LONGER_IF_SEEN = 4.0


class _Trial(NamedTuple):
    state: State
    losses: Tensor
    """(lengths, batches)."""


class Judge:
    """A state beats the first only if its loss is lower, and if chance is unlikely to hide a rise at any length.

    Args:
        may_be_seen: Whether the first state may have been fitted on the held-out samples.
    """

    def __init__(self, subject: Subject, training: Samples, held_out: Samples, may_be_seen: bool) -> None:
        self._subject = subject
        self._training = training
        self._held_out = held_out
        batch_size = max(1, min(held_out.batch_size, held_out.count // _PIECES))
        self._pieces = dataclasses.replace(held_out, batch_size=batch_size)
        calls = subject.parts(self._pieces)
        counts = torch.tensor([call.count(subject.batch_dim) for call in calls], dtype=torch.float64, device="cpu")
        self._weights = counts / counts.sum()
        losses = self._losses()
        if not losses.isfinite().all():
            raise ValueError(f"the loss is {float(losses.sum())} on the held-out data. Check the data.")
        self._bits = None
        self._untouched: _Trial | None = None
        """The state as it came, if it was a little over its budget. Fewer bits alone would only make it worse."""
        if subject.budget is not None:
            self._bits, is_on_budget = self._length_to_hold(subject.budget, may_be_seen)
            if not is_on_budget:
                if self._is_tolerable(subject.budget, self._bits):
                    self._untouched = _Trial(subject.state(), losses)
                self._put_on_budget(self._bits)
                losses = self._losses()
        self._first = self._best = _Trial(subject.state(), losses)
        self._lowest: _Trial | None = None

    @property
    def first_state(self) -> State:
        return self._first.state

    def consider(self, state: State, *, refits: bool = False) -> None:
        """Judge a state on its budget, and leave the subject as it was. With ``refits``, it gets new tables first."""
        subject = self._subject
        present = subject.state()
        subject.restore(state)
        if refits:
            with rehearsing():
                subject.refit(self._training)
        if self._bits is None or subject.trim(self._held_out, self._bits) <= _MOST_EXCESS * self._bits:
            trial = _Trial(subject.state(), self._losses())
            if self._lowest is None or self._change(trial) < self._change(self._lowest):
                self._lowest = trial
            if self._change(trial) < self._change(self._best) and self._is_harmless(trial):
                self._best = trial
        subject.restore(present)

    def conclude(self) -> None:
        """Give the subject its best state, and warn if that is the first."""
        start = self._untouched or self._first
        if self._best is not self._first and self._change(self._best) < self._change(start):
            self._subject.restore(self._best.state)
            return
        self._subject.restore(start.state)
        count = self._held_out.count
        finding = f"found no state that keeps the budget on {count} held-out samples"
        if self._lowest is not None:
            old, new = (float(trial.losses.mean(0) @ self._weights) for trial in (start, self._lowest))
            change = f"the task's loss on {count} held-out samples from {old:.3g} to {new:.3g}"
            finding = f"lowered {change}, which may be chance" if new < old else f"raised {change} at best"
        warn(f"Fine-tuning {finding}, so the weights stay as they were. Give it more data, or lower lr or model_lr.")

    def _length_to_hold(self, budget: float, may_be_seen: bool) -> tuple[float, bool]:
        """Return the mean length that later states get on the held-out samples, and whether the first is on budget.

        A few samples miss the budget by chance, and would do so for every state. So their own length stands, as far as
        chance explains it, or the first state's knowledge of them, which mostly makes their packets shorter.
        """
        lengths = self._subject.packet_bits(self._held_out)
        held = float(lengths.mean())
        shorter = 0.0
        longer = 0.0
        if may_be_seen:  # Then the other samples tell of the first state just as well.
            lengths = torch.cat([lengths, self._subject.packet_bits(self._training)])
            shorter = budget * _SHORTER_IF_SEEN / len(lengths) ** 0.5
            longer = budget * _LONGER_IF_SEEN / len(lengths)
        spent = float(lengths.mean())
        if not held:
            return budget, True
        deviation = float(lengths.std()) if len(lengths) > 1 else math.inf
        chance = (_critical_value(len(lengths)) + 1) * deviation / len(lengths) ** 0.5
        if budget - chance - shorter <= spent <= budget + chance + longer:
            return held * min(1, (budget + chance) / spent), True
        return held * budget / spent, False

    def _is_tolerable(self, budget: float, bits: float) -> bool:
        """Whether the held-out samples take only a little more than ``bits``, as a share of whole packets."""
        excess = float(self._subject.packet_bits(self._held_out).mean()) - bits
        return 0 < excess < _TOLERABLE_EXCESS * (budget + self._subject.header_bits(self._held_out))

    def _put_on_budget(self, budget: float) -> None:
        """Use new tables only if the steps alone cannot get there, since tables overfit."""
        subject = self._subject
        start = subject.state()
        if abs(subject.trim(self._held_out, budget) / budget - 1) > _MOST_EXCESS - 1:
            subject.restore(start)
            subject.refit(self._training)
            subject.trim(self._held_out, budget)

    @torch.no_grad()
    def _losses(self) -> Tensor:
        subject = self._subject
        calls = subject.parts(self._pieces)
        losses = [[float(subject.loss(call, share)) for share in subject.shares] for call in calls]
        return torch.tensor(losses, dtype=torch.float64, device="cpu").T

    def _changes(self, trial: _Trial) -> Tensor:
        """Return each batch's rise in loss, as a share of the first state's mean loss at that length."""
        first = self._first.losses
        return (trial.losses - first).nan_to_num(math.inf) / (first @ self._weights).abs().clamp(min=1e-30)[:, None]

    def _change(self, trial: _Trial) -> float:
        return float(self._changes(trial).mean(0) @ self._weights)

    def _is_harmless(self, trial: _Trial) -> bool:
        changes = self._changes(trial)
        count = len(self._weights)
        if count < 2:
            return False
        mean = changes @ self._weights
        error = ((changes - mean[:, None]) * self._weights).square().sum(1).mul(count / (count - 1)).sqrt()
        # Where rare samples make most of a loss, the next may do as much harm as the largest change so far.
        unseen = (changes.abs() * self._weights).amax(1)
        return bool((mean + _critical_value(count) * error + unseen < _HARMLESS).all())


def _critical_value(count: int) -> float:
    """Return about the number of standard errors that Student's t exceeds once in 40 times."""
    return 2 + 5 / max(count - 1.5, 0.5)
