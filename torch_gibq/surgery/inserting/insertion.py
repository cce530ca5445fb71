"""One call that gives a place in a trained network a bit budget."""

import dataclasses
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

from torch import nn

from torch_gibq._plain_checks import check_choice, check_count
from torch_gibq._ranks import from_all_ranks
from torch_gibq.running.batches import Batches, calls
from torch_gibq.running.call import Call
from torch_gibq.running.habits import batch_dimension
from torch_gibq.running.models import ModelT, find_module, forget_compiled_graphs, unwrap
from torch_gibq.running.tasks import CustomLoss, TaskSpec, resolve_task
from torch_gibq.running.tasks.inference import UNDECIDED, find_task
from torch_gibq.surgery.tracing.layouts import Hints
from torch_gibq.surgery.tracing.survey import Survey, survey

from .attachment import attach, detach, find_bottleneck, without_nested_tensors
from .building import Plan, build_bottleneck
from .measuring import Calibration, confirm_mask, measure


def insert(
    model: ModelT,
    after: str | Sequence[str],
    data: Batches,
    bits: float | None = None,
    task: TaskSpec = "auto",
    *,
    bits_per_position: float | None = None,
    ordered: bool | None = None,
    quantizer: str = "ecdq",
    cap: bool = False,
    skips: bool = False,
    dim: int | None = None,
    batch_dim: int | None = None,
    probes: int = 4,
    checksum: bool = False,
    distributed: bool = True,
    progress: bool = True,
    **options: Any,
) -> ModelT:
    """Put a bottleneck of ``bits`` a sample after a layer of a trained model, in place, and return the model.

    One pass over ``data`` measures the layer's features, and how errors in them move the model's output. No
    labels are needed. The model's own weights, statistics and modes stay as they are; :func:`remove` undoes it.
    It warns if the result is little better than sending nothing.

    Args:
        after: The layer's name in ``model.named_modules()``, or several names. Each must run once. Their tensors
            share the budget and the packet.
        data: Tensors, lists of images, ``(x, y)`` pairs or dicts of keyword arguments; a few hundred samples or more.
        bits: Mean length of the packets of :func:`split`, everything included, on inputs like ``data``.
        task: ``"classification"`` for logits, ``"mse"`` for regression, ``"detection"``, a function ``task(output)``
            that returns the tensor whose squared error matters, or a loss ``task(output, y)``, which needs labels.
            ``"auto"`` tells the first three apart by the targets and the model, and warns when in doubt.
        bits_per_position: A budget in place of ``bits``, for each frame, token or place in the last layer's map. A cap
            then grows and shrinks with the input.
        ordered: Whether neighbouring positions are alike, as the frames of a motion are, and so are coded together.
            By default that holds for maps, and not for (batch, tokens, features).
        quantizer: ``"ecdq"``, ``"d4"``, ``"trellis"``, ``"block_vq"`` or ``"vmivq"``; or ``"auto"``, which tries
            several on held-out samples.
        cap: Make ``bits`` a ceiling on every whole packet, which the sender's ``max_bytes`` can lower.
        skips: Also send every other tensor that crosses the cut.
        dim: Where the features lie once the batch is first, should the guess from the layers before them be wrong.
        batch_dim: 1 if the model's inputs have time first. By default its recurrent or attention layers tell.
        probes: Backward passes to a batch. More give a steadier metric from little data.
        checksum: End each packet on a CRC-32.
        distributed: As for a layer's ``fit``: all ranks call this, each with its shard.
        progress: Show a bar for a long pass.
        options: For the quantizer's constructor, such as ``states``. Dither is off unless ``dither=True``.

    Raises:
        ValueError: With the cause, leaving the model unchanged.
    """
    root = unwrap(model)
    budget = bits_per_position if bits is None else bits
    if budget is None or None not in (bits, bits_per_position):
        raise ValueError("insert needs one budget: either bits or bits_per_position.")
    plan = Plan(quantizer, cap, checksum, options, is_per_position=bits is None)
    plan.check(budget)
    hints = {"skips": skips, "dim": dim, "ordered": ordered, "batch_dim": batch_dim, "probes": probes}
    calibration = calibrate_cut(root, after, data, task, **hints, distributed=distributed, progress=progress)  # type: ignore[arg-type]
    bottleneck = build_bottleneck(root, calibration, budget, plan, distributed=distributed, progress=progress)
    attach(root, bottleneck)
    forget_compiled_graphs()
    return model


def remove(model: ModelT) -> ModelT:
    """Take the bottleneck of :func:`insert` out again, in place, and return the model."""
    detach(unwrap(model))
    forget_compiled_graphs()
    return model


def calibrate_cut(
    model: nn.Module,
    after: str | Sequence[str],
    data: Batches,
    task: TaskSpec,
    *,
    skips: bool = False,
    batch_dim: int | None = None,
    dim: int | None = None,
    ordered: bool | None = None,
    probes: int = 4,
    distributed: bool = False,
    progress: bool = True,
) -> Calibration:
    """Measure the cut after a layer, leaving the model as it is."""
    present = find_bottleneck(model)
    if present is not None:
        raise ValueError(f"the model already has a bottleneck after '{present.site.after}'. Call gibq.remove first.")
    layers = find_layers(model, after)
    check_count("probes", probes)
    check_choice("batch_dim", batch_dim, (None, 0, 1))
    check_choice("ordered", ordered, (None, False, True))
    if any(weight.is_inference() for weight in model.parameters()):
        raise ValueError("the model was built under torch.inference_mode(), so it has no gradients. Build it outside.")
    resolve_task(task)
    stream = calls(data, f"calibrating {layers[-1]}" if progress else None, model, batch_dim)
    first: list[Call] = []

    def look() -> tuple[Survey, str | None] | None:
        first.extend(islice(stream, 1))
        if not first:
            return None
        own_dim = batch_dimension(model, first[0]) if batch_dim is None else batch_dim
        found = survey(model, layers, first[0], skips=skips, hints=Hints(dim, ordered), batch_dim=own_dim)
        example = next(found.site.parts(first[0]))
        name = task if isinstance(task, str) else None
        if name is not None and found.is_detector:
            name = "detection"
        if name == UNDECIDED:
            name = find_task(model, example, own_dim)
        site = confirm_mask(model, found, example, resolve_task(name or task))
        return found._replace(site=site), name

    with without_nested_tensors(model):
        surveys = [found for found in from_all_ranks(look, distributed) if found is not None]
        if not surveys:
            raise ValueError("data is empty. Pass at least one batch.")
        found, name = surveys[0]
        site = dataclasses.replace(found.site, task=name)
        resolved = resolve_task(name or task)
        parts = (part for call in chain(first, stream) for part in site.parts(call))
        probes = 1 if isinstance(resolved, CustomLoss) else probes
        return measure(model, found._replace(site=site), parts, resolved, probes, distributed)


def find_layers(model: nn.Module, after: str | Sequence[str]) -> list[str]:
    """Return the names as ``named_modules`` spells them."""
    given = list(after) if isinstance(after, list | tuple) else [after]
    if not given:
        raise ValueError("after is empty. Name at least one layer.")
    names = {module: name for name, module in model.named_modules()}
    return list(dict.fromkeys(names[find_module(model, name)] for name in given))  # type: ignore[arg-type]
