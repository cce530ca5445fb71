"""Measures what a bottleneck costs the task, beside the cost of sending nothing."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of, evaluating
from torch_gibq.running.tasks.base import Task, UnequalOutputsError

from .attachment import InsertedBottleneck, attached


class Verdict(NamedTuple):
    """Mean losses, beyond that of the original model. They are NaN if the outputs cannot be compared."""

    loss: float
    loss_of_nothing: float
    samples: int


class _ConstantGuess:
    """Finds the loss of the best constant output. A network may do far worse than that on its mean features."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._sums: list[Tensor] = []
        self._potential = 0.0
        self._rows = 0

    def add(self, points: Tensor | None) -> None:
        if points is not None:
            self._sums.append(points.cpu().double().sum(0))
            self._potential += float(self._task.potential(points.cpu().double()).sum())
            self._rows += len(points)

    def loss(self) -> float:
        if self._rows < 2 or len({each.shape for each in self._sums}) > 1:
            return math.inf
        mean = torch.stack(self._sums).sum(0) / self._rows
        return (self._potential / self._rows - float(self._task.potential(mean))) * (self._rows + 1) / (self._rows - 1)


@torch.no_grad()
def judge(model: nn.Module, trial: InsertedBottleneck, calls: Iterable[Call], task: Task) -> Verdict:
    """Run the model with a bottleneck, which is used up."""
    site = trial.site
    factors = trial.amplification
    guess = _ConstantGuess(task)
    totals = [0.0, 0.0]
    samples = 0
    with attached(model, trial), evaluating(model):
        for batch in calls:
            call = batch.to(device_of(model))
            mask = site.mask_of(call)
            count = call.count(site.signature.batch_dim)
            with trial.bypassed():
                original = call.copy().run(model)
            guess.add(task.points(original, mask))
            least = float(task.trial_loss(original, original, call.target, mask))
            for index, amplification in enumerate((factors, [0.0])):
                trial.amplify(amplification)
                try:
                    loss = float(task.trial_loss(call.copy().run(model), original, call.target, mask))
                except UnequalOutputsError:
                    loss = math.nan
                totals[index] += count * (loss - least)
            samples += count
    loss, loss_of_nothing = (total / samples if samples else math.nan for total in totals)
    return Verdict(loss, min(loss_of_nothing, guess.loss()), samples)
