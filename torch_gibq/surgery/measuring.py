"""One streaming pass that measures a cut: the features' statistics, and what the task makes of errors in them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..layers.frequencies import cosine_transform, resample
from ..layers.ranks import from_all_ranks
from ..layers.summary import Reservoir, merge_shards
from ..layers.transform_design import CutStatistics
from ..theory.moments import Moments
from .amplification import TrialBatches
from .batches import Call
from .dataflow import with_features
from .models import device_of, evaluating
from .site import Layout, Site
from .tasks import Task

_SAMPLE_ROWS = 1 << 17
_SAMPLE_ELEMENTS = 1 << 26


class Calibration(NamedTuple):
    """What one pass learned about a cut. It serves every budget and quantizer."""

    site: Site
    task: Task
    statistics: CutStatistics
    header_bits: float
    """The mean length of a packet's header."""
    trials: list[Call]
    """A few of this rank's batches."""


class _Tally:
    """Running sums over the batches of one rank."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.moments, self.reservoir = Moments(), Reservoir(_SAMPLE_ROWS, _SAMPLE_ELEMENTS)
        self.samples = self.header_bytes = 0
        self.trials = TrialBatches()
        self.metric = torch.zeros((), dtype=torch.float64)
        self.frequency_power = torch.zeros(layout.grid, dtype=torch.float64)

    def add_features(self, features: Tensor, mask: Tensor | None) -> None:
        features = self._at_grid(features)
        rows = self._rows(features, mask).cpu()
        if not rows.isfinite().all():
            raise ValueError("the features hold NaN or infinite values. Remove those samples.")
        self.moments.update(rows.double())
        self.reservoir.add(features.movedim(self.layout.dim, 1).flatten(1).cpu() if self.layout.grid else rows)
        self.samples += len(features)

    def add_gradient(self, gradient: Tensor, mask: Tensor | None) -> None:
        gradient = self._at_grid(gradient)
        rows = self._rows(gradient, mask)
        # Dividing by the size keeps squares in float32's range.
        size = rows.abs().max().clamp(min=1e-30) if len(rows) else rows.new_ones(())
        if not size.isfinite():
            raise ValueError("the task's gradient is not finite. Check the model's output, or run it in float32.")
        weight = size.cpu().double().square()
        self.metric = self.metric + weight * ((rows / size).T @ (rows / size)).cpu().double()
        if self.layout.grid:
            spectrum = cosine_transform(gradient.movedim(self.layout.dim, 1) / size)
            self.frequency_power += weight * spectrum.square().sum((0, 1)).cpu().double()

    def _at_grid(self, values: Tensor) -> Tensor:
        """Maps of other sizes than the first are resampled to it."""
        values, dim = values.detach().float(), self.layout.dim
        return resample(values.movedim(dim, 1), self.layout.grid).movedim(1, dim) if self.layout.grid else values

    def _rows(self, values: Tensor, mask: Tensor | None) -> Tensor:
        values = values.movedim(self.layout.dim, -1)
        return values.flatten(0, -2) if mask is None else values[mask]


def measure(
    model: nn.Module, site: Site, layout: Layout, calls: Iterable[Call], task: Task, probes: int, distributed: bool
) -> Calibration:
    """Run the model over ``calls``, on this rank or on all."""
    tally, random = _Tally(layout), torch.Generator().manual_seed(0)

    def scan() -> tuple[tuple[Moments, Tensor, int], Tensor, Tensor, int]:
        with evaluating(model), torch.inference_mode(False):
            for call in calls:
                _measure_batch(model, site, call, task, probes, random, tally)
        shard = (tally.moments, tally.reservoir.rows(), tally.samples)
        return shard, tally.metric, tally.frequency_power, tally.header_bytes

    shards, metrics, powers, header_bytes = zip(*from_all_ranks(scan, distributed), strict=True)
    samples = sum(count for _, _, count in shards)
    if samples < 2:
        raise ValueError(f"calibration needs at least 2 samples, but the data gave {samples}.")
    metric, power = sum(metrics), torch.stack(powers).sum(0)
    weight = (power / power.mean()).nan_to_num(1.0).clamp(min=1e-12)
    metric = metric / metric.diagonal().mean().clamp(min=1e-300)
    statistics = CutStatistics(merge_shards(list(shards)), metric, weight, layout.grid, layout.dim)
    return Calibration(site, task, statistics, 8 * sum(header_bytes) / samples, tally.trials.calls())


def _measure_batch(
    model: nn.Module, site: Site, batch: Call, task: Task, probes: int, random: torch.Generator, tally: _Tally
) -> None:
    # A copy, because tensors made in inference mode cannot take part in autograd.
    call = batch.to(device_of(model)).map(Tensor.clone)
    leaves: list[Tensor] = []

    def start_graph(features: Tensor) -> Tensor:
        torch.set_grad_enabled(True)  # Only the part after the cut needs a graph.
        leaves.append(features.detach().clone().requires_grad_())
        return leaves[0].clone()  # The next layer may work in place.

    def at_cut(_: nn.Module, args: Any, output: Any) -> Any:
        return with_features(output, start_graph)

    named = site.signature.named(call.args, call.kwargs)
    mask = site.real_positions(named)
    with model.get_submodule(site.after).register_forward_hook(at_cut), torch.no_grad():
        output = call.run(model)
        if len(leaves) != 1:
            raise ValueError(
                f"'{site.after}' ran {len(leaves)} times on one batch. Choose a layer that always runs once."
            )
        tally.add_features(leaves[0], mask)
        tally.trials.offer(batch, leaves[0])
        for _ in range(probes):
            probe = task.probe(output, call.target, mask, random)
            if not probe.requires_grad:
                raise ValueError(f"no gradient leads from the model's output back to '{site.after}'.")
            tally.add_gradient(task.weigh(torch.autograd.grad(probe, leaves, retain_graph=True)[0]), mask)
    if site.signature.always_has_header:
        tally.header_bytes += sum(map(len, site.signature.frame(named, [b""] * len(leaves[0]))))
