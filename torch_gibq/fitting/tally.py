"""Gathers, in bounded memory, the features of one tensor in a network and the task's gradients there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from einops import rearrange
from torch import Tensor

from torch_gibq.coding.layout import Layout, Positions, matching_positions
from torch_gibq.functional.frequencies import cosine_transform, frequency_radius

from .reservoir import Reservoir, joint_sample

FOLDS = 8
"""Samples take turns among this many folds. Even and odd folds are the two halves of the data."""
_HELD_OUT_FOLDS = 2
_MOST_ROWS = 1 << 17
_MOST_ELEMENTS = 1 << 26
_FEWEST_MAPS = 16
_FEWEST_ROWS_PER_CHANNEL = 8
_BAND_EDGES = (1e-6, 0.2, 0.45)
"""Bands part at these distances from the mean, which is a band by itself."""
_MOST_CHANNELS_FOR_BANDS = 1024
_END_CONTRAST = 3.0
_TOKEN_KINDS = {"all": [0, 1, 2], "inner": [0], "first": [1], "last": [2], "rest": [0, 2]}
_PARTITIONS = (("inner", "first", "last"), ("rest", "first"))
"""Each is taken if its last member is unlike its first."""


@dataclass(frozen=True)
class Sample:
    """What calibration kept of a tensor, or of those of its positions that it ``covers``."""

    layout: Layout
    covers: str
    samples: int
    """How many inputs of the model were seen."""
    rows: Tensor
    """The spectra of some maps at the frequencies of the layout, or some vectors, (rows, channels, positions)."""
    magnification: Tensor
    """The square root of each map's area over that of the layout."""
    folds: Tensor
    bands: Tensor
    """The band of each position."""
    metrics: Tensor
    """Each half's share of the mean outer product of a row's gradients, (2, bands, channels, channels)."""
    power: Tensor
    """The mean squared gradient at each position."""
    occurrences: Tensor
    """How many times each position occurs in a sample, on average."""

    def without_held_out(self) -> "Sample":
        """Return it without the rows of the held-out samples. The metric has no rows, and stays."""
        kept = ~is_held_out(self.folds)
        if len((self.folds[kept] % 2).unique()) < 2:
            raise ValueError("there are too few samples to hold some out.")
        samples = self.samples - self.samples * _HELD_OUT_FOLDS // FOLDS
        rows = {name: getattr(self, name)[kept] for name in ("rows", "magnification", "folds")}
        return replace(self, samples=samples, **rows)


def is_held_out(numbers: Any) -> Any:
    """Return which samples, by their numbers or their folds, a rehearsal of a fit leaves out."""
    return numbers % FOLDS >= FOLDS - _HELD_OUT_FOLDS


