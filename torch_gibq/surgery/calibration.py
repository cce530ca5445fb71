"""Fits the torch_gibq layers inside a model, and initialises ordinary layers by CCA."""

import contextlib
import copy
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from ..layers.base import Layer
from ..layers.codec import TaskCodec
from ..layers.projection import GIBProjection, task_directions
from ..layers.quantizer import Quantizer
from ..layers.ranks import from_all_ranks, from_first_rank
from ..layers.summary import summarize
from .batches import Batches, calls, repeatable
from .models import ModelT, StopForward, evaluating, find_module, run_until_stopped, unwrap


def calibrate(
    model: ModelT,
    batches: Batches,
    *,
    rebudget: bool = False,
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
        distributed: As for a layer's ``fit``: all ranks call this, each with its shard.
        progress: Show a bar for long passes.
    """
    root = unwrap(model)
    pending = dict(_fittable(root, rebudget))
    if not pending:
        raise ValueError(f"{type(root).__name__} has no torch_gibq layer to calibrate. Add one, or use gibq.insert.")
    if len(pending) > 1:
        batches = _stored(batches, distributed)
    with evaluating(root), _restored_on_failure(list(pending)):
        while pending:
            reached = _inputs(root, list(pending), batches, "calibrate" if progress else None)
            layer, data = _first_reached(reached, pending, distributed)
            with _naming_errors(f"calibrate of {pending.pop(layer)!r}"):
                if isinstance(layer, Quantizer) and (rebudget or layer._follows_transform):
                    layer.rebudget(((x, None, mask) for x, _, mask in data), distributed=distributed)
                else:
                    layer.fit(data, distributed=distributed)
    return model


def cca_init(model: ModelT, layer: str, batches: Batches, *, objective: str = "mi", distributed: bool = True) -> ModelT:
    """Set a layer's weights to the directions of its input that best predict the target; return the model.

    A ``Linear`` or 1x1 convolution gets uncorrelated features of unit variance, centred if it has a bias. Rows
    beyond the number of canonical directions keep their weights, as zeros could never recover behind a ReLU.
    A ``GIBProjection`` is fitted with its own settings.

    Args:
        layer: Its name in ``model.named_modules()``.
        batches: ``(x, y)`` pairs, or dicts with ``labels``.
        objective: ``"mi"`` for CCA; ``"mse"`` for the principal axes of the linear prediction.
        distributed: As for a layer's ``fit``.
    """
    root = unwrap(model)
    module = find_module(root, layer)
    data = (batch for _, batch in _inputs(root, [module], batches, "cca_init"))
    if isinstance(module, GIBProjection):
        with evaluating(root), _naming_errors(f"cca_init of {layer!r}"):
            module.fit(data, distributed=distributed)
        return model

    is_convolution = isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d)
    is_pointwise = is_convolution and set(module.kernel_size) == {1} and module.groups == 1  # type: ignore[arg-type]
    if not (is_pointwise or isinstance(module, nn.Linear)):
        raise ValueError(
            f"cca_init needs a Linear, an ungrouped 1x1 Conv or a GIBProjection, but {layer!r} is {module}."
        )
    weight, bias = module.weight, module.bias
    if not isinstance(weight, nn.Parameter):
        raise ValueError(f"the weight of {layer!r} is computed by a parametrization. Call cca_init before adding it.")
    with evaluating(root), _naming_errors(f"cca_init of {layer!r}"):
        layout = {"width": weight.shape[1], "dim": 1 if is_convolution else -1}
        moments = summarize(data, None, **layout, diagonal=False, rows=0, distributed=distributed).moments
        directions = from_first_rank(lambda: task_directions(moments, objective)[0][: len(weight)], distributed)
    with torch.no_grad():
        weight[: len(directions)] = directions.view(-1, *weight.shape[1:]).to(weight)
        if isinstance(bias, Tensor):
            bias[: len(directions)] = (-directions @ moments.mean_x).to(bias)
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
) -> Iterator[tuple[nn.Module, tuple[Tensor, Any, Tensor | None]]]:
    """For each batch, the first of ``layers`` that it reaches, with the ``(x, y, mask)`` to fit it on."""
    for call in calls(batches, description):
        with contextlib.ExitStack() as hooks:
            for layer in layers:
                if isinstance(layer, Quantizer):
                    layer._interceptor = _stop
                    hooks.callback(setattr, layer, "_interceptor", None)
                else:
                    hooks.enter_context(layer.register_forward_pre_hook(_stop_at_input, with_kwargs=True))
            stop = run_until_stopped(model, call)
        if stop is not None:
            yield stop.module, (stop.value[0], call.target, stop.value[1])


def _stop(layer: nn.Module, x: Tensor, mask: Tensor | None) -> None:
    raise StopForward(layer, (x, mask))


def _stop_at_input(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    _stop(layer, (*args, *kwargs.values())[0], None)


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


@contextlib.contextmanager
def _naming_errors(prefix: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        error.args = (f"{prefix}: {error}",)
        raise


@contextlib.contextmanager
def _restored_on_failure(layers: list[Layer | TaskCodec]) -> Iterator[None]:
    states = [copy.deepcopy(layer.state_dict()) for layer in layers]
    try:
        yield
    except BaseException:
        for layer, state in zip(layers, states, strict=True):
            layer.load_state_dict(state)
        raise
