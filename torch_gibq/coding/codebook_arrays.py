"""A fixed-rate quantizer's code on arrays. It drives the same compiled loops as the layer, and needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import fixed_length


@dataclass(frozen=True, eq=False)
class CodebookArrays:
    """Codes float32 rows (samples, positions, features), of which a bool array of that shape says what is wanted."""

    members: np.ndarray
    """The features of each block, (blocks, width), padded with -1."""
    places: np.ndarray
    """The place of each feature among the joined blocks."""
    codebooks: np.ndarray
    """One for all blocks or one for each, (1 or blocks, codes, width)."""
    means: np.ndarray
    usual: np.ndarray
    """The best guess at the features when nothing is known of them."""

    def __post_init__(self) -> None:
        books, codes, width = self.codebooks.shape
        if not (codes and self.members.shape == self.means.shape == (len(self.means) if books == 1 else books, width)):
            raise ValueError("the codebooks and the blocks do not belong together")

    def encode(self, rows: np.ndarray, wanted: np.ndarray, room: None) -> list[bytes]:
        from torch_gibq.search.nearest_kernels import search

        kept = self._grouped(wanted)
        centred = np.where(kept, self._grouped(rows) - self.means, 0).reshape(-1, len(self.codebooks), kept.shape[-1])
        indices = [search(np.ascontiguousarray(centred[:, n]), book) for n, book in enumerate(self.codebooks)]
        sent = kept.any(-1).reshape(len(rows), -1)
        return fixed_length.pack(np.stack(indices, 1).reshape(sent.shape), sent, self._index_bits)

    def decode(self, payloads: Sequence[bytes], wanted: np.ndarray) -> np.ndarray:
        sent = self._grouped(wanted).any(-1)
        indices = fixed_length.unpack(payloads, sent.reshape(len(sent), -1), self._index_bits).reshape(sent.shape)
        blocks = self.codebooks[np.arange(len(self.means)) % len(self.codebooks), indices] + self.means
        return blocks.reshape(*sent.shape[:2], -1)[..., self.places]

    @property
    def _index_bits(self) -> int:
        return self.codebooks.shape[1].bit_length() - 1

    def _grouped(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., self.members] * (self.members >= 0)
