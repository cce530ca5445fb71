"""Finds how much to amplify decoded features, by trying a few factors on some of the calibration data.

The estimate of least squared error has less energy than the features that it stands for. At low rates it has so
much less that the thresholds of later layers silence it, and a quadratic metric cannot foresee that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_gibq.training.batches import Call
from torch_gibq.training.models import device_of, evaluating
from torch_gibq.training.tasks import CustomLoss, Task

from .attachment import InsertedBottleneck, attach, detach

_FACTORS = (1.0, 1.08, 1.17, 1.3)
_LEAST_IMPROVEMENT = 0.03
_KEPT_FEATURES = 1 << 23
_KEPT_INPUTS = 1 << 25


class TrialBatches:
    """Keeps evenly spaced batches of a stream, within a bound on their inputs and on the features at the cut."""

    def __init__(self) -> None:
        self._kept: list[tuple[Call, float]] = []
        self._seen, self._stride = 0, 1

    def offer(self, call: Call, features: Tensor) -> None:
        if self._seen % self._stride == 0:
            share = max(features.numel() / _KEPT_FEATURES, sum(map(Tensor.numel, call.tensors())) / _KEPT_INPUTS)
            self._kept.append((call.map(lambda tensor: tensor.detach().to("cpu", copy=True)), share))
            if len(self._kept) > 1 and sum(share for _, share in self._kept) > 1:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._seen += 1

    def calls(self) -> list[Call]:
        return [call for call, _ in self._kept]


@torch.no_grad()
def best_amplification(
    model: nn.Module, trial: InsertedBottleneck, calls: Sequence[Call], task: Task, progress: bool
) -> float:
    """Return the factor on the decoded features that serves the task best. ``trial`` is used up."""
    attach(model, trial)
    try:
        with evaluating(model):
            losses = torch.zeros(len(_FACTORS), dtype=torch.float64, device="cpu")
            for call in tqdm(
                calls, "choosing the amplification", leave=False, disable=not progress, delay=1, unit="batch"
            ):
                losses += _losses(model, trial, call.to(device_of(model)), task)
    finally:
        detach(model)
    best = int(losses.nan_to_num(torch.inf).argmin())
    return _FACTORS[best] if losses[0] - losses[best] > _LEAST_IMPROVEMENT * losses[0].abs() else 1.0


def _losses(model: nn.Module, trial: InsertedBottleneck, call: Call, task: Task) -> Tensor:
    mask = trial.site.mask_of(call)
    with trial.bypassed():
        original = call.copy().run(model)
    losses = []
    for factor in _FACTORS:
        trial.amplify(factor)
        output = call.copy().run(model)
        trial.amplify(1 / factor)
        loss = (
            task.loss(output, call.target)
            if isinstance(task, CustomLoss)
            else task.imitation_loss(output, original, mask)
        )
        losses.append(float(loss))
    return torch.tensor(losses, dtype=torch.float64, device="cpu") * len(call.tensors()[0])
