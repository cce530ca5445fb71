"""One streaming pass that measures a cut: the features' statistics, and what the task makes of errors in them."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_gibq._precision import without_autocast
from torch_gibq._ranks import from_all_ranks
from torch_gibq._tensors import cpu_by_default, fitting_mode
from torch_gibq.fitting.decomposition import decompose
from torch_gibq.fitting.tally import Tally, is_held_out, joint_samples
from torch_gibq.fitting.warnings import warn_of_small_calibration
from torch_gibq.running.call import Call
from torch_gibq.running.models import device_of, evaluating
from torch_gibq.running.samples import Pool, Samples
from torch_gibq.running.tasks.base import Task
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.survey import Survey
from torch_gibq.surgery.tracing.taps import Found, Handler, handling, hook_cut

from .design import Part

_MOST_HIDDEN_SHARE = 0.05
_MOST_OUTPUTS = 1 << 25
_TRIAL_FEATURES = 1 << 23
_TRIAL_INPUTS = 1 << 25
_TRIAL_OUTPUTS = 1 << 27


class Calibration(NamedTuple):
    """What one pass learned about a cut. It serves every budget."""

    site: Site
    task: Task
    tallies: list[tuple[Tally, ...]]
    """For each tensor at the cut, those of all ranks."""
    header_bits: float
    """The mean length of a packet's header."""
    positions: float
    """How many real ones the last tensor has, on average."""
    trials: Samples
    """Some of this rank's samples."""
    known_parts: dict[tuple[bool, bool], list[Part]]

    @property
    def held_out(self) -> Samples:
        """The trials whose features a rehearsal leaves out."""
        return self.trials.where(is_held_out)

    @fitting_mode()
    def parts(self, is_fixed_rate: bool, is_rehearsal: bool) -> list[Part]:
        """Return the decompositions. A fixed rate cannot favour the ends of a sequence, so they get none."""
        key = (is_fixed_rate, is_rehearsal)
        if key not in self.known_parts:
            parts = []
            for index, tallies in enumerate(self.tallies):
                samples = joint_samples(tallies, not is_fixed_rate)
                most, *ends = [each.without_held_out() for each in samples] if is_rehearsal else samples
                vectors = most.samples * float(most.occurrences.sum())
                is_sequence = len(most.rows) > most.samples
                warn_of_small_calibration(most.samples, vectors, most.rows.shape[1], is_sequence)
                main = decompose(most)
                parts += [(index, main), *((index, decompose(sample, main)) for sample in ends)]
            self.known_parts[key] = parts
        return self.known_parts[key]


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
    trials = Pool(site.signature.batch_dim)
    most_inputs = min(_TRIAL_INPUTS, _TRIAL_OUTPUTS / max(1, survey.output_growth))
    random = torch.Generator().manual_seed(0)

    def scan() -> tuple[list[Tally], int, int]:
        tallies: list[Tally] = []
        header_bytes = 0
        real_positions = 0
        with evaluating(model), torch.inference_mode(False):
            for batch in (piece for call in calls for piece in _pieces(call, survey)):
                call = batch.to(device_of(model)).copy()
                named = site.signature.named(call.args, call.kwargs)
                header_bytes += sum(map(len, site.headers_of(named))) * (site.frame.header == "always")
                found, gradients = _probe(model, site, call, task, random)
                positions = site.positions(site.context(named), found, dims)
                real_positions += int(np.broadcast_to(positions[-1].real_count(), len(found[-1].features)).sum())
                probed = list(islice(gradients, probes))
                del gradients  # This frees the batch's graph before the next is built.
                with cpu_by_default(), without_autocast(found[0].features):
                    for index, (layout, each) in enumerate(zip(survey.layouts, found, strict=True)):
                        if index == len(tallies):
                            channels = each.features.shape[layout.dim]
                            ends = len(positions[index].ends)
                            tallies.append(Tally(layout, channels, len(found), ends))
                        tallies[index].add(each.features, [probe[index] for probe in probed], positions[index])
                features = sum(each.features.numel() for each in found)
                inputs = sum(map(Tensor.numel, batch.tensors()))
                trials.offer(batch, max(features / _TRIAL_FEATURES, inputs / most_inputs))
        return tallies, header_bytes, real_positions

    shards, header_bytes, real_positions = zip(*from_all_ranks(scan, distributed), strict=True)
    tallies = list(zip(*filter(None, shards), strict=True))
    samples = sum(tally.samples for own in tallies[:1] for tally in own)
    if samples < 2:
        raise ValueError(f"calibration needs at least 2 samples, but the data gave {samples}.")
    if not any(tally.metrics.any() for own in tallies for tally in own):
        raise ValueError(
            f"no gradient leads from the model's output back to '{site.after}': on this data, the output does not "
            "change with these features. Cut elsewhere, or check the task."
        )
    header_bits = 8 * sum(header_bytes) / samples
    return Calibration(site, task, tallies, header_bits, sum(real_positions) / samples, trials.samples(), {})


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
