"""One call that gives a place in a trained network a bit budget."""

import copy
import dataclasses
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._checks import check_count
from torch_gibq._ranks import from_all_ranks, from_first_rank
from torch_gibq._tensors import cpu_by_default
from torch_gibq.functional.layout import Layout
from torch_gibq.layers.quantizer import build_quantizer, quantizer_named
from torch_gibq.surgery.tracing.site import Site, survey
from torch_gibq.training.batches import Batches, Call, calls
from torch_gibq.training.models import ModelT, find_module, forget_compiled_graphs, unwrap
from torch_gibq.training.tasks import CustomLoss, TaskSpec, resolve_task

from .amplification import best_amplification
from .attachment import InsertedBottleneck, attach, detach, find_bottleneck, without_nested_tensors
from .design import design
from .measuring import Calibration, confirm_mask, measure


def insert(
    model: ModelT,
    after: str,
    data: Batches,
    bits: float,
    task: TaskSpec = "classification",
    *,
    quantizer: str = "ecdq",
    dim: int | None = None,
    probes: int = 4,
    checksum: bool = False,
    distributed: bool = True,
    progress: bool = True,
    **options: Any,
) -> ModelT:
    """Put a bottleneck of ``bits`` a sample after a layer of a trained model, in place, and return the model.

    One pass over ``data`` measures the layer's features, and how errors in them move the model's output. No
    labels are needed. The model's own weights, statistics and modes stay as they are; :func:`remove` undoes it.

    Args:
        after: The layer's name in ``model.named_modules()``. It must run once, with the batch first.
        data: Tensors, ``(x, y)`` pairs or dicts of keyword arguments; a few hundred samples or more.
        bits: Mean length of the packets of :func:`split`, everything included, on inputs like ``data``.
        task: ``"classification"`` for logits, ``"mse"`` for regression, a function ``task(output)`` that returns
            the tensor whose squared error matters, or a loss ``task(output, y)``, which needs labels.
        quantizer: ``"ecdq"``, ``"d4"``, ``"trellis"``, ``"block_vq"`` or ``"vmivq"``.
        dim: Where the layer's features lie, should the guess from the layers before it be wrong.
        probes: Backward passes to a batch. More give a steadier metric from little data.
        checksum: End each packet on a CRC-32.
        distributed: As for a layer's ``fit``: all ranks call this, each with its shard.
        progress: Show a bar for a long pass.
        options: For the quantizer's constructor, such as ``states``. Dither is off unless ``dither=True``.

    Raises:
        ValueError: With the cause, leaving the model unchanged.
    """
    root = unwrap(model)
    check_budget(bits, quantizer, options)
    calibration = calibrate_cut(
        root, after, data, task, dim=dim, probes=probes, distributed=distributed, progress=progress
    )
    bottleneck = build_bottleneck(
        root, calibration, bits, quantizer, options, checksum=checksum, distributed=distributed, progress=progress
    )
    attach(root, bottleneck)
    forget_compiled_graphs()
    return model


def remove(model: ModelT) -> ModelT:
    """Take the bottleneck of :func:`insert` out again, in place, and return the model."""
    detach(unwrap(model))
    forget_compiled_graphs()
    return model


def check_budget(bits: float, quantizer: str, options: dict[str, Any]) -> None:
    """Refuse bad arguments now, rather than after the pass over the data."""
    if "rule" in options:
        raise ValueError("insert shares the bits by the task's metric, so it takes no rule.")
    build_quantizer(quantizer, 1 << 12, bits, rule="mse", rows=2, **options)


def calibrate_cut(
    model: nn.Module,
    after: str,
    data: Batches,
    task: TaskSpec,
    *,
    dim: int | None = None,
    probes: int = 4,
    distributed: bool = False,
    progress: bool = True,
) -> Calibration:
    """Measure the cut after a layer, leaving the model as it is."""
    if (present := find_bottleneck(model)) is not None:
        raise ValueError(f"the model already has a bottleneck after '{present.site.after}'. Call gibq.remove first.")
    find_module(model, after)
    check_count("probes", probes)
    if any(weight.is_inference() for weight in model.parameters()):
        raise ValueError("the model was built under torch.inference_mode(), so it has no gradients. Build it outside.")
    resolved = resolve_task(task)
    stream: Iterator[Call] = calls(data, f"calibrating {after}" if progress else None)
    first: list[Call] = []

    def look() -> tuple[Site, Layout] | None:
        first.extend(islice(stream, 1))
        if not first:
            return None
        site, layout = survey(model, after, first[0], dim)
        return confirm_mask(model, site, layout.dim, first[0], resolved), layout

    with without_nested_tensors(model):
        surveys = [found for found in from_all_ranks(look, distributed) if found is not None]
        if not surveys:
            raise ValueError("data is empty. Pass at least one batch.")
        site, layout = surveys[0]
        site = dataclasses.replace(site, task=task if isinstance(task, str) else None)
        probes = 1 if isinstance(resolved, CustomLoss) else probes
        return measure(model, site, layout, chain(first, stream), resolved, probes, distributed)


def build_bottleneck(
    model: nn.Module,
    calibration: Calibration,
    bits: float,
    quantizer: str,
    options: dict[str, Any],
    *,
    checksum: bool = False,
    distributed: bool = False,
    progress: bool = True,
) -> InsertedBottleneck:
    """Design the bottleneck for one budget, leaving the model as it is."""
    site = dataclasses.replace(calibration.site, checksum=bool(checksum))
    payload_bits = site.frame.payload_bits(bits, calibration.header_bits)

    def designed() -> dict[str, Tensor]:
        parts = calibration.parts(quantizer_named(quantizer).is_fixed_rate)
        with cpu_by_default():
            new = InsertedBottleneck()
            new.assemble(*design(parts, payload_bits, quantizer, options), site_json=site.to_json())
        new.amplify(best_amplification(model, copy.deepcopy(new), calibration.trials, calibration.task, progress))
        return new.state_dict()

    with torch.inference_mode(False):
        bottleneck = InsertedBottleneck()
        bottleneck.load_state_dict(from_first_rank(designed, distributed))
    return bottleneck
