"""Finds how much to amplify decoded features, by trying a few factors on some of the calibration data.

The estimate of least squared error has less energy than the features that it stands for. At low rates it has so
much less that the thresholds of later layers silence it, and a quadratic metric cannot foresee that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of, evaluating
from torch_gibq.running.tasks import CustomLoss
from torch_gibq.running.tasks.base import Task, UnequalOutputsError

from .attachment import InsertedBottleneck, attach, detach

_FACTORS = (1.0, 1.08, 1.17, 1.3)
_LOW_RATE_FACTORS = (1.0, 1.17, 1.35, 1.6)
_SHARES = (1, 1 / 4, 1 / 16)
"""The lengths to try, where packets can have several."""
_LEAST_IMPROVEMENT = 0.03
_KEPT_FEATURES = 1 << 23
_KEPT_INPUTS = 1 << 25
_KEPT_OUTPUTS = 1 << 27


class TrialBatches:
    """Keeps evenly spaced batches of a stream, within bounds on their inputs, features and outputs."""

    def __init__(self, output_growth: float) -> None:
        self._most_inputs = min(_KEPT_INPUTS, _KEPT_OUTPUTS / max(1, output_growth))
        self._kept: list[tuple[Call, float]] = []
        self._seen = 0
        self._stride = 1

    def offer(self, call: Call, features: int) -> None:
        if self._seen % self._stride == 0:
            share = max(features / _KEPT_FEATURES, sum(map(Tensor.numel, call.tensors())) / self._most_inputs)
            self._kept.append((call.map(lambda tensor: tensor.detach().to("cpu", copy=True)), share))
            if len(self._kept) > 1 and sum(share for _, share in self._kept) > 1:
                self._kept = self._kept[::2]
                self._stride *= 2
        self._seen += 1

    def calls(self) -> list[Call]:
        return [call for call, _ in self._kept]


@torch.no_grad()
def best_amplification(
    model: nn.Module, trial: InsertedBottleneck, calls: Sequence[Call], task: Task, progress: bool
) -> list[float]:
    """Return the factors on the decoded features that serve the task best. ``trial`` is used up."""
    shares = trial.site.frame.usable_shares(_SHARES)
    factors = [_FACTORS if share == 1 else _LOW_RATE_FACTORS for share in shares]
    totals = torch.zeros(len(factors), len(_FACTORS), dtype=torch.float64, device="cpu")
    attach(model, trial)
    try:
        with evaluating(model):
            bar = tqdm(calls, "choosing the amplification", leave=False, disable=not progress, delay=1, unit="batch")
            for call in bar:
                totals += _losses(model, trial, call.to(device_of(model)), task, factors)
    except UnequalOutputsError:
        return [1.0]
    finally:
        detach(model)
    best = totals.nan_to_num(torch.inf).argmin(1).tolist()
    return [
        own[index] if losses[0] - losses[index] > _LEAST_IMPROVEMENT * losses[0].abs() else 1.0
        for own, losses, index in zip(factors, totals, best, strict=True)
    ]


def _losses(
    model: nn.Module, trial: InsertedBottleneck, call: Call, task: Task, factors: Sequence[Sequence[float]]
) -> Tensor:
    """Return the summed loss of a batch for each rate and factor."""
    mask = trial.site.mask_of(call)
    with trial.bypassed():
        original = call.copy().run(model)

    def loss(rate: int, factor: float) -> float:
        trial.amplify([factor])
        with trial.limited(_SHARES[rate]):
            output = call.copy().run(model)
        is_labelled = isinstance(task, CustomLoss)
        return float(task.loss(output, call.target) if is_labelled else task.imitation_loss(output, original, mask))

    losses = [[loss(rate, factor) for factor in own] for rate, own in enumerate(factors)]
    return torch.tensor(losses, dtype=torch.float64, device="cpu") * call.count(trial.site.signature.batch_dim)
