"""The task of a model whose outputs may be logits or values."""

from typing import Any

from torch import Tensor

from .base import Task
from .classification import Classification


class Undecided(Task):
    """It keeps the squared error of the output small, which serves both. Class labels are still read as such."""

    def loss(self, output: Any, target: Tensor) -> Tensor:
        if target.numel() == self._select(output).numel() and target.is_floating_point():
            return super().loss(output, target)
        return Classification().loss(output, target)
