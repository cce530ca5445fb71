"""A uniform sample of maps or sequences of any sizes, as pieces of one size, in bounded memory."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq._checks import check_features
from torch_gibq._plain_checks import as_array
from torch_gibq._ranks import from_all_ranks
from torch_gibq.coding.context.order import as_map
from torch_gibq.coding.request import Request
from torch_gibq.fitting.reservoir import Reservoir, joint_sample
from torch_gibq.fitting.rows import read_batches
from torch_gibq.fitting.summary import Needs, summarize

_SIZES = {0: (1, 1), 1: (1, 1024), 2: (32, 32)}
"""The rows and columns of the largest piece, by the number of position dimensions."""
_MOST_PIECES = 1 << 16
_MOST_ELEMENTS = 1 << 26
FEWEST_PIECES = 16
_SMALLEST_PIECE = 16
_HELD_OUT_SHARE = 1 / 8
_MOST_HELD_OUT = 1 << 14
"""In positions."""


class Batch(NamedTuple):
    """Values (samples, positions..., features), with a mask that has no features, and hints like the values."""

    values: Tensor
    mask: Tensor | None = None
    hints: Tensor | None = None


@dataclass(frozen=True)
class Pieces:
    """They are in random order, and are (pieces, rows, columns, features)."""

    values: Tensor
    mask: Tensor
    hints: Tensor | None
    position_axes: int
    positions_per_sample: float
    origin: Tensor | None = None
    """The float64 point from which the values are measured, if they lie too far from zero for float32."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> "Pieces":
        hints = None if self.hints is None else self.hints[index]
        return replace(self, values=self.values[index], mask=self.mask[index], hints=hints)

    @property
    def positions(self) -> int:
        """How many real ones there are."""
        return int(self.mask.sum())

    @property
    def rows(self) -> Tensor:
        """The values as a code takes them."""
        return self.values.flatten(1, 2)

    @property
    def real_rows(self) -> Tensor:
        """The values without padding, (positions, features)."""
        return self.values[self.mask[..., 0]]

    def request(self, levels: Tensor | None = None) -> Request:
        """``levels`` has one for each piece."""
        count, height, width, _ = self.values.shape
        return Request(
            count,
            height * width,
            mask=None if self.mask.all() else self.mask.flatten(1, 2),
            shape=(height, width),
            levels=None if levels is None else levels[:, None, None],
            hints=None if self.hints is None else self.hints.flatten(1, 2),
        )

    def at_most(self, elements: int) -> "Pieces":
        return self[: max(1, elements // self.values[0].numel())]

    def shortened(self, length: int) -> "Pieces":
        """Cut sequences into pieces of at most that length, and drop those that hold only padding."""
        parts = -(-self.values.shape[2] // length)
        spare = -self.values.shape[2] % parts
        pattern = "piece 1 (part column) feature -> (piece part) 1 column feature"
        values = rearrange(pad(self.values, (0, 0, 0, spare)), pattern, part=parts)
        mask = rearrange(pad(self.mask, (0, 0, 0, spare)), pattern, part=parts)
        kept = mask.flatten(1).any(1).nonzero()[:, 0]
        kept = kept[torch.randperm(len(kept), generator=torch.Generator().manual_seed(0))]
        return replace(self, values=values[kept], mask=mask[kept])

    def chunks(self, elements: int) -> Iterator[slice]:
        count = len(self.at_most(elements))
        return (slice(start, start + count) for start in range(0, len(self), count))

    def split(self) -> tuple["Pieces", "Pieces"]:
        """Return those to fit on and those to judge on. A single piece must serve as both."""
        most = _MOST_HELD_OUT * len(self) / self.positions
        held_out = math.ceil(min(_HELD_OUT_SHARE * len(self), most))
        return self[min(held_out, len(self) - 1) :], self[:held_out]


def batches_of(data: Any, features: int, dim: int) -> Iterator[Batch]:
    """Read whatever ``fit`` is given. A position counts only if the mask leaves all of its features in."""
    for x, _, given_mask in read_batches(data, None):
        values = torch.as_tensor(as_array(x, "x"))
        check_features("fit", values, features, dim)
        values = values.movedim(dim, -1)
        mask = None if given_mask is None else torch.as_tensor(given_mask).bool()
        if mask is not None and mask.dim() == values.dim():
            mask = mask.movedim(dim, -1).all(-1)
        if mask is not None and mask.shape != values.shape[:-1]:
            raise ValueError(f"the mask must have shape {tuple(values.shape[:-1])}, but has {tuple(mask.shape)}.")
        yield Batch(values, mask)


def sample_pieces(batches: Iterable[Batch], distributed: bool, origin: Tensor | None = None) -> Pieces:
    """Read the batches of this rank, or of all ranks. An ``origin`` that is given takes the place of a new one."""
    shards = [shard for shard in from_all_ranks(lambda: _Shard(batches), distributed) if shard.samples]
    positions = sum(shard.positions for shard in shards)
    if positions < 2:
        raise ValueError(f"fitting needs at least 2 whole feature vectors, but the data gave {positions}.")
    first = shards[0]
    for shard in shards:
        _check_same_axes(first.axes, shard.axes)
    rows = joint_sample([shard.rows for shard in shards], [shard.pieces for shard in shards])
    shape = (-1, _SIZES[2][1]) if first.axes == 2 else (1, -1)
    cells = rows.reshape(len(rows), *shape, first.columns)
    last_column = int(cells[..., 0].any(0).any(0).nonzero().max())
    cells = _halved_until_enough(cells[:, :, : last_column + 1])
    mask = cells[..., :1].bool()
    values, *hints = cells[..., 1:].chunk(2, -1) if first.has_hints else [cells[..., 1:]]
    per_sample = positions / sum(shard.samples for shard in shards)
    pieces = Pieces(values, mask, hints[0].byte() if hints else None, max(1, first.axes), per_sample)
    return _in_float32(pieces, origin)


def _in_float32(pieces: Pieces, origin: Tensor | None) -> Pieces:
    values = pieces.values
    if origin is None and values.dtype == torch.float64:
        origin = summarize(pieces.real_rows, None, Needs(values.shape[-1], rows=1), dim=-1, distributed=False).origin
    if origin is not None:
        values = (values - origin).where(pieces.mask, 0.0)
    return replace(pieces, values=values.float().contiguous(), origin=origin)


class _Shard:
    """The pieces of one rank. Each is a row of cells, and a cell is a mask, then values, then any hints."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.axes = 0
        self.samples = 0
        self.positions = 0
        reservoir = Reservoir(_MOST_PIECES, _MOST_ELEMENTS, FEWEST_PIECES)
        for batch in batches:
            axes = min(batch.values.dim() - 2, 2)
            if self.samples:
                _check_same_axes(self.axes, axes)
            if not batch.values.numel():
                continue
            self.axes = axes
            self.has_hints = batch.hints is not None
            cells = _cells(batch)
            self.columns = cells.shape[-1]
            self.samples += len(cells)
            self.positions += int(cells[..., 0].count_nonzero())
            for pieces in _cut(cells, axes):
                reservoir.add(pieces[pieces[..., 0].flatten(1).any(1)].flatten(1))
        self.pieces = reservoir.seen
        self.rows = reservoir.rows()


def _check_same_axes(first: int, other: int) -> None:
    if first != other:
        raise ValueError(f"one batch has {first} position dimensions, and another {other}.")


def _cells(batch: Batch) -> Tensor:
    values = batch.values.detach().cpu()
    values = values.float() if values.element_size() < 4 or values.dtype == torch.float32 else values.double()
    mask = torch.ones_like(values[..., :1]) if batch.mask is None else batch.mask.cpu().float()[..., None]
    values = values.where(mask.bool(), 0.0)
    if not values.float().isfinite().all():
        raise ValueError("x holds NaN or infinite values, or some beyond float32. Remove or mask those samples.")
    hints = [] if batch.hints is None else [batch.hints.cpu().float()]
    return torch.cat([mask, values, *hints], -1).reshape(len(values), *as_map(tuple(values.shape[1:-1])), -1)


def _cut(cells: Tensor, axes: int) -> Iterator[Tensor]:
    """Yield pieces that differ only in how much is missing at their ends."""
    height, width = _SIZES[axes]
    for band in cells.tensor_split(math.ceil(cells.shape[1] / height), 1):
        for piece in band.tensor_split(math.ceil(cells.shape[2] / width), 2):
            yield pad(piece, (0, 0, 0, width - piece.shape[2])) if axes == 2 else piece


def _halved_until_enough(cells: Tensor) -> Tensor:
    """Little data is cut smaller, so that some of it can be held out."""
    while len(cells) < FEWEST_PIECES and cells.shape[1] * cells.shape[2] >= 2 * _SMALLEST_PIECE:
        if cells.shape[1] >= cells.shape[2]:
            even = pad(cells, (0, 0, 0, 0, 0, cells.shape[1] % 2))
            cells = rearrange(even, "piece (half row) column cell -> (piece half) row column cell", half=2)
        else:
            even = pad(cells, (0, 0, 0, cells.shape[2] % 2))
            cells = rearrange(even, "piece row (half column) cell -> (piece half) row column cell", half=2)
        cells = cells[cells[..., 0].flatten(1).any(1)]
    return cells
