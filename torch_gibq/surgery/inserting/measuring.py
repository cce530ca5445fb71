"""One streaming pass that measures a cut: the features' statistics, and what the task makes of errors in them."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of, evaluating
from torch_gibq.running.tasks.base import Task
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.survey import Survey
from torch_gibq.surgery.tracing.taps import Found, Handler, handling, hook_cut

from .amplification import TrialBatches
from .design import Part

_MOST_HIDDEN_SHARE = 0.05
_MOST_OUTPUTS = 1 << 25


class Calibration(NamedTuple):
    """What one pass learned about a cut. It serves every budget."""

    site: Site
    task: Task
    tallies: list[tuple[Tally, ...]]
    """For each tensor at the cut, those of all ranks."""
    header_bits: float
    """The mean length of a packet's header."""
    trials: list[Call]
    """A few of this rank's batches."""
    known_parts: dict[bool, list[Part]]

    @fitting_mode()
    def parts(self, is_fixed_rate: bool) -> list[Part]:
        """Return the decompositions. A fixed rate cannot favour the ends of a sequence, so they get none."""
        if is_fixed_rate not in self.known_parts:
            parts = []
            for index, tallies in enumerate(self.tallies):
                most, *ends = joint_samples(tallies, not is_fixed_rate)
                vectors = most.samples * float(most.occurrences.sum())
                is_sequence = len(most.rows) > most.samples
                warn_of_small_calibration(most.samples, vectors, most.rows.shape[1], is_sequence)
                main = decompose(most)
                parts += [(index, main), *((index, decompose(sample, main)) for sample in ends)]
            self.known_parts[is_fixed_rate] = parts
        return self.known_parts[is_fixed_rate]


def confirm_mask(model: nn.Module, survey: Survey, example: Call, task: Task) -> Site:
    """Return the site with its mask read such that the task ignores what it hides, or else with no mask."""
    site = survey.site
    if site.mask_of(example) is None:
        return site
    call = next(_pieces(example, survey)).to(device_of(model))
    for real_flag in (site.real_flag, not site.real_flag):
        candidate = dataclasses.replace(site, real_flag=real_flag)
        with evaluating(model), torch.inference_mode(False):
            gradients = next(_probe(model, candidate, call.copy(), task, torch.Generator().manual_seed(0))[1])
        mask = candidate.mask_of(call)
        assert mask is not None
        masked = (part for part in zip(site.taps, survey.layouts, gradients, strict=True) if part[0].is_masked)
        powers = [gradient.cpu().double().square().sum(layout.dim) for _, layout, gradient in masked]
        # Packed sequences end where the longest does.
        hidden = sum(power[~mask.cpu()[:, : power.shape[1]]].sum() for power in powers)
        hides_a_sample = not mask.flatten(1).any(1).all()
        if hidden <= _MOST_HIDDEN_SHARE * sum(map(Tensor.sum, powers)) and (
            real_flag == site.real_flag or not hides_a_sample
        ):
            return candidate
    return dataclasses.replace(site, mask=None, real_flag=True)


def measure(
    model: nn.Module, survey: Survey, calls: Iterable[Call], task: Task, probes: int, distributed: bool
) -> Calibration:
    """Run the model over ``calls``, on this rank or on all."""
    site = survey.site
    dims = [layout.dim for layout in survey.layouts]
    trials = TrialBatches(survey.output_growth)
    random = torch.Generator().manual_seed(0)

    def scan() -> tuple[list[Tally], int]:
        tallies: list[Tally] = []
        header_bytes = 0
        with evaluating(model), torch.inference_mode(False):
            for batch in (piece for call in calls for piece in _pieces(call, survey)):
                call = batch.to(device_of(model)).copy()
                named = site.signature.named(call.args, call.kwargs)
                header_bytes += sum(map(len, site.headers_of(named))) * (site.frame.header == "always")
                found, gradients = _probe(model, site, call, task, random)
                positions = site.positions(site.context(named), found, dims)
                probed = list(islice(gradients, probes))
                del gradients  # This frees the batch's graph before the next is built.
                with cpu_by_default(), without_autocast(found[0].features):
                    for index, (layout, each) in enumerate(zip(survey.layouts, found, strict=True)):
                        if index == len(tallies):
                            channels = each.features.shape[layout.dim]
                            ends = len(positions[index].ends)
                            tallies.append(Tally(layout, channels, len(found), ends))
                        tallies[index].add(each.features, [probe[index] for probe in probed], positions[index])
                trials.offer(batch, sum(each.features.numel() for each in found))
        return tallies, header_bytes

    shards = from_all_ranks(scan, distributed)
    tallies = list(zip(*(own for own, _ in shards if own), strict=True))
    samples = sum(tally.samples for own in tallies[:1] for tally in own)
    if samples < 2:
        raise ValueError(f"calibration needs at least 2 samples, but the data gave {samples}.")
    if not any(tally.metrics.any() for own in tallies for tally in own):
        raise ValueError(
            f"no gradient leads from the model's output back to '{site.after}': on this data, the output does not "
            "change with these features. Cut elsewhere, or check the task."
        )
    return Calibration(site, task, tallies, 8 * sum(count for _, count in shards) / samples, trials.calls(), {})


def _pieces(call: Call, survey: Survey) -> Iterator[Call]:
    """A language model's logits are thousands of times larger than its input."""
    dim = survey.site.signature.batch_dim
    outputs = survey.output_growth * sum(map(Tensor.numel, call.tensors()))
    return call.pieces(max(1, int(call.count(dim) * min(1, _MOST_OUTPUTS / max(1, outputs)))), dim)


def _probe(
    model: nn.Module, site: Site, call: Call, task: Task, random: torch.Generator
) -> tuple[list[Found], Iterator[Sequence[Tensor]]]:
    """Run the model; return the tensors at the cut, and their gradients from ever new probes of its output."""
    leaves: list[Found] = []
    named = site.signature.named(call.args, call.kwargs)
    mask = site.real_positions(named)

    def run(inputs: Mapping[str, Any], handler: Handler) -> Any:
        with handling(handler):
            return site.signature.call(inputs).copy().run(model)

    def start_graph(found: list[Found]) -> list[Tensor]:
        torch.set_grad_enabled(True)  # Only the part after the cut needs a graph.
        leaves.extend(each._replace(features=each.features.detach().clone().requires_grad_()) for each in found)
        return [each.features.clone() for each in leaves]  # The next layer may work in place.

    def gradients() -> Iterator[Sequence[Tensor]]:
        tensors = [each.features for each in leaves]
        while True:
            with torch.enable_grad():
                probe = task.probe(output, call.target, mask, random)
            if probe.requires_grad:
                yield task.weigh(torch.autograd.grad(probe, tensors, retain_graph=True, materialize_grads=True))
            else:  # A detector may find nothing in a batch.
                yield list(map(torch.zeros_like, tensors))

    with hook_cut(model, site.cut), task.watching(model), torch.no_grad():
        output = site.cut.exchange(named, run, start_graph)
    if len(leaves) != len(site.taps):
        raise ValueError(f"'{site.after}' did not run once on one batch. Choose a layer that always runs once.")
    return leaves, gradients()
