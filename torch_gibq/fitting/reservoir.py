"""A uniform sample of a stream of rows, in bounded memory."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class Reservoir:
    """Keeps the same rows however they are batched. It holds float32, unless it is given float64.

    Args:
        rows: The most rows to keep.
        elements: The most values to keep, unless that leaves fewer than ``fewest`` rows.
    """

    def __init__(self, rows: int, elements: int, fewest: int) -> None:
        self._most_rows = rows
        self._most_elements = elements
        self._fewest = fewest
        self._store = np.empty((0, 0), np.float32)
        self._random = np.random.default_rng(0)
        self.seen = 0

    def add(self, rows: Tensor) -> None:
        """Rows may be wider or narrower than earlier ones. Missing columns count as zeros."""
        given = rows.numpy()
        width = max(self._store.shape[1], given.shape[1])
        dtype = np.promote_types(self._store.dtype, given.dtype)
        if (width, dtype) != (self._store.shape[1], self._store.dtype):
            capacity = min(self._most_rows, max(self._most_elements // width, self._fewest))
            kept = self._store[: min(self.seen, capacity)]
            self._store = np.zeros((capacity, width), dtype)
            self._store[: len(kept), : kept.shape[1]] = kept
        arrival = self.seen + np.arange(len(rows))
        lottery = (self._random.random(len(rows)) * (arrival + 1)).astype(np.int64)
        slots = np.where(arrival < len(self._store), arrival, lottery)
        wins = slots < len(self._store)
        self._store[slots[wins], : given.shape[1]] = given[wins]
        self._store[slots[wins], given.shape[1] :] = 0
        self.seen += len(rows)

    def rows(self) -> Tensor:
        """Return the sample, in random order."""
        return _shuffled(torch.from_numpy(self._store[: self.seen]))


def joint_sample(samples: Sequence[Tensor], counts: Sequence[float]) -> Tensor:
    """Join the samples of several streams, which had ``counts`` rows. Each gives the same share of its stream."""
    if len(samples) == 1:
        return samples[0]
    share = min((len(rows) / count for rows, count in zip(samples, counts, strict=True) if count), default=0)
    width = max(rows.shape[1] for rows in samples)
    parts = (rows[: round(share * count)] for rows, count in zip(samples, counts, strict=True))
    return _shuffled(torch.cat([pad(part, (0, width - part.shape[1])) for part in parts]))


def _shuffled(rows: Tensor) -> Tensor:
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")]
