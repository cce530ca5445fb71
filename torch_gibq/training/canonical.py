"""Starts a layer of a model from the canonical directions of its input."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._ranks import from_first_rank
from torch_gibq._tensors import fitting_mode
from torch_gibq.errors import naming_errors
from torch_gibq.fitting.directions import task_directions
from torch_gibq.fitting.ridge import fit_ridge
from torch_gibq.fitting.summary import Needs, summarize
from torch_gibq.layers.projection import GIBProjection
from torch_gibq.running.batches import Batches, calls
from torch_gibq.running.models import (
    ModelT,
    evaluating,
    find_module,
    unwrap,
)
from torch_gibq.running.reaching import inputs_of

from .skill import Watch


def cca_init(
    model: ModelT,
    layer: str,
    batches: Batches,
    *,
    objective: str = "mi",
    targets: str = "auto",
    distributed: bool = True,
) -> ModelT:
    """Set a layer's weights to the directions of its input that best predict the target; return the model.

    A ``Linear`` or 1x1 convolution gets uncorrelated features of unit variance, centred if it has a bias. Rows
    beyond the number of canonical directions keep their weights, as zeros could never recover behind a ReLU.
    A ``GIBProjection`` is fitted with its own settings. It warns if the model predicted its targets better before.

    Args:
        layer: Its name in ``model.named_modules()``.
        batches: ``(x, y)`` pairs, or dicts with ``labels``.
        objective: ``"mi"`` for CCA; ``"mse"`` for the principal axes of the linear prediction.
        targets, distributed: As for a layer's ``fit``.
    """
    root = unwrap(model)
    module = find_module(root, layer)
    watch = Watch(root, [module])
    data = (batch for _, batch in inputs_of(root, [module], watch.passing(calls(batches, "cca_init", root))))
    with evaluating(root):
        if isinstance(module, GIBProjection):
            with naming_errors(f"cca_init of {layer!r}"):
                module.fit(data, targets=targets, distributed=distributed)
        else:
            _start_linear(module, layer, data, objective, targets, distributed)
    watch.warn_of_harm(f"cca_init of {layer!r}", "It replaces the layer's weights, so call it only before training.")
    return model


def _start_linear(
    module: nn.Module, layer: str, data: Iterable[Any], objective: str, targets: str, distributed: bool
) -> None:
    is_convolution = isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d)
    is_pointwise = is_convolution and set(module.kernel_size) == {1} and module.groups == 1  # type: ignore[arg-type]
    if not (is_pointwise or isinstance(module, nn.Linear)):
        raise ValueError(
            f"cca_init needs a Linear, an ungrouped 1x1 Conv or a GIBProjection, but {layer!r} is {module}."
        )
    weight = module.weight
    bias = module.bias
    if not isinstance(weight, nn.Parameter):
        raise ValueError(f"the weight of {layer!r} is computed by a parametrization. Call cca_init before adding it.")
    with naming_errors(f"cca_init of {layer!r}"):
        needs = Needs(weight.shape[1], regression=True)
        summary = summarize(
            data, None, needs, dim=1 if is_convolution else -1, distributed=distributed, targets=targets
        )

        @fitting_mode()
        def best_directions() -> Tensor:
            directions = task_directions(fit_ridge(summary, "cca_init").moments, objective)[0][: len(weight)]
            return directions / ((directions @ summary.moments.cov_x) * directions).sum(1, keepdim=True).sqrt()

        directions = from_first_rank(best_directions, distributed)
    mean = summary.moments.mean_x + (0 if summary.origin is None else summary.origin)
    with torch.no_grad():
        weight[: len(directions)] = directions.view(-1, *weight.shape[1:]).to(weight)
        if isinstance(bias, Tensor):
            bias[: len(directions)] = (-directions @ mean).to(bias)
