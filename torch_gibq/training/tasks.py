"""What "the task" means for a model's output: how to probe it, train on it and score it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .outputs import tensors_within

TaskSpec = str | Callable[..., Tensor]


class Task:
    """Regression: the squared error of the output, or of the part of it that ``select`` returns."""

    quality_name = "mean squared error"

    def __init__(self, select: Callable[[Any], Tensor] | None = None) -> None:
        self._select = select or main_output

    def probe(self, output: Any, target: Any, mask: Tensor | None, random: torch.Generator) -> Tensor:
        """A random scalar whose gradient ``g`` has ``E[g g']`` proportional to the task's metric."""
        values = _real_positions(self._select(output), mask)
        return (values * _random_signs(values, random)).sum()

    def weigh(self, gradient: Tensor) -> Tensor:
        """Give each sample of a probe's gradient its say in the metric."""
        return gradient

    def loss(self, output: Any, target: Tensor) -> Tensor:
        """The training loss against labels."""
        values = self._select(output).float()
        if target.numel() != values.numel():
            raise ValueError(f"the output has shape {tuple(values.shape)}, but the target {tuple(target.shape)}.")
        return functional.mse_loss(values, target.float().reshape(values.shape))

    def imitation_loss(self, output: Any, original: Any, mask: Tensor | None) -> Tensor:
        """The training loss against the output of the model without a bottleneck."""
        ours, theirs = (_real_positions(self._select(each), mask) for each in (output, original))
        return functional.mse_loss(ours, theirs)

    def quality(self, output: Any, target: Tensor) -> float:
        return float(self.loss(output, target))

    def agreement(self, output: Any, original: Any, mask: Tensor | None) -> float:
        """The quality, with the original model's output for labels."""
        return float(self.imitation_loss(output, original, mask))

    def as_target(self, output: Any) -> Tensor:
        """What stands in for a missing label."""
        return self._select(output)


class Classification(Task):
    """Logits: last for vectors and tokens, on dimension 1 for maps. A single logit means two classes."""

    quality_name = "accuracy"

    def probe(self, output: Any, target: Any, mask: Tensor | None, random: torch.Generator) -> Tensor:
        # As if a class were drawn from the softmax: the same Fisher matrix, but with less variance.
        log_p = _real_positions(self._logits(output), mask).log_softmax(-1)
        return (log_p * (log_p.detach() / 2).exp() * _random_signs(log_p, random)).sum()

    def weigh(self, gradient: Tensor) -> Tensor:
        # A confident sample has almost no gradient, yet a coarse quantizer flips it too: all count alike.
        rows = gradient.flatten(1).float()
        rows = rows / rows.abs().amax(1, keepdim=True).clamp(min=1e-30)
        return functional.normalize(rows).view(gradient.shape)

    def loss(self, output: Any, target: Tensor) -> Tensor:
        logits = self._logits(output)
        if target.numel() != logits[..., 0].numel():
            raise ValueError(f"expected class labels of shape {tuple(logits.shape[:-1])}, not {tuple(target.shape)}.")
        return functional.cross_entropy(logits.flatten(0, -2), target.flatten().long())

    def imitation_loss(self, output: Any, original: Any, mask: Tensor | None) -> Tensor:
        log_q, log_p = (_real_positions(self._logits(each), mask).log_softmax(-1) for each in (output, original))
        return (log_p.exp() * (log_p - log_q)).sum(-1).mean()

    def quality(self, output: Any, target: Tensor) -> float:
        labels = target.flatten()
        return float((self.as_target(output).flatten() == labels)[labels >= 0].float().mean())

    def agreement(self, output: Any, original: Any, mask: Tensor | None) -> float:
        ours, theirs = (_real_positions(self._logits(each), mask).argmax(-1) for each in (output, original))
        return float((ours == theirs).float().mean())

    def as_target(self, output: Any) -> Tensor:
        return self._logits(output).argmax(-1)

    def _logits(self, output: Any) -> Tensor:
        logits = self._select(output).float()
        logits = logits[:, None] if logits.dim() == 1 else logits.movedim(1, -1) if logits.dim() > 3 else logits
        return functional.pad(logits, (1, 0)) if logits.shape[-1] == 1 else logits


class CustomLoss(Task):
    """The user's ``loss(output, target)``, whose gradients on labelled data give the metric."""

    quality_name = "loss"

    def __init__(self, loss: Callable[[Any, Any], Tensor]) -> None:
        super().__init__()
        self._loss = loss

    def probe(self, output: Any, target: Any, mask: Tensor | None, random: torch.Generator) -> Tensor:
        return self.loss(output, target)

    def loss(self, output: Any, target: Tensor | None) -> Tensor:
        if target is None:
            raise ValueError("task(output, target) needs batches with labels. Without them, pass task(output).")
        return self._loss(output, target).mean()

    def agreement(self, output: Any, original: Any, mask: Tensor | None) -> float:
        return self.quality(output, self.as_target(original))


def resolve_task(task: TaskSpec) -> Task:
    """Read the ``task`` argument of ``insert``."""
    if task == "classification":
        return Classification()
    if task == "mse":
        return Task()
    if not callable(task):
        raise ValueError(f"task must be 'classification', 'mse' or a callable, but is {task!r}.")
    try:
        inspect.signature(task.forward if isinstance(task, torch.nn.Module) else task).bind(None)
    except TypeError:
        return CustomLoss(task)
    except ValueError:  # Built-in functions, such as torch.sigmoid, have no signature.
        pass
    return Task(task)


def main_output(output: Any) -> Tensor:
    """The logits of a model's output, or else its first floating-point tensor."""
    if isinstance(output, Mapping) and "logits" in output:
        return output["logits"]
    for leaf in (getattr(output, "logits", None), *tensors_within(output)):
        if isinstance(leaf, Tensor) and leaf.is_floating_point():
            return leaf
    raise ValueError(f"found no floating-point tensor in the model's {type(output).__name__}. Pass task=a callable.")


def _real_positions(values: Tensor, mask: Tensor | None) -> Tensor:
    is_per_position = mask is not None and values.shape[:-1] == mask.shape
    return (values[mask] if is_per_position else values).float()


def _random_signs(like: Tensor, random: torch.Generator) -> Tensor:
    return (2.0 * torch.randint(2, like.shape, generator=random, device="cpu") - 1).to(like.device)
