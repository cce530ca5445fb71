"""One streaming pass that measures a cut: the features' statistics, and what the task makes of errors in them."""

import dataclasses
from collections.abc import Iterable, Iterator
from itertools import islice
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
_MOST_HIDDEN_SHARE = 0.05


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
            spectrum = cosine_transform(gradient.movedim(self.layout.dim, 1) / size, self.layout.lead)
            self.frequency_power += weight * spectrum.square().sum((0, 1)).cpu().double()

    def _at_grid(self, values: Tensor) -> Tensor:
        """Maps of other sizes than the first are resampled to it."""
        values, dim, grid = values.detach().float(), self.layout.dim, self.layout.grid
        return resample(values.movedim(dim, 1), grid, self.layout.lead).movedim(1, dim) if grid else values

    def _rows(self, values: Tensor, mask: Tensor | None) -> Tensor:
        values = values.movedim(self.layout.dim, -1)
        return values.flatten(0, -2) if mask is None else values[mask]


def confirm_mask(model: nn.Module, site: Site, dim: int, example: Call, task: Task) -> Site:
    """Return the site with its mask read such that the task ignores what it hides, or else with no mask."""
    if site.mask is None:
        return site
    for real_flag in (site.real_flag, not site.real_flag):
        candidate = dataclasses.replace(site, real_flag=real_flag)
        with evaluating(model), torch.inference_mode(False):
            call = example.to(device_of(model)).copy()
            mask = candidate.mask_of(call)
            _, gradients = _probe(model, site.after, call, mask, task, torch.Generator().manual_seed(0))
            power = next(gradients).double().square().sum(dim)
        assert mask is not None
        hides_what_matters = power[~mask].sum() > _MOST_HIDDEN_SHARE * power.sum()
        hides_a_sample = not mask.flatten(1).any(1).all()
        if not hides_what_matters and (real_flag == site.real_flag or not hides_a_sample):
            return candidate
    return dataclasses.replace(site, mask=None, real_flag=True)


def measure(
    model: nn.Module, site: Site, layout: Layout, calls: Iterable[Call], task: Task, probes: int, distributed: bool
) -> Calibration:
    """Run the model over ``calls``, on this rank or on all."""
    trials, random = TrialBatches(), torch.Generator().manual_seed(0)

    def scan() -> tuple[tuple[Moments, Tensor, int], Tensor, Tensor, int]:
        with evaluating(model), torch.inference_mode(False):
            tally = _Tally(layout)
            for batch in calls:
                call = batch.to(device_of(model)).copy()
                mask = site.mask_of(call)
                features, gradients = _probe(model, site.after, call, mask, task, random)
                tally.add_features(features, mask)
                for gradient in islice(gradients, probes):
                    tally.add_gradient(gradient, mask)
                tally.header_bytes += _header_bytes(site, call)
                trials.offer(batch, features)
                del gradients  # Frees this batch's graph before the next is built.
        shard = (tally.moments, tally.reservoir.rows(), tally.samples)
        return shard, tally.metric, tally.frequency_power, tally.header_bytes

    shards, metrics, powers, header_bytes = zip(*from_all_ranks(scan, distributed), strict=True)
    samples = sum(count for _, _, count in shards)
    if samples < 2:
        raise ValueError(f"calibration needs at least 2 samples, but the data gave {samples}.")
    metric, power = sum(metrics[1:], metrics[0]), torch.stack(powers).sum(0)
    weight = (power / power.mean()).nan_to_num(1.0).clamp(min=1e-12)
    metric = metric / metric.diagonal().mean().clamp(min=1e-300)
    statistics = CutStatistics(merge_shards(list(shards)), metric, weight, layout.grid, layout.lead, layout.dim)
    return Calibration(site, task, statistics, 8 * sum(header_bytes) / samples, trials.calls())


def _header_bytes(site: Site, call: Call) -> int:
    if not site.signature.always_has_header:
        return 0
    named = site.signature.named(call.args, call.kwargs)
    return sum(map(len, site.signature.frame(named, [b""] * len(call.tensors()[0]))))


def _probe(
    model: nn.Module, after: str, call: Call, mask: Tensor | None, task: Task, random: torch.Generator
) -> tuple[Tensor, Iterator[Tensor]]:
    """Run the model once; return the features at the cut, and the gradients of ever new probes of its output."""
    leaves: list[Tensor] = []

    def start_graph(features: Tensor) -> Tensor:
        torch.set_grad_enabled(True)  # Only the part after the cut needs a graph.
        leaves.append(features.detach().clone().requires_grad_())
        return leaves[0].clone()  # The next layer may work in place.

    def at_cut(_: nn.Module, args: Any, output: Any) -> Any:
        return with_features(output, start_graph)

    def gradients() -> Iterator[Tensor]:
        while True:
            with torch.enable_grad():
                probe = task.probe(output, call.target, mask, random)
            if not probe.requires_grad:
                raise ValueError(f"no gradient leads from the model's output back to '{after}'.")
            yield task.weigh(torch.autograd.grad(probe, leaves, retain_graph=True)[0])

    with model.get_submodule(after).register_forward_hook(at_cut), torch.no_grad():
        output = call.run(model)
    if len(leaves) != 1:
        raise ValueError(f"'{after}' ran {len(leaves)} times on one batch. Choose a layer that always runs once.")
    return leaves[0], gradients()
