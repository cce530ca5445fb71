"""One pass over the data, in bounded memory: exact moments, and a uniform sample of the rows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gibq._memory import check_memory
from torch_gibq._ranks import from_all_ranks
from torch_gibq._tensors import cpu_by_default
from torch_gibq.theory.cca import feature_relevance
from torch_gibq.theory.moments import Moments
from torch_gibq.theory.whitening import inverse_or_zero

from .reservoir import Reservoir, joint_sample
from .rows import read_rows
from .warnings import warn_if_labels_are_quantities

Data = Tensor | np.ndarray | Iterable[Any] | Moments

_SAMPLE_ELEMENTS = 1 << 25
_FEWEST_SAMPLE_ROWS = 256
_EXAMPLE_ROWS = 1 << 13
_BYTES_PER_COVARIANCE = 48  # Six matrices of float64 are alive at once.
_FAR_FROM_ZERO = 1 << 10
"""In deviations. Beyond this, float32 would keep fewer than 14 bits of a feature."""


class Needs(NamedTuple):
    """What a pass over the data must gather."""

    width: int | None
    """The number of features; by default that of the first batch."""
    rows: int = 0
    """The most rows to keep."""
    regression: bool = False
    """Whether covariances between features are needed, and some rows with their targets."""


class Relevance(NamedTuple):
    """What each feature means to the task."""

    eigenvalues: Tensor
    """The share of its variance that the target leaves unexplained."""
    explained: Tensor
    """The task error that losing it would cause."""


@dataclass(frozen=True)
class Summary:
    """All that fitting may use."""

    moments: Moments
    """Their count is infinite if they were not estimated from ``rows``, which then stand for new data."""
    rows: Tensor
    """A float32 sample of the feature rows, in random order."""
    positions: float = 1.0
    """The mean number of rows to a sample, and so to a packet."""
    known_relevance: Relevance | None = None
    shares: Tensor | None = None
    """How many times each feature occurs to a row, if not once. ``rows`` has no gaps all the same."""
    has_one_unit: bool = False
    """Whether the same error costs the same in every feature, so that one step suits those that get no bits."""
    examples: Tensor | None = None
    """Some rows, each followed by its target."""
    origin: Tensor | None = None
    """The float64 point from which all features are measured, if they lie too far from zero for float32."""
    has_labels: bool = False
    """Whether the targets are classes, written as one-hot rows."""

    @classmethod
    def of_rows(cls, rows: Tensor, positions: float) -> "Summary":
        """Summarise features that were computed from another summary's sample."""
        moments = Moments(diagonal=True)
        for piece in rows.split(max(1, (1 << 20) // rows.shape[1])):
            moments.update(piece.double())
        return cls(moments, rows.float(), positions)

    def lost_share(self, rows: Tensor, quantized: Tensor) -> float:
        """Return the share of what some rows tell, about the target or else themselves, that quantizing them lost."""
        relevance = self.relevance()
        worth = self.moments.var_x if relevance is None else relevance.explained
        rows, quantized = (each.double() - self.moments.mean_x for each in (rows, quantized))
        agreement = (rows * quantized).sum(0).clamp(min=0).square()
        kept = agreement * inverse_or_zero(rows.square().sum(0) * quantized.square().sum(0))
        return 1 - float(worth @ kept / worth.sum()) if worth.any() else 0.0

    def relevance(self) -> Relevance | None:
        if self.known_relevance is None and self.moments.has_target:
            return Relevance(*feature_relevance(self.moments))
        return self.known_relevance


class _Shard(NamedTuple):
    moments: Moments
    rows: Tensor
    examples: Tensor
    samples: int
    needs_float64: bool
    has_labels: bool


@cpu_by_default()
def summarize(
    x: Data, y: Any, needs: Needs, *, dim: int, distributed: bool, targets: str = "auto", origin: Tensor | None = None
) -> Summary:
    """Stream the data of this rank, or of all ranks. An ``origin`` that is given takes the place of a new one."""
    if isinstance(x, Moments):
        return _gaussian_summary(x, needs, origin)
    shards = from_all_ranks(lambda: _scan(x, y, needs, dim, targets), distributed)
    counts = [shard.moments.count for shard in shards]
    if sum(counts) < 2:
        raise ValueError(f"fitting needs at least 2 feature vectors, but the data gave {sum(counts)}.")
    moments = shards[0].moments
    positions = sum(counts) / sum(shard.samples for shard in shards)
    for shard in shards[1:]:
        moments.merge(shard.moments)
    has_labels = any(shard.has_labels for shard in shards)
    if targets == "auto" and has_labels:
        warn_if_labels_are_quantities(moments)

    rows = joint_sample([shard.rows for shard in shards], counts)
    examples = joint_sample([shard.examples for shard in shards], counts) if needs.regression else None
    if origin is None and any(shard.needs_float64 for shard in shards):
        origin = _origin(moments)
    if origin is not None:
        moments = moments.shifted(-origin)
        rows = rows - origin
        if examples is not None:
            examples = examples - torch.nn.functional.pad(origin, (0, examples.shape[1] - len(origin)))
    gaps = rows.isnan()
    if not gaps.any():
        return Summary(moments, rows.float(), positions, examples=examples, origin=origin, has_labels=has_labels)
    return replace(Summary.of_rows(_filled(rows, gaps), positions), shares=1 - gaps.double().mean(0), origin=origin)


def _scan(x: Any, y: Any, needs: Needs, dim: int, targets: str) -> _Shard:
    moments = Moments(diagonal=not needs.regression)
    samples = 0
    needs_float64 = False
    has_labels = False
    rows = Reservoir(needs.rows, _SAMPLE_ELEMENTS, _FEWEST_SAMPLE_ROWS)
    examples = Reservoir(_EXAMPLE_ROWS, _SAMPLE_ELEMENTS, _FEWEST_SAMPLE_ROWS)
    for piece in read_rows(x, y, width=needs.width, dim=dim, targets=targets):
        if needs.regression and not moments.count:
            advice = "Reduce the features first. For an image, put a network in front, or use gibq.insert."
            width = piece.x.shape[1]
            check_memory(_BYTES_PER_COVARIANCE * width**2, f"the covariances of {width:,} features", advice)
        if piece.present is not None and (needs.regression or piece.y is not None):
            raise ValueError("with targets, the mask must choose whole positions, not single features.")
        moments.update(piece.x, piece.y)
        needs_float64 = needs_float64 or not torch.equal(piece.x.float().double(), piece.x)
        kept = piece.x if needs_float64 else piece.x.float()
        rows.add(kept if piece.present is None else kept.masked_fill(~piece.present, torch.nan))
        if needs.regression and piece.y is not None:
            examples.add(torch.cat([piece.x, piece.y], 1))
        samples = samples + piece.samples
        has_labels = has_labels or piece.has_labels
    return _Shard(moments, rows.rows(), examples.rows(), samples, needs_float64, has_labels)


def _origin(moments: Moments) -> Tensor | None:
    deviation = moments.var_x.sqrt()
    size = moments.mean_x.abs()
    is_far = (size > _FAR_FROM_ZERO * deviation) & (deviation > 1e-14 * size)
    high = moments.mean_x.float().double()  # A layer stores the origin as the sum of two float32 numbers.
    return (high + (moments.mean_x - high).float()).where(is_far, 0.0) if is_far.any() else None


def _filled(rows: Tensor, gaps: Tensor) -> Tensor:
    """Repeat the values that each feature has until they fill its column."""
    packed = rows.nan_to_num().gather(0, gaps.byte().argsort(dim=0, stable=True))
    return packed.gather(0, torch.arange(len(rows))[:, None] % (~gaps).sum(0).clamp(min=1))


def _gaussian_summary(moments: Moments, needs: Needs, origin: Tensor | None) -> Summary:
    width = needs.width or len(moments.mean_x)
    if len(moments.mean_x) != width:
        raise ValueError(f"expected moments of {width} features, but got {len(moments.mean_x)}.")
    origin = _origin(moments) if origin is None else origin
    moments = moments if origin is None else moments.shifted(-origin)
    variances, axes = torch.linalg.eigh(moments.cov_x)
    shape = (min(needs.rows, _SAMPLE_ELEMENTS // width), width)
    white = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return Summary(moments, (moments.mean_x + white @ (axes * variances.clamp(min=0).sqrt()).T).float(), origin=origin)
