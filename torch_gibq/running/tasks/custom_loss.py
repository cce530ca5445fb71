"""The task that a user's own loss defines."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .base import Task


class CustomLoss(Task):
    """The user's ``loss(output, target)``, whose gradients on labelled data give the metric."""

    quality_name = "loss"
    trial_loss_name = "added loss"

    def __init__(self, loss: Callable[[Any, Any], Tensor]) -> None:
        super().__init__()
        self._loss = loss

    def probe(self, output: Any, target: Any, mask: Tensor | None, random: torch.Generator) -> Tensor:
        return self.loss(output, target)

    def loss(self, output: Any, target: Tensor | None) -> Tensor:
        if target is None:
            raise ValueError("task(output, target) needs batches with labels. Without them, pass task(output).")
        return self._loss(output, target).mean()

    def trial_loss(self, output: Any, original: Any, target: Any, mask: Tensor | None) -> Tensor:
        return self.loss(output, target)

    def agreement(self, output: Any, original: Any, mask: Tensor | None) -> float:
        return self.quality(output, self.as_target(original))

    def points(self, output: Any, mask: Tensor | None) -> None:
        return None
