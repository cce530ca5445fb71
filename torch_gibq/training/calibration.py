"""Fits the torch_gibq layers inside a model, and initialises ordinary layers by CCA."""

import contextlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._ranks import from_all_ranks, from_first_rank
from torch_gibq._tensors import fitting_mode
from torch_gibq.errors import naming_errors
from torch_gibq.fitting.directions import task_directions
from torch_gibq.fitting.ridge import fit_ridge
from torch_gibq.fitting.summary import Needs, summarize
from torch_gibq.layers.codec import TaskCodec
from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.layers.projection import GIBProjection
from torch_gibq.layers.quantizer import Quantizer
from torch_gibq.running.batches import Batches, calls, repeatable
from torch_gibq.running.models import (
    ModelT,
    evaluating,
    find_module,
    restored_on_failure,
    run_until_stopped,
    stop_at_input,
    unwrap,
)


def calibrate(
    model: ModelT,
    batches: Batches,
    *,
    rebudget: bool = False,
    targets: str = "auto",
    distributed: bool = True,
    progress: bool = True,
) -> ModelT:
    """Fit every torch_gibq layer in ``model`` on what reaches it, in call order, and return the model.

    The model runs in eval mode, once for each layer and only as far as that layer. Its other weights,
    statistics and modes stay as they are. If anything fails, no layer is changed.

    A layer that a forward pass calls twice is fitted on its first input. A quantizer leaves out what its ``mask``
    hides; a projection has no mask and sees padding too.

    Args:
        batches: Tensors, ``(x, y)`` pairs or dicts of keyword arguments. ``y`` is the target of every layer.
            With several layers to fit, a one-shot iterator is stored; a ``DataLoader`` streams.
        rebudget: Leave projections and codebooks alone, and only bring each quantizer back on its budget.
        targets: Whether ``y`` holds ``"classes"`` or ``"values"``, as for a layer's ``fit``.
        distributed: As for a layer's ``fit``: all ranks call this, each with its shard.
        progress: Show a bar for long passes.
    """
    root = unwrap(model)
    pending = dict(_fittable(root, rebudget))
    if not pending:
        raise ValueError(f"{type(root).__name__} has no torch_gibq layer to calibrate. Add one, or use gibq.insert.")
    for module in () if rebudget else root.modules():
        if hasattr(module, "find_place_in"):  # An adapter may need to know what kind of parent calls it.
            module.find_place_in(root)  # type: ignore[operator]
    if len(pending) > 1:
        batches = _stored(batches, distributed)
    with evaluating(root), restored_on_failure(*pending):
        while pending:
            reached = _inputs(root, list(pending), batches, "calibrate" if progress else None)
            layer, data = _first_reached(reached, pending, distributed)
            with naming_errors(f"calibrate of {pending.pop(layer)!r}"):
                if isinstance(layer, ConditionalQuantizer):
                    layer.fit(((x, *context) for x, _, context in data), distributed=distributed)
                elif isinstance(layer, Quantizer) and (rebudget or layer.follows_transform):
                    layer.rebudget(((x, None, mask) for x, _, mask in data), distributed=distributed)
                else:
                    layer.fit(data, targets=targets, distributed=distributed)
    return model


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
    A ``GIBProjection`` is fitted with its own settings.

    Args:
        layer: Its name in ``model.named_modules()``.
        batches: ``(x, y)`` pairs, or dicts with ``labels``.
        objective: ``"mi"`` for CCA; ``"mse"`` for the principal axes of the linear prediction.
        targets, distributed: As for a layer's ``fit``.
    """
    root = unwrap(model)
    module = find_module(root, layer)
    data = (batch for _, batch in _inputs(root, [module], batches, "cca_init"))
    if isinstance(module, GIBProjection):
        with evaluating(root), naming_errors(f"cca_init of {layer!r}"):
            module.fit(data, targets=targets, distributed=distributed)
        return model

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
    with evaluating(root), naming_errors(f"cca_init of {layer!r}"):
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
    return model


def _fittable(module: nn.Module, quantizers_only: bool, name: str = "") -> Iterator[tuple[Any, str]]:
    if isinstance(module, Quantizer if quantizers_only else Quantizer | GIBProjection | TaskCodec):
        yield module, name
    else:
        for child_name, child in module.named_children():
            yield from _fittable(child, quantizers_only, f"{name}.{child_name}".lstrip("."))


def _stored(batches: Batches, distributed: bool) -> Batches:
    """``repeatable(batches)``, such that a loader that fails on one rank stops them all."""
    stored: list[Batches] = []
    from_all_ranks(lambda: stored.append(repeatable(batches)), distributed)
    return stored[0]


def _inputs(
    model: nn.Module, layers: list[nn.Module], batches: Batches, description: str | None
) -> Iterator[tuple[nn.Module, tuple[Tensor, Any, Any]]]:
    """For each batch, the first of ``layers`` that it reaches, with the ``(x, y, context)`` to fit it on."""
    for call in calls(batches, description, model):
        with contextlib.ExitStack() as hooks:
            for layer in layers:
                if isinstance(layer, Quantizer):
                    hooks.enter_context(layer.intercepting(stop_at_input))
                else:
                    hooks.enter_context(layer.register_forward_pre_hook(_stop_before, with_kwargs=True))
            stop = run_until_stopped(model, call)
        if stop is not None:
            yield stop.module, (stop.value[0], call.target, stop.value[1])


def _stop_before(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    stop_at_input(layer, (*args, *kwargs.values())[0], None)


def _first_reached(reached: Iterator[Any], pending: dict[Any, str], distributed: bool) -> tuple[Any, Iterator[Any]]:
    """The layer that comes first in call order, and its data. A rank without data learns it from the others."""
    head: list[Any] = []

    def first_name() -> str | None:
        head.extend(islice(reached, 1))
        return pending[head[0][0]] if head else None

    names = [name for name in from_all_ranks(first_name, distributed) if name is not None]
    if not names:
        raise ValueError(
            f"calibrate: no batch reached {list(pending.values())}. Pass data on which the model calls them."
        )
    layer = next(layer for layer, name in pending.items() if name == names[0])
    return layer, (batch for source in (head, reached) for module, batch in source if module is layer)