class Tally:
    """Running sums over the batches of one rank. In a sequence, bands 1 and 2 are its known ``ends``."""

    def __init__(self, layout: Layout, channels: int, tensors: int, ends: int) -> None:
        self.layout = layout
        self.channels = channels
        fewest = _FEWEST_MAPS if layout.grid else _FEWEST_ROWS_PER_CHANNEL * channels
        self.reservoir = Reservoir(_MOST_ROWS, _MOST_ELEMENTS // tensors, fewest)
        self.bands = _bands(layout, channels)
        bands = int(self.bands.max()) + 1 if layout.grid else 1 + ends
        self.metrics = torch.zeros(2, bands, channels, channels, dtype=torch.float64)
        self.power, self.occurrences = torch.zeros(2, layout.positions, dtype=torch.float64)
        self.samples = 0
        self.tokens = torch.zeros(bands, dtype=torch.long)
        self._random = torch.Generator().manual_seed(0)

    def add(self, features: Tensor, gradients: Sequence[Tensor], positions: Positions) -> None:
        """Add a batch. The gradients are those of independent probes."""
        if not features.isfinite().all():
            raise ValueError("the features hold NaN or infinite values. Remove those samples.")
        if not all(gradient.isfinite().all() for gradient in gradients):
            raise ValueError("the task's gradient is not finite. Check the model's output, or run it in float32.")
        folds = (self.samples + torch.arange(len(features))) % FOLDS
        tensors = [tensor.detach().float().movedim(self.layout.dim, 1) for tensor in (features, *gradients)]
        (self._add_maps if self.layout.grid else self._add_vectors)(tensors, positions, folds)
        self.samples += len(features)

    def _add_maps(self, tensors: list[Tensor], positions: Positions, folds: Tensor) -> None:
        """Of the frequencies of another size that match one of the layout, each map shows one at random."""
        layout = self.layout
        sides = self.layout.sides(positions.size)
        matching = matching_positions(layout.grid, sides, layout.class_tokens, folds)
        chances = (matching >= 0) + torch.rand(len(folds), *matching.shape, generator=self._random)
        picks = matching.gather(0, chances.argmax(1))
        # A frequency that a smaller map lacks borrows the one before it.
        picks = picks.gather(1, torch.arange(picks.shape[1]).where(picks >= 0, 0).cummax(1).values)
        picks = picks[:, None].expand(-1, self.channels, -1).to(tensors[0].device)
        spectra = (cosine_transform(tensor.flatten(2), sides).gather(2, picks) for tensor in tensors)
        magnification = math.sqrt(math.prod(sides) / math.prod(layout.grid))
        self._keep(next(spectra).flatten(1), folds, torch.full(folds.shape, magnification))
        for gradient in spectra:
            self.power += gradient.cpu().double().square().sum((0, 1)) / (len(tensors) - 1)
            for band in self.bands.unique().tolist():
                self._add_products(gradient[:, :, self.bands == band], folds, band, len(tensors) - 1)
        self.occurrences += len(folds) * (matching >= 0).sum(0)

    def _add_vectors(self, tensors: list[Tensor], positions: Positions, folds: Tensor) -> None:
        shape = (len(folds), math.prod(positions.size))
        real = torch.ones(shape, dtype=torch.bool) if positions.real is None else positions.real.reshape(shape).cpu()
        kinds = torch.zeros(shape, dtype=torch.long)
        for kind, end in enumerate(positions.ends, 1):
            kinds[end.cpu()] = kind
        folds = folds[:, None].expand(shape)[real]
        kinds = kinds[real]
        rows, *gradients = (tensor.reshape(*tensor.shape[:2], -1).mT[real] for tensor in tensors)
        self._keep(rows, folds, kinds.float())
        for gradient in gradients:
            for kind in range(len(self.tokens)):
                self._add_products(gradient[kinds == kind][..., None], folds[kinds == kind], kind, len(gradients))
        self.occurrences += len(rows)
        self.tokens += kinds.bincount(minlength=len(self.tokens))

    def _keep(self, rows: Tensor, folds: Tensor, note: Tensor) -> None:
        self.reservoir.add(torch.cat([folds[:, None], note[:, None], rows.cpu()], 1).float())

    def _add_products(self, gradient: Tensor, folds: Tensor, band: int, probes: int) -> None:
        for half in range(2):
            rows = rearrange(gradient[folds % 2 == half], "row channel position -> (row position) channel")
            # Sums in float32 would give the matrix negative eigenvalues. Apple's GPUs have no float64.
            rows = (rows.cpu() if rows.is_mps else rows).double()
            self.metrics[half, band] += (rows.T @ rows).cpu() / probes


def joint_samples(tallies: Sequence[Tally], separates_ends: bool) -> list[Sample]:
    """Join the tallies of all ranks. If allowed, ends that are unlike the other tokens get samples of their own."""
    one = tallies[0]
    counts = [tally.reservoir.seen for tally in tallies]
    parts = [tally.reservoir.rows() for tally in tallies]
    metrics = torch.zeros_like(one.metrics)
    earlier = 0
    for tally, part in zip(tallies, parts, strict=True):  # The turns among the folds go on from rank to rank.
        part[:, :1] = (part[:, :1] + earlier) % FOLDS
        metrics += tally.metrics.roll(earlier % 2, 0)
        earlier += tally.samples
    kept = joint_sample(parts, counts)
    total = sum(counts)
    if total < 2:
        raise ValueError(f"calibration needs at least 2 feature vectors, but the data gave {total}.")
    folds = kept[:, 0].long()
    notes = kept[:, 1]
    rows = kept[:, 2:].unflatten(1, (one.channels, -1))
    occurrences = torch.stack([tally.occurrences for tally in tallies]).sum(0) / earlier
    if one.layout.grid:
        power = torch.stack([tally.power for tally in tallies]).sum(0) / total
        return [Sample(one.layout, "all", earlier, rows, notes, folds, one.bands, metrics / total, power, occurrences)]

    tokens = torch.stack([tally.tokens for tally in tallies]).sum(0)

    def vectors(covers: str) -> Sample:
        kinds = torch.tensor([kind for kind in _TOKEN_KINDS[covers] if kind < len(tokens)], dtype=torch.long)
        members = torch.isin(notes.long(), kinds)
        count = max(1, int(tokens[kinds].sum()))
        metric = metrics[:, kinds].sum(1, keepdim=True) / count
        own_folds = folds[members]
        own_folds = own_folds if len((own_folds % 2).unique()) > 1 else torch.arange(len(own_folds)) % FOLDS
        power = metric.sum((0, 1)).trace()[None]
        ones = torch.ones(len(own_folds))
        own = occurrences * count / total
        return Sample(one.layout, covers, earlier, rows[members], ones, own_folds, one.bands, metric, power, own)

    for partition in _PARTITIONS if separates_ends else ():
        samples = list(map(vectors, partition))
        if min(len(sample.rows) for sample in samples) >= 2 and _stands_out(samples[-1], samples[0]):
            return samples
    return [vectors("all")]


def _stands_out(end: Sample, others: Sample) -> bool:
    """Whether an end lies far from the other tokens, or matters far more to the task."""
    centre = others.rows.mean(0)
    own, usual = ((sample.rows - centre).double().square().mean() for sample in (end, others))
    return bool(own > _END_CONTRAST * usual or end.power > _END_CONTRAST * others.power)


def _bands(layout: Layout, channels: int) -> Tensor:
    if not layout.grid or channels > _MOST_CHANNELS_FOR_BANDS:
        return torch.zeros(layout.positions, dtype=torch.long)
    bands = torch.bucketize(frequency_radius(layout.grid), torch.tensor(_BAND_EDGES))
    return torch.cat([torch.full((layout.class_tokens,), -1), bands]).unique(return_inverse=True)[1]
