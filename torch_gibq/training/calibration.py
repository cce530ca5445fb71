"""Fits the torch_gibq layers inside a model, and initialises ordinary layers by CCA."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_gibq._plain_checks import check_choice
from torch_gibq._ranks import from_all_ranks, from_first_rank
from torch_gibq._tensors import fitting_mode
from torch_gibq.errors import naming_errors
from torch_gibq.fitting.directions import task_directions
from torch_gibq.fitting.ridge import fit_ridge
from torch_gibq.fitting.summary import Needs, summarize
from torch_gibq.layers.codec import TaskCodec
from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.layers.entropy_coded import EntropyCodedQuantizer
from torch_gibq.layers.projection import GIBProjection
from torch_gibq.layers.quantizer import Quantizer
from torch_gibq.running.batches import Batches, calls, repeatable
from torch_gibq.running.call import Call
from torch_gibq.running.models import (
    ModelT,
    evaluating,
    find_module,
    restored_on_failure,
    run_until_stopped,
    stop_at_input,
    unwrap,
)

from .budgets import has_mean_budget, have_traded, packet_bits
from .skill import Watch


def calibrate(
    model: ModelT,
    batches: Batches,
    *,
    rebudget: bool = False,
    shared: bool | None = None,
    targets: str = "auto",
    distributed: bool = True,
    progress: bool = True,
) -> ModelT:
    """Fit every torch_gibq layer in ``model`` on what reaches it, in call order, and return the model.

    The model runs in eval mode, once for each layer and only as far as that layer. Its other weights,
    statistics and modes stay as they are. If anything fails, no layer is changed. Fitting again forgets what training
    has taught the layers, so it warns if a model that predicted its targets now does so worse.

    A layer that a forward pass calls twice is fitted on its first input. A quantizer leaves out what its ``mask``
    hides; a projection has no mask and sees padding too.

    Args:
        batches: Tensors, ``(x, y)`` pairs or dicts of keyword arguments. ``y`` is the target of every layer.
            With several layers to fit, a one-shot iterator is stored; a ``DataLoader`` streams.
        rebudget: Leave projections and codebooks alone, and only bring each quantizer back on its budget.
        shared: Whether the quantizers were trained under one ``BitBudget``. ``rebudget`` then restores the sum of their
            budgets, and sets the ``bits`` of each to the share that it has learned. By default that is done if their
            packets have kept to the sum, but not to their own budgets.
        targets: Whether ``y`` holds ``"classes"`` or ``"values"``, as for a layer's ``fit``.
        distributed: As for a layer's ``fit``: all ranks call this, each with its shard.
        progress: Show a bar for long passes.
    """
    check_choice("shared", shared, (None, False, True) if rebudget else (None,))
    root = unwrap(model)
    layers = fittable_layers(root, rebudget)
    watch = Watch(root, layers) if all(map(has_learned, layers)) else None
    source = Source(_stored(batches, distributed) if len(layers) > 1 else batches, root, progress, watch)
    with evaluating(root), restored_on_failure(*layers):
        if rebudget and shared is not False:
            _share_budgets(root, layers, source, shared, distributed)
        fit_layers(root, layers, source, rebudget=rebudget, targets=targets, distributed=distributed)
    if watch is not None and rebudget:
        advice = "Hold the budget with a BitBudget while you train, or train on from here."
        watch.warn_of_harm("Restoring the budget", advice)
    elif watch is not None:
        watch.warn_of_harm("Calibrating again", "To keep what training has learned, pass rebudget=True.")
    return model


def fit_layers(
    model: nn.Module,
    layers: dict[Any, str],
    source: Iterable[Call],
    *,
    rebudget: bool = False,
    targets: str = "auto",
    distributed: bool = True,
    without_targets: Collection[nn.Module] = (),
) -> None:
    """Fit some layers of a model in eval mode, given with their names, in call order."""
    for module in () if rebudget else model.modules():
        if hasattr(module, "find_place_in"):  # An adapter may need to know what kind of parent calls it.
            module.find_place_in(model)  # type: ignore[operator]
    pending = dict(layers)
    while pending:
        layer, data = _first_reached(inputs_of(model, list(pending), source), pending, distributed)
        with naming_errors(f"calibrate of {pending.pop(layer)!r}"):
            if isinstance(layer, ConditionalQuantizer):
                layer.fit(((x, *context) for x, _, context in data), distributed=distributed)
            elif isinstance(layer, Quantizer) and (rebudget or layer.follows_transform):
                layer.rebudget(((x, None, mask) for x, _, mask in data), distributed=distributed)
            elif layer in without_targets:
                layer.fit(((x, None, mask) for x, _, mask in data), distributed=distributed)
            else:
                layer.fit(data, targets=targets, distributed=distributed)
        if isinstance(layer, GIBProjection):
            _arrange_for_next(model, layer, list(pending), source, distributed)


def fittable_layers(model: nn.Module, quantizers_only: bool) -> dict[Any, str]:
    """Return the torch_gibq layers of a model with their names, or raise ``ValueError`` if it has none."""
    layers = dict(_fittable(model, quantizers_only))
    if not layers:
        raise ValueError(f"{type(model).__name__} has no torch_gibq layer to calibrate. Add one, or use gibq.insert.")
    return layers


def has_learned(layer: Any) -> bool:
    """Whether a fit or training has made one of those layers what it is."""
    if isinstance(layer, GIBProjection):
        return layer.fitted
    return (layer.quantizer if isinstance(layer, TaskCodec) else layer).has_learned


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


@dataclass(frozen=True)
class Source:
    """The batches as calls, anew for each pass."""

    batches: Batches
    model: nn.Module
    progress: bool
    watch: Watch | None = None

    def __iter__(self) -> Iterator[Call]:
        stream = calls(self.batches, "calibrate" if self.progress else None, self.model)
        return stream if self.watch is None else self.watch.passing(stream)


@torch.no_grad()
def _arrange_for_next(
    model: nn.Module, projection: GIBProjection, pending: list[Any], source: Iterable[Call], distributed: bool
) -> None:
    """Order a projection's ranked features as the quantizer that takes them wants."""
    ranks = torch.arange(projection.out_features, device="cpu")
    alike = (each for each in pending if isinstance(each, Quantizer) and each.num_features == len(ranks))
    choosy: list[Any] = [each for each in alike if not torch.equal(each.arrange(ranks), ranks)]
    if not choosy:
        return

    def takers() -> list[int]:
        outputs: list[Tensor] = []
        with projection.register_forward_hook(lambda layer, args, output: outputs.append(output)):
            reached = list(islice(inputs_of(model, choosy, source), 1))
        return [choosy.index(layer) for layer, (z, _, _) in reached if outputs and z is outputs[-1]]

    for index in list(chain(*from_all_ranks(takers, distributed)))[:1]:
        for parameter in (projection.weight, projection.bias):
            parameter.copy_(parameter[choosy[index].arrange(ranks)])


