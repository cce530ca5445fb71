"""What "the task" means for a model's output: how to probe it, train on it and score it."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_gibq.running.outputs import tensors_within


class UnequalOutputsError(ValueError):
    """Two outputs cannot be compared, since their sizes depend on what the model found."""


class Task:
    """Regression: the squared error of the output, or of the part of it that ``select`` returns."""

    quality_name = "mean squared error"
    trial_loss_name = "squared error"

    def __init__(self, select: Callable[[Any], Tensor] | None = None) -> None:
        self._select = select or main_output

    def watching(self, model: nn.Module) -> contextlib.AbstractContextManager[None]:
        """Return a context for the forward pass whose output is to be probed."""
        return contextlib.nullcontext()

    def probe(self, output: Any, target: Any, mask: Tensor | None, random: torch.Generator) -> Tensor:
        """Return a random scalar whose gradient ``g`` has ``E[g g']`` proportional to the task's metric."""
        values = real_positions(self._select(output), mask)
        return (values * random_signs(values, random)).sum()

    def weigh(self, gradients: Sequence[Tensor]) -> Sequence[Tensor]:
        """Give each sample its say in the metric. A probe has a gradient for each tensor at the cut."""
        return gradients

    def loss(self, output: Any, target: Tensor) -> Tensor:
        """Return the training loss against labels."""
        values = self._select(output).float()
        if target.numel() != values.numel():
            raise ValueError(f"the output has shape {tuple(values.shape)}, but the target {tuple(target.shape)}.")
        return functional.mse_loss(values, target.float().reshape(values.shape))

    def imitation_loss(self, output: Any, original: Any, mask: Tensor | None) -> Tensor:
        """Return the training loss against the output of the model without a bottleneck."""
        ours, theirs = (real_positions(self._select(each), mask) for each in (output, original))
        if ours.shape != theirs.shape:
            raise UnequalOutputsError(
                f"the task's tensor has shape {tuple(ours.shape)} with the bottleneck and {tuple(theirs.shape)} "
                "without. Pass task='detection', or a function whose result keeps its size."
            )
        return functional.mse_loss(ours, theirs)

    def trial_loss(self, output: Any, original: Any, target: Any, mask: Tensor | None) -> Tensor:
        """Return the loss by which a bottleneck is judged. It needs labels only if :meth:`probe` does."""
        return self.imitation_loss(output, original, mask)

    def quality(self, output: Any, target: Tensor) -> float:
        return float(self.loss(output, target))

    def agreement(self, output: Any, original: Any, mask: Tensor | None) -> float:
        """Return the quality, with the original model's output for labels."""
        return float(self.imitation_loss(output, original, mask))

    def as_target(self, output: Any) -> Tensor:
        """Return what stands in for a missing label."""
        return self._select(output)

    def points(self, output: Any, mask: Tensor | None) -> Tensor | None:
        """Return an output as rows whose mean is the best constant guess, if the task has such a form."""
        values = real_positions(self._select(output), mask)
        return values.reshape(len(values), -1) if values.dim() else None

    def potential(self, points: Tensor) -> Tensor:
        """Return a number for each row. Their mean, less that of the mean row, is the loss of guessing that row."""
        return points.square().mean(-1)


def main_output(output: Any) -> Tensor:
    """Return the logits of a model's output, or else its first floating-point tensor."""
    if isinstance(output, Mapping) and "logits" in output:
        return output["logits"]
    for leaf in (getattr(output, "logits", None), *tensors_within(output)):
        if isinstance(leaf, Tensor) and leaf.is_floating_point():
            return leaf
    raise ValueError(f"found no floating-point tensor in the model's {type(output).__name__}. Pass task=a callable.")


def real_positions(values: Tensor, mask: Tensor | None) -> Tensor:
    is_per_position = mask is not None and values.shape[:-1] == mask.shape
    return (values[mask] if is_per_position else values).float()


def random_signs(like: Tensor, random: torch.Generator) -> Tensor:
    return (2.0 * torch.randint(2, like.shape, generator=random, device="cpu") - 1).to(like.device)


def normalized(gradients: Sequence[Tensor]) -> list[Tensor]:
    """Scale the gradients of each sample to a length of one over all tensors."""

    def each_over(tensors: Sequence[Tensor], sizes: Tensor) -> list[Tensor]:
        return [(tensor.flatten(1).float() / sizes[:, None]).view(tensor.shape) for tensor in tensors]

    largest = torch.stack([gradient.flatten(1).abs().amax(1).float() for gradient in gradients]).amax(0)
    scaled = each_over(gradients, largest.clamp(min=1e-30))  # Squares must stay in float32's range.
    return each_over(scaled, torch.stack([each.flatten(1).norm(dim=1) for each in scaled]).norm(dim=0).clamp(min=1e-12))
