"""Judges each epoch on held-out samples, keeps the best, and stops training that overfits."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from torch_gibq import record
from torch_gibq.recipes.data import Split
from torch_gibq.running.models import evaluating
from torch_gibq.running.samples import stretches_of

_MOST_SAMPLES = 4096
_PATIENCE = 4
_MOST_EXCESS = 1.05
_NOTABLE = 0.05


def parted(split: Split, share: float) -> tuple[Split, Split]:
    """Return the samples to train on, and those to validate on."""
    is_held = torch.zeros(len(split), dtype=torch.bool)
    is_held[stretches_of(len(split), min(math.ceil(share * len(split)), _MOST_SAMPLES))] = True
    return Split(split.x[~is_held], split.y[~is_held]), Split(split.x[is_held], split.y[is_held])


class KeepBest(Callback):
    """Logs ``val/nmse``. Training stops when that has stayed above its best for some epochs while its own error fell.

    Attributes:
        best: The ``epoch`` with the lowest held-out ``error``, with its ``training_error`` and its ``weights``.
    """

    def __init__(self, training: Split, validation: Split) -> None:
        rows = stretches_of(len(training), _MOST_SAMPLES, _MOST_SAMPLES)
        self._training = Split(training.x[rows], training.y[rows])
        self._validation = validation
        self.best: dict[str, Any] = {}
        self.has_stopped = False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.has_stopped:  # It resumes a run that is over.
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        own = (*self._measure(trainer, pl_module, self._validation), *self._measure(trainer, pl_module, self._training))
        error, _, training_error, bits = trainer.strategy.broadcast(own)
        pl_module.log("val/nmse", error, prog_bar=True, sync_dist=True)
        if pl_module.budget is not None and bits > _MOST_EXCESS * pl_module.budget.bits:
            return  # Its error is bought with bits that it will have to give back.
        best = self.best
        if error < best.get("error", math.inf):
            weights = {name: tensor.to("cpu", copy=True) for name, tensor in pl_module.network.state_dict().items()}
            epoch = trainer.current_epoch
            self.best = {"epoch": epoch, "error": error, "training_error": training_error, "weights": weights}
        elif best and trainer.current_epoch - best["epoch"] >= _PATIENCE:
            has_risen = error > (1 + _NOTABLE) * best["error"]
            self.has_stopped = has_risen and training_error < (1 - _NOTABLE) * best["training_error"]
            trainer.should_stop = trainer.should_stop or self.has_stopped

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "has_stopped": self.has_stopped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]
        self.has_stopped = state_dict["has_stopped"]

    @torch.no_grad()
    def _measure(self, trainer: Trainer, pl_module: Any, split: Split) -> tuple[float, float]:
        """Return the NMSE, and the mean ideal code length."""
        network = pl_module.network
        x: Tensor = trainer.precision_plugin.convert_input(split.x.to(pl_module.device))
        bits = 0.0
        with evaluating(network):
            if network.quantizer is None:
                prediction = network(x)
            else:
                with record(network) as rec:
                    prediction = network(x)
                bits = float(rec.bits.mean())
        error = (prediction.cpu().double() - split.y).square().mean() / float(network.targets.scale) ** 2
        return float(error), bits
