"""How the channels and positions of a network's tensor are arranged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_gibq._arrays import Array, arange, as_numpy, expand, flatten, from_list, full, namespace

Extent = tuple[int, Array | None]
"""How many rows of slots a sample has, and which are sent, bool (samples, rows, 1 or slots). ``None`` means all."""


class Positions(NamedTuple):
    """What both ends know about the positions of one tensor in one call."""

    size: tuple[int, ...]
    """The sizes of all dimensions but the batch and the channels."""
    real: Array | None = None
    """Which positions are not padding, bool (samples, *size); by default all."""
    first: Array | None = None
    """Which position opens its sequence, bool (samples, *size). Only a sequence needs it."""
    last: Array | None = None
    """Which position closes it, unless that also opens it. A sequence that may be continued has none."""
    matching: Array | None = None
    """The :func:`matching_positions` of a map. A graph whose sizes are free cannot work them out, and is given them."""

    @property
    def ends(self) -> list[Array]:
        """The masks of the ends that are known."""
        return [mask for mask in (self.first, self.last) if mask is not None]

    def real_count(self) -> np.ndarray:
        """Return how many are not padding, (1 or samples,)."""
        return np.array([math.prod(self.size)]) if self.real is None else as_numpy(flatten(self.real).sum(1))

    def closed(self) -> "Positions":
        """Return the positions of sequences that will not be continued, and so have a last token."""
        if self.first is None:
            return self
        real = namespace(self.first).ones_like(self.first) if self.real is None else self.real
        return self._replace(last=real & (real.cumsum(1) == real.sum(1)[:, None]) & ~self.first)

    def share(self, covers: str) -> Array:
        """Return the ``"first"`` tokens, the ``"rest"``, the ``"inner"`` ones or the ``"last"``."""
        if self.first is None:
            raise ValueError(f"the bottleneck expected a sequence, but got positions of size {self.size}.")
        if covers in ("first", "rest"):
            return self.first if covers == "first" else ~self.first
        if self.last is None:
            raise ValueError("the bottleneck treats the last token apart, but this sequence has no known end.")
        return self.last if covers == "last" else ~(self.first | self.last)

    def extent(self, covers: str, samples: int) -> Extent:
        """Return that of a transform with a row for each position, which covers ``"all"`` or a :meth:`share`."""
        rows = math.prod(self.size)
        sent = self.real
        if covers != "all":
            sent = self.share(covers) if sent is None else self.share(covers) & sent
        return rows, None if sent is None else sent.reshape(samples, rows, 1)


def first_real(real: Array) -> Array:
    """Return which of the positions (samples, tokens) is the first that is not padding."""
    return real & (real.cumsum(1) == 1)


def side_by_side(extents: Sequence[Extent], slots: Sequence[int], samples: int, like: Array) -> Extent:
    """Return the extent of several transforms with so many ``slots`` each. Those with fewer rows are padded."""
    rows = max([count for count, _ in extents])
    if len(extents) == 1 or all(count == rows and sent is None for count, sent in extents):
        return extents[0]
    masks = []
    for (count, sent), width in zip(extents, slots, strict=True):
        if sent is None:
            sent = full((samples, count, 1), 1, like) > 0
        masks.append(expand(padded_rows(sent, rows), (samples, rows, width)))
    return rows, namespace(like).concatenate(masks, -1)


def padded_rows(array: Array, rows: int) -> Array:
    """Add zeros to (samples, rows, slots), up to so many rows."""
    samples, count, slots = array.shape
    if count == rows:
        return array
    return namespace(array).concatenate([array, full((samples, rows - count, slots), 0, array)], 1)


@dataclass(frozen=True)
class Layout:
    dim: int
    """Where the channels lie."""
    grid: tuple[int, ...] = ()
    """The sides of a feature map as calibration saw it. Vectors and tokens have none."""
    class_tokens: int = 0
    """How many positions come before the grid."""
    is_flat: bool = False
    """Whether all positions lie along one dimension, as the patches of an image do."""

    @property
    def positions(self) -> int:
        return self.class_tokens + math.prod(self.grid)

    def sides(self, size: tuple[int, ...]) -> tuple[int, ...]:
        """Return the grid of a map whose position dimensions have ``size``."""
        if len(size) != (1 if self.is_flat else len(self.grid)) or math.prod(size) <= self.class_tokens:
            raise ValueError(f"expected maps like {list(self.grid)}, but got size {size}.")
        if not self.is_flat:
            return size
        patches = int(size[0]) - self.class_tokens
        return (patches,) if len(self.grid) == 1 else nearest_rectangle(patches, self.grid[0] / self.grid[1])


def nearest_rectangle(area: int, height_over_width: float) -> tuple[int, int]:
    """Return the whole height and width of that area whose ratio is nearest to the given one."""
    small = [side for side in range(1, math.isqrt(area) + 1) if area % side == 0]
    height = 1
    least = math.inf
    for side in small + [area // side for side in small]:
        distance = abs(math.log(side * side / area / height_over_width))
        if distance < least:
            height = side
            least = distance
    return height, area // height


def matching_positions(fitted: Sequence[int], actual: Sequence[int], class_tokens: int, like: Array) -> Array:
    """Return, for each frequency of a map of the ``fitted`` sides, the nearest ones of a map of the ``actual`` sides.

    A larger map has several for one, and a smaller map may have none. The result is (repeats, fitted positions),
    padded with -1.
    """
    xp = namespace(like)
    table = from_list([[0]], like)
    for fitted_side, actual_side in zip(fitted, actual, strict=True):
        outer = table[:, None, :, None]
        inner = from_list(_nearest_frequencies(fitted_side, actual_side), like)[:, None]
        joint = xp.where((outer < 0) | (inner < 0), -1, outer * actual_side + inner)
        table = joint.reshape(joint.shape[0] * joint.shape[1], -1)
    is_first = arange(table.shape[0], like)[:, None] == 0
    tokens = xp.where(is_first, arange(class_tokens, like), -1)
    return xp.concatenate([tokens, xp.where(table < 0, -1, table + class_tokens)], 1)


def _nearest_frequencies(fitted: int, actual: int) -> list[list[int]]:
    members: list[list[int]] = [[] for _ in range(fitted)]
    for frequency in range(actual):
        nearest = (2 * frequency * fitted + actual) // (2 * actual)
        members[min(max(nearest, int(frequency > 0)), fitted - 1)].append(frequency)  # The mean keeps its own place.
    repeats = max([len(group) for group in members])
    return [[group[repeat] if repeat < len(group) else -1 for group in members] for repeat in range(repeats)]
