"""Finds how much to amplify decoded features, by trying a few factors on some of the calibration data.

The estimate of least squared error has less energy than the features that it stands for. At low rates it has so
much less that the thresholds of later layers silence it, and a quadratic metric cannot foresee that.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of, evaluating
from torch_gibq.running.tasks.base import Task, UnequalOutputsError

from .attachment import InsertedBottleneck, attached

_FACTORS = (1.0, 1.08, 1.17, 1.3)
_LOW_RATE_FACTORS = (1.0, 1.17, 1.35, 1.6)
_SHARES = (1, 1 / 4, 1 / 16)
"""The lengths to try, where packets can have several."""
_LEAST_IMPROVEMENT = 0.03


@torch.no_grad()
def best_amplification(
    model: nn.Module, trial: InsertedBottleneck, calls: Iterable[Call], task: Task, progress: bool
) -> list[float]:
    """Return the factors on the decoded features that serve the task best. ``trial`` is used up."""
    shares = trial.site.frame.usable_shares(_SHARES)
    factors = [_FACTORS if share == 1 else _LOW_RATE_FACTORS for share in shares]
    totals = torch.zeros(len(factors), len(_FACTORS), dtype=torch.float64, device="cpu")
    try:
        with attached(model, trial), evaluating(model):
            bar = tqdm(calls, "choosing the amplification", leave=False, disable=not progress, delay=1, unit="batch")
            for call in bar:
                totals += _losses(model, trial, call.to(device_of(model)), task, factors)
    except UnequalOutputsError:
        return [1.0]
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
        return float(task.trial_loss(output, original, call.target, mask))

    losses = [[loss(rate, factor) for factor in own] for rate, own in enumerate(factors)]
    return torch.tensor(losses, dtype=torch.float64, device="cpu") * call.count(trial.site.signature.batch_dim)
