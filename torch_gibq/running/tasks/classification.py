"""The task of a classifier."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .base import Task, normalized, random_signs, real_positions


class Classification(Task):
    """Logits: last for vectors and tokens, on dimension 1 for maps. A single logit means two classes."""

    quality_name = "accuracy"
    trial_loss_name = "KL divergence"

    def probe(self, output: Any, target: Any, mask: Tensor | None, random: torch.Generator) -> Tensor:
        # As if a class were drawn from the softmax: the same Fisher matrix, but with less variance.
        log_p = real_positions(self._logits(output), mask).log_softmax(-1)
        return (log_p * (log_p.detach() / 2).exp() * random_signs(log_p, random)).sum()

    def weigh(self, gradients: Sequence[Tensor]) -> Sequence[Tensor]:
        # A confident sample has almost no gradient, yet a coarse quantizer flips it too: all count alike.
        return normalized(gradients)

    def loss(self, output: Any, target: Tensor) -> Tensor:
        logits = self._logits(output)
        if target.numel() != logits[..., 0].numel():
            raise ValueError(f"expected class labels of shape {tuple(logits.shape[:-1])}, not {tuple(target.shape)}.")
        return functional.cross_entropy(logits.flatten(0, -2), target.flatten().long())

    def imitation_loss(self, output: Any, original: Any, mask: Tensor | None) -> Tensor:
        log_q, log_p = (real_positions(self._logits(each), mask).log_softmax(-1) for each in (output, original))
        return (log_p.exp() * (log_p - log_q)).sum(-1).mean()

    def quality(self, output: Any, target: Tensor) -> float:
        labels = target.flatten()
        return float((self.as_target(output).flatten() == labels)[labels >= 0].float().mean())

    def agreement(self, output: Any, original: Any, mask: Tensor | None) -> float:
        ours, theirs = (real_positions(self._logits(each), mask).argmax(-1) for each in (output, original))
        return float((ours == theirs).float().mean())

    def as_target(self, output: Any) -> Tensor:
        return self._logits(output).argmax(-1)

    def points(self, output: Any, mask: Tensor | None) -> Tensor | None:
        return real_positions(self._logits(output), mask).flatten(0, -2).softmax(-1)

    def potential(self, points: Tensor) -> Tensor:
        return torch.xlogy(points, points).sum(-1)

    def _logits(self, output: Any) -> Tensor:
        logits = self._select(output).float()
        if logits.dim() == 1:
            logits = logits[:, None]
        elif logits.dim() > 3:
            logits = logits.movedim(1, -1)
        return functional.pad(logits, (1, 0)) if logits.shape[-1] == 1 else logits