def _share_budgets(
    model: nn.Module, layers: dict[Any, str], source: Iterable[Call], shared: bool | None, distributed: bool
) -> None:
    """Give each quantizer the share of all budgets that it now uses."""
    quantizers = [layer for layer in layers if isinstance(layer, EntropyCodedQuantizer) and has_mean_budget(layer)]
    if len(quantizers) < 2:
        return

    def sums() -> list[tuple[float, int]]:
        reached = ((batch for _, batch in inputs_of(model, [each], source)) for each in quantizers)
        lengths = map(packet_bits, quantizers, reached)
        return [(float(own.sum()), len(own)) for own in lengths]

    totals, counts = np.sum(from_all_ranks(sums, distributed), 0).T
    spent = (totals / counts.clip(min=1)).tolist()
    budgets = [quantizer.bits for quantizer in quantizers]
    if sum(spent) and (shared or have_traded(spent, budgets)):
        fixed = [quantizer.frame.checksum_bits for quantizer in quantizers]
        factor = (sum(budgets) - sum(fixed)) / max(sum(spent) - sum(fixed), 1e-9)
        for quantizer, own, least in zip(quantizers, spent, fixed, strict=True):
            quantizer.bits = least + factor * max(0, own - least)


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


def inputs_of(
    model: nn.Module, layers: Sequence[nn.Module], source: Iterable[Call]
) -> Iterator[tuple[nn.Module, tuple[Tensor, Any, Any]]]:
    """For each batch, the first of ``layers`` that it reaches, with the ``(x, y, context)`` to fit it on."""
    for call in source:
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
