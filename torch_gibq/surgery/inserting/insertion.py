"""One call that gives a place in a trained network a bit budget."""

import copy
import dataclasses
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq._checks import check_choice, check_count
from torch_gibq._ranks import from_all_ranks, from_first_rank
from torch_gibq._tensors import cpu_by_default
from torch_gibq.layers.quantizer import build_quantizer, quantizer_named
from torch_gibq.running.batches import Batches, calls
from torch_gibq.running.call import Call
from torch_gibq.running.habits import batch_dimension
from torch_gibq.running.models import ModelT, find_module, forget_compiled_graphs, unwrap
from torch_gibq.running.tasks import CustomLoss, TaskSpec, resolve_task
from torch_gibq.surgery.tracing.survey import Survey, survey

from .amplification import best_amplification
from .attachment import InsertedBottleneck, attach, detach, find_bottleneck, without_nested_tensors
from .design import design
from .measuring import Calibration, confirm_mask, measure


class Plan(NamedTuple):
    """What is asked of a bottleneck besides its budget."""

    quantizer: str
    cap: bool
    checksum: bool
    options: dict[str, Any]

    @property
    def arguments(self) -> dict[str, Any]:
        """Those for the quantizer's constructor."""
        return {**self.options, "cap": True} if self.cap else self.options

    def check(self, bits: float) -> None:
        """Refuse bad arguments now, rather than after the pass over the data."""
        if "rule" in self.options:
            raise ValueError("insert shares the bits by the task's metric, so it takes no rule.")
        if self.cap and quantizer_named(self.quantizer).is_fixed_rate:
            raise ValueError(f"the packets of {self.quantizer!r} grow with the input. For a cap, choose 'trellis'.")
        build_quantizer(self.quantizer, 1 << 12, bits, rule="mse", rows=2, **self.arguments)


def insert(
    model: ModelT,
    after: str | Sequence[str],
    data: Batches,
    bits: float,
    task: TaskSpec = "classification",
    *,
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

    Args:
        after: The layer's name in ``model.named_modules()``, or several names. Each must run once. Their tensors
            share the budget and the packet.
        data: Tensors, lists of images, ``(x, y)`` pairs or dicts of keyword arguments; a few hundred samples or more.
        bits: Mean length of the packets of :func:`split`, everything included, on inputs like ``data``.
        task: ``"classification"`` for logits, ``"mse"`` for regression, ``"detection"``, a function ``task(output)``
            that returns the tensor whose squared error matters, or a loss ``task(output, y)``, which needs labels.
        quantizer: ``"ecdq"``, ``"d4"``, ``"trellis"``, ``"block_vq"`` or ``"vmivq"``.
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
    plan = Plan(quantizer, cap, checksum, options)
    plan.check(bits)
    hints = {"skips": skips, "dim": dim, "batch_dim": batch_dim, "probes": probes}
    calibration = calibrate_cut(root, after, data, task, **hints, distributed=distributed, progress=progress)  # type: ignore[arg-type]
    bottleneck = build_bottleneck(root, calibration, bits, plan, distributed=distributed, progress=progress)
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
    if any(weight.is_inference() for weight in model.parameters()):
        raise ValueError("the model was built under torch.inference_mode(), so it has no gradients. Build it outside.")
    resolve_task(task)
    stream = calls(data, f"calibrating {layers[-1]}" if progress else None, model, batch_dim)
    first: list[Call] = []

    def look() -> tuple[Survey, bool] | None:
        first.extend(islice(stream, 1))
        if not first:
            return None
        own_dim = batch_dimension(model, first[0]) if batch_dim is None else batch_dim
        found = survey(model, layers, first[0], skips=skips, dim=dim, batch_dim=own_dim)
        is_detector = found.is_detector and isinstance(task, str)
        example = next(found.site.parts(first[0]))
        site = confirm_mask(model, found, example, resolve_task("detection" if is_detector else task))
        return found._replace(site=site), is_detector

    with without_nested_tensors(model):
        surveys = [found for found in from_all_ranks(look, distributed) if found is not None]
        if not surveys:
            raise ValueError("data is empty. Pass at least one batch.")
        found, is_detector = surveys[0]
        if is_detector:
            task = "detection"
        site = dataclasses.replace(found.site, task=task if isinstance(task, str) else None)
        resolved = resolve_task(task)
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


def build_bottleneck(
    model: nn.Module, calibration: Calibration, bits: float, plan: Plan, *, distributed: bool = False, progress: bool
) -> InsertedBottleneck:
    """Design the bottleneck for one budget, leaving the model as it is."""
    site = dataclasses.replace(calibration.site, checksum=bool(plan.checksum), cap=int(bits // 8) if plan.cap else None)
    payload_bits = site.frame.payload_bits(bits, calibration.header_bits)

    def designed() -> dict[str, Tensor]:
        parts = calibration.parts(quantizer_named(plan.quantizer).is_fixed_rate)
        with cpu_by_default():
            new = InsertedBottleneck()
            new.assemble(*design(parts, payload_bits, plan.quantizer, plan.arguments), site_json=site.to_json())
        new.amplify(best_amplification(model, copy.deepcopy(new), calibration.trials, calibration.task, progress))
        return new.state_dict()

    with torch.inference_mode(False):
        bottleneck = InsertedBottleneck()
        bottleneck.load_state_dict(from_first_rank(designed, distributed))
    return bottleneck
