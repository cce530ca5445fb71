"""One pass over the data, in bounded memory: exact moments, and a uniform sample of the rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..theory.cca import feature_relevance
from ..theory.moments import Moments
from .ranks import from_all_ranks
from .rows import read_rows

Data = Tensor | np.ndarray | Iterable[Any] | Moments

_SAMPLE_ELEMENTS = 1 << 25
_FEWEST_SAMPLE_ROWS = 256


class Relevance(NamedTuple):
    """What each feature means to the task."""

    eigenvalues: Tensor
    """The share of its variance that the target leaves unexplained."""
    explained: Tensor
    """The task error that losing it would cause."""


@dataclass
class Summary:
    """All that fitting may use."""

    moments: Moments
    rows: Tensor
    """A float32 sample of the feature rows, in random order."""
    positions: float = 1.0
    """Mean number of rows to a sample, and so to a packet."""
    known_relevance: Relevance | None = None

    @classmethod
    def of_rows(cls, rows: Tensor, positions: float, relevance: Relevance | None) -> "Summary":
        """Summarise features that were computed from another summary's sample."""
        moments = Moments(diagonal=True)
        for piece in rows.split(max(1, (1 << 20) // rows.shape[1])):
            moments.update(piece.double())
        return cls(moments, rows.float(), positions, relevance)

    def relevance(self) -> Relevance | None:
        if self.known_relevance is None and self.moments.has_target:
            return Relevance(*feature_relevance(self.moments))
        return self.known_relevance


class Reservoir:
    """Keeps a uniform sample of the rows it is shown: the same one, however they are batched."""

    def __init__(self, rows: int, elements: int = _SAMPLE_ELEMENTS) -> None:
        self._most_rows, self._most_elements = rows, elements
        self._store = np.empty((0, 0), np.float32)
        self._random = np.random.default_rng(0)
        self.seen = 0

    def add(self, rows: Tensor) -> None:
        if self.seen == 0:
            capacity = min(self._most_rows, max(self._most_elements // rows.shape[1], _FEWEST_SAMPLE_ROWS))
            self._store = np.empty((capacity, rows.shape[1]), np.float32)
        arrival = self.seen + np.arange(len(rows))
        lottery = (self._random.random(len(rows)) * (arrival + 1)).astype(np.int64)
        slots = np.where(arrival < len(self._store), arrival, lottery)
        kept = slots < len(self._store)
        self._store[slots[kept]] = rows.numpy()[kept]
        self.seen += len(rows)

    def rows(self) -> Tensor:
        return _shuffled(torch.from_numpy(self._store[: self.seen]))


def summarize(x: Data, y: Any, *, width: int | None, dim: int, diagonal: bool, rows: int, distributed: bool) -> Summary:
    """Stream the data of this rank, or of all ranks, keeping up to ``rows`` rows.

    With ``diagonal``, no covariances between features are gathered.
    """
    if isinstance(x, Moments):
        return _gaussian_summary(x, width, rows)

    def scan() -> tuple[Moments, Tensor, int]:
        moments, reservoir, samples = Moments(diagonal=diagonal), Reservoir(rows), 0
        for piece in read_rows(x, y, width=width, dim=dim):
            moments.update(piece.x, piece.y)
            reservoir.add(piece.x)
            samples += piece.samples
        return moments, reservoir.rows(), samples

    return merge_shards(from_all_ranks(scan, distributed))


def merge_shards(shards: list[tuple[Moments, Tensor, int]]) -> Summary:
    """Join each rank's moments, sample of rows and number of samples."""
    counts = [moments.count for moments, _, _ in shards]
    if sum(counts) < 2:
        raise ValueError(f"fitting needs at least 2 feature vectors, but the data gave {sum(counts)}.")
    moments, sample, _ = shards[0]
    if len(shards) > 1:
        for other, _, _ in shards[1:]:
            moments.merge(other)
        # Each shard gives the same share of its data, so that the joint sample stays uniform.
        share = min(len(rows) / count for (_, rows, _), count in zip(shards, counts, strict=True) if count)
        parts = [rows[: round(share * count)] for (_, rows, _), count in zip(shards, counts, strict=True)]
        sample = _shuffled(torch.cat([part for part in parts if len(part)] or [torch.zeros(0, 0)]))
    return Summary(moments, sample, sum(counts) / sum(samples for _, _, samples in shards))


def _gaussian_summary(moments: Moments, width: int | None, rows: int) -> Summary:
    width = width or len(moments.mean_x)
    if len(moments.mean_x) != width:
        raise ValueError(f"expected moments of {width} features, but got {len(moments.mean_x)}.")
    variances, axes = torch.linalg.eigh(moments.cov_x)
    shape = (min(rows, _SAMPLE_ELEMENTS // width), width)
    white = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return Summary(moments, (moments.mean_x + white @ (axes * variances.clamp(min=0).sqrt()).T).float())


def _shuffled(rows: Tensor) -> Tensor:
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
