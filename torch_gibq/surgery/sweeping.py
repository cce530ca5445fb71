"""Bytes against task quality, for several cuts and budgets."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq._files import PLOT, check_output, write_plot
from torch_gibq.errors import warn
from torch_gibq.running.batches import Batches, calls, repeatable
from torch_gibq.running.call import Call
from torch_gibq.running.habits import batch_dimension
from torch_gibq.running.models import device_of, evaluating, unwrap
from torch_gibq.running.tasks import Classification, TaskSpec, Undecided, resolve_task
from torch_gibq.running.tasks.base import Task
from torch_gibq.running.tasks.inference import UNDECIDED, find_task

from .inserting.attachment import attached
from .inserting.building import Plan, build_bottleneck
from .inserting.insertion import calibrate_cut, find_layers
from .splitting.halves import Receiver, Sender
from .splitting.split import split
from .tracing.signature import name_arguments

Halves = tuple[Sender, Receiver]

_DPI = 150


class SweepPoint(NamedTuple):
    layer: str
    bits: float
    """The budget."""
    packet_bytes: float
    """The mean length of the test set's packets."""
    quality: float


@dataclass(frozen=True)
class Sweep:
    """The result of :func:`sweep`. Printing it gives a Markdown table."""

    points: list[SweepPoint]
    quality_name: str
    unquantized: float

    def __str__(self) -> str:
        rows = [
            ("layer", "budget (bits)", "bytes", self.quality_name),
            ("(unquantized)", "", "", f"{self.unquantized:.4g}"),
        ]
        rows += [(p.layer, f"{p.bits:g}", f"{p.packet_bytes:.1f}", f"{p.quality:.4g}") for p in self.points]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [[cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def plot(self, path: str | os.PathLike[str] | BinaryIO, *, overwrite: bool = False) -> None:
        """Draw a curve for each layer into an image file. Needs matplotlib.

        Raises:
            FileExistsError: If ``path`` holds something other than a plot, unless ``overwrite`` is set.
        """
        if not isinstance(path, str | os.PathLike):
            self._figure().savefig(path, dpi=_DPI)
            return
        path = Path(path)
        if not path.suffix:
            path = path.with_suffix(".png")
        check_output(path, PLOT, "Name another file, or pass overwrite=True.", overwrite=overwrite)
        write_plot(path, self._figure(), _DPI)

    def _figure(self) -> Any:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        for layer in dict.fromkeys(point.layer for point in self.points):
            curve = sorted((point.packet_bytes, point.quality) for point in self.points if point.layer == layer)
            axes.plot(*zip(*curve, strict=True), marker="o", label=f"after {layer}")
        axes.axhline(self.unquantized, color="gray", linestyle="--", label="unquantized")
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="bytes per sample", ylabel=self.quality_name)
        axes.grid(alpha=0.3)
        axes.legend()
        return figure


def sweep(
    model: nn.Module,
    layers: str | Sequence[str | Sequence[str]],
    bits: float | Sequence[float],
    data: Batches,
    test_data: Batches,
    *,
    task: TaskSpec = "auto",
    quantizer: str = "ecdq",
    cap: bool = False,
    skips: bool = False,
    ordered: bool | None = None,
    checksum: bool = False,
    quality: Callable[[Any, Tensor], float | Tensor] | None = None,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """Try each budget after each layer, with one calibration a layer, and leave the model as it was.

    Args:
        layers: Names of layers at which the model can be split. A list among them is one cut at several layers.
        bits: Budgets, in bits a sample.
        data: For calibration, as for ``insert``.
        test_data: Held-out batches, which go through a sender and a receiver. Where they have no labels, the
            original model's outputs stand in.
        quality: ``quality(output, target)``, a mean over a batch. By default accuracy, or the task's loss.
        task, quantizer, cap, skips, ordered, checksum, progress, options: As for ``insert``.
    """
    model = unwrap(model)
    plan = Plan(quantizer, cap, checksum, options)
    cuts = [find_layers(model, cut) for cut in ([layers] if isinstance(layers, str) else layers)]
    bits = [bits] if isinstance(bits, int | float) else list(bits)
    resolved = resolve_task(task)
    points = []
    for budget in bits:
        plan.check(budget)
    if len(cuts) > 1:
        data = repeatable(data)
    test_data = repeatable(test_data)
    example = next(calls(test_data, None, model), None)
    if example is None:
        raise ValueError("test_data is empty. Pass at least one batch.")
    if task == UNDECIDED and example.target is not None and quality is None:
        task = find_task(model, example, batch_dimension(model, example))

    def evaluate(halves: Halves | None, description: str) -> tuple[float, float]:
        return bytes_and_quality(model, test_data, resolved, description if progress else None, halves, quality)

    with evaluating(model):
        for cut in cuts:
            calibration = calibrate_cut(model, cut, data, task, skips=skips, ordered=ordered, progress=progress)
            name = " + ".join(cut)
            resolved = calibration.task
            if isinstance(resolved, Undecided) and quality is None:
                resolved = Classification()
                warn("sweep reads the outputs as logits, and gives their accuracy. For values, pass task='mse'.")
            for budget in bits:
                with attached(model, build_bottleneck(model, calibration, budget, plan, progress=progress)):
                    halves = split(model)
                points.append(SweepPoint(name, budget, *evaluate(halves, f"{name}, {budget:g} bits")))
        unquantized = evaluate(None, "unquantized")[1]
    quality_name = resolved.quality_name if quality is None else getattr(quality, "__name__", "quality")
    return Sweep(points, quality_name, unquantized)


@torch.no_grad()
def bytes_and_quality(
    original: nn.Module,
    data: Batches,
    task: Task,
    description: str | None,
    halves: Halves | None,
    quality: Callable[[Any, Tensor], float | Tensor] | None = None,
) -> tuple[float, float]:
    """Return the mean packet bytes and quality through a sender and a receiver; without them, of ``original``."""
    samples = 0
    total_bytes = 0
    total_quality = 0.0
    site = None if halves is None else halves[0].site
    for batch in calls(data, description, original) if site is None else site.calls(original, data, description):
        call = batch.to(device_of(original))
        expected = call.copy().run(original) if halves is None or call.target is None else None
        packets, output = ([], expected) if halves is None else _through(*halves, call.copy())
        if call.target is not None:
            score = (quality or task.quality)(output, call.target)
        elif quality is not None:
            score = quality(output, task.as_target(expected))
        else:  # Padding is not coded, so the outputs there mean nothing.
            score = task.agreement(output, expected, None if site is None else site.mask_of(call))
        count = len(packets) or call.count(batch_dimension(original, call))
        total_quality += count * float(score)
        samples += count
        total_bytes += sum(map(len, packets))
    if not samples:
        raise ValueError("test_data is empty. Pass at least one batch.")
    return total_bytes / samples, total_quality / samples


def _through(sender: Sender, receiver: Receiver, call: Call) -> tuple[list[bytes], Any]:
    signature = sender.site.signature
    given = name_arguments(signature.positional, call.args, call.kwargs)
    own = {
        known.name: given.pop(known.name)
        for known in signature.inputs
        if known.role == "receiver" and known.name in given
    }
    packets = sender(given)
    return packets, receiver(packets, **own)
