"""The code of the fixed-rate quantizers: blocks of features, each sent as the index of its nearest code."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_gibq._arrays import (
    Array,
    arange,
    as_numpy,
    cast,
    detached,
    expand,
    flatten,
    from_numpy,
    gather,
    is_numpy,
    namespace,
    take_rows,
)
from torch_gibq.coding import fixed_length
from torch_gibq.coding.request import Request


@dataclass(frozen=True)
class Blocks:
    """Says which features go together. Without ``members``, they are cut into blocks in their own order."""

    count: int
    width: int
    members: Array = None
    """The feature in each slot of each block, (count, width), or the number of features for padding."""
    places: Array = None
    """The slot of each feature."""

    @classmethod
    def of(cls, partition: list[list[int]], like: Array) -> "Blocks":
        features = sum(map(len, partition))
        width = max(map(len, partition))
        members = np.array([block + [features] * (width - len(block)) for block in partition], np.int64)
        places = members.ravel().argsort(kind="stable")[:features]
        return cls(len(partition), width, from_numpy(members, like), from_numpy(places, like))

    def group(self, rows: Array) -> Array:
        """Arrange (..., features) as (..., blocks, width), padded with zeros."""
        if self.members is not None:
            xp = namespace(rows)
            padded = xp.concatenate([rows, xp.zeros_like(rows[..., :1])], -1)
            rows = gather(padded, self.members.reshape(-1))
        return rows.reshape(*rows.shape[:-1], self.count, self.width)

    def ungroup(self, blocks: Array) -> Array:
        rows = flatten(blocks, -2)
        return rows if self.places is None else gather(rows, self.places)


@dataclass(frozen=True)
class CodebookCode:
    """Codes float32 rows (samples, positions, features), which are zero under the mask."""

    blocks: Blocks
    codebooks: Array
    """One for all blocks or one for each, (1 or blocks, codes, width)."""
    means: Array = None
    """What each block adds to its code, (blocks, width), if anything."""

    @property
    def usual(self) -> Array:
        """The blocks' means or, without any, the mean of the codes."""
        if self.means is not None:
            return self.blocks.ungroup(self.means)
        return self.blocks.ungroup(expand(self.codebooks.mean(1), (self.blocks.count, self.blocks.width)))

    @property
    def num_symbols(self) -> int:
        return self.blocks.count

    def vectors(self, rows: Array, request: Request) -> Array:
        """Return the blocks to search for, (samples, positions, blocks, width)."""
        vectors = self.blocks.group(rows)
        if self.means is None or request.mask is None or request.mask.shape[-1] == 1:
            return vectors
        # A masked feature reads as zero, which may lie far from every code and would spoil its whole block.
        return namespace(vectors).where(self.blocks.group(request.mask), vectors, self.means)

    def search(self, vectors: Array) -> Array:
        """Return the index of each vector's nearest code."""
        vectors = detached(vectors)
        if self.means is not None:
            vectors = vectors - self.means
        codebooks = detached(self.codebooks)
        if codebooks.shape[0] == 1:
            return _nearest(vectors, codebooks[0])
        indices = [_nearest(vectors[..., block, :], codebooks[block]) for block in range(self.blocks.count)]
        return namespace(vectors).stack(indices, -1)

    def codes(self, indices: Array) -> Array:
        """Return the vectors that some indices stand for."""
        books, size, width = self.codebooks.shape
        if books > 1:
            indices = indices + size * arange(books, indices)
        codes = take_rows(self.codebooks.reshape(-1, width), indices)
        return codes if self.means is None else codes + self.means

    def used(self, request: Request) -> Array | None:
        """Return which blocks hold a feature that is wanted, (samples, positions, blocks). ``None`` means all."""
        if request.mask is None:
            return None
        if request.mask.shape[-1] == 1:
            return expand(request.mask, (request.samples, request.positions, self.blocks.count))
        return self.blocks.group(request.mask).any(-1)

    def encode(self, values: Array, request: Request) -> list[bytes]:
        indices = self.search(self.vectors(values, request))
        return fixed_length.pack(as_numpy(flatten(indices)), self._sent(request), self._index_bits)

    def decode(self, payloads: Sequence[bytes], request: Request) -> Array:
        indices = fixed_length.unpack(payloads, self._sent(request), self._index_bits)
        indices = indices.reshape(request.samples, request.positions, self.blocks.count)
        return self.blocks.ungroup(self.codes(from_numpy(indices, self.codebooks)))

    def dequantize(self, symbols: Array, request: Request) -> Array:
        """A negative index gives zeros."""
        codes = self.codes(cast(symbols, "int64").clip(min=0))
        return self.blocks.ungroup(namespace(codes).where(symbols[..., None] >= 0, codes, 0.0))

    @property
    def _index_bits(self) -> int:
        return self.codebooks.shape[1].bit_length() - 1

    def _sent(self, request: Request) -> np.ndarray:
        used = self.used(request)
        if used is None:
            return np.broadcast_to(True, (request.samples, request.positions * self.blocks.count))
        return as_numpy(flatten(used))


def _nearest(vectors: Array, codebook: Array) -> Array:
    if is_numpy(vectors):
        from torch_gibq.search.nearest_kernels import search

        rows = np.ascontiguousarray(vectors.reshape(-1, codebook.shape[1]))
        return search(rows, codebook).reshape(vectors.shape[:-1])
    from torch_gibq.search.nearest import nearest_code

    return nearest_code(vectors, codebook)
