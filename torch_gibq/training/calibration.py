"""Fits the torch_gibq layers inside a model."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_gibq._plain_checks import check_choice
from torch_gibq._ranks import from_all_ranks
from torch_gibq.errors import naming_errors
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
    restored_on_failure,
    unwrap,
)
from torch_gibq.running.reaching import inputs_of, packet_bits, quantizer_inputs

from .budgets import has_mean_budget, have_traded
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
        lengths = (packet_bits(each, quantizer_inputs(model, each, source)) for each in quantizers)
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
