"""One streaming pass that measures a cut: the features' statistics, and what the task makes of errors in them."""

import dataclasses
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq._precision import without_autocast
from torch_gibq._ranks import from_all_ranks
from torch_gibq._tensors import cpu_by_default, fitting_mode
from torch_gibq.fitting.decomposition import decompose
from torch_gibq.fitting.tally import Tally, joint_samples
from torch_gibq.fitting.warnings import warn_of_small_calibration
from torch_gibq.functional.layout import Layout
from torch_gibq.functional.request import positions_of
from torch_gibq.surgery.tracing.dataflow import with_features
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.training.batches import Call
from torch_gibq.training.models import device_of, evaluating
from torch_gibq.training.tasks import Task

from .amplification import TrialBatches
from .design import Part

_MOST_HIDDEN_SHARE = 0.05


class Calibration(NamedTuple):
    """What one pass learned about a cut. It serves every budget."""

    site: Site
    task: Task
    tallies: list[Tally]
    """Those of all ranks."""
    header_bits: float
    """The mean length of a packet's header."""
    trials: list[Call]
    """A few of this rank's batches."""
    known_parts: dict[bool, list[Part]]

    @fitting_mode()
    def parts(self, is_fixed_rate: bool) -> list[Part]:
        """Return the decompositions. A fixed rate cannot favour a first token, so that gets none of its own."""
        if is_fixed_rate not in self.known_parts:
            most, *first = joint_samples(self.tallies, not is_fixed_rate)
            vectors, is_sequence = most.samples * float(most.occurrences.sum()), len(most.rows) > most.samples
            warn_of_small_calibration(most.samples, vectors, most.rows.shape[1], is_sequence)
            main = decompose(most)
            self.known_parts[is_fixed_rate] = [(0, main), *((0, decompose(sample, main)) for sample in first)]
        return self.known_parts[is_fixed_rate]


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
            power = next(gradients).cpu().double().square().sum(dim)
        assert mask is not None
        hides_what_matters = power[~mask.cpu()].sum() > _MOST_HIDDEN_SHARE * power.sum()
        hides_a_sample = not mask.flatten(1).any(1).all()
        if not hides_what_matters and (real_flag == site.real_flag or not hides_a_sample):
            return candidate
    return dataclasses.replace(site, mask=None, real_flag=True)


def measure(
    model: nn.Module, site: Site, layout: Layout, calls: Iterable[Call], task: Task, probes: int, distributed: bool
) -> Calibration:
    """Run the model over ``calls``, on this rank or on all."""
    trials, random = TrialBatches(), torch.Generator().manual_seed(0)

    def scan() -> tuple[Tally | None, int]:
        tally, header_bytes = None, 0
        with evaluating(model), torch.inference_mode(False):
            for batch in calls:
                call = batch.to(device_of(model)).copy()
                named = site.signature.named(call.args, call.kwargs)
                features, gradients = _probe(model, site.after, call, site.mask_of(call), task, random)
                positions, probed = (
                    site.positions(named, positions_of(features, layout.dim), features),
                    list(islice(gradients, probes)),
                )
                with cpu_by_default(), without_autocast(features):
                    tally = tally or Tally(layout, features.shape[layout.dim], 1)
                    tally.add(features, probed, positions)
                header_bytes += _header_bytes(site, call)
                trials.offer(batch, features)
                del gradients  # This frees the batch's graph before the next is built.
        return tally, header_bytes

    shards = from_all_ranks(scan, distributed)
    tallies = [tally for tally, _ in shards if tally is not None]
    if (samples := sum(tally.samples for tally in tallies)) < 2:
        raise ValueError(f"calibration needs at least 2 samples, but the data gave {samples}.")
    return Calibration(site, task, tallies, 8 * sum(count for _, count in shards) / samples, trials.calls(), {})


def _header_bytes(site: Site, call: Call) -> int:
    if not site.signature.always_has_header:
        return 0
    named = site.signature.named(call.args, call.kwargs)
    return sum(map(len, site.signature.headers(named, len(call.tensors()[0]))))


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
