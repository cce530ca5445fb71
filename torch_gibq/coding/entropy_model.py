"""The probabilities of the symbols: coding tables, from which a prior picks one for each value.

A *bank* has a table for each scale, and so serves any value at any step.
"""

from dataclasses import dataclass

import numpy as np

from torch_gibq._arrays import Array, as_numpy, cast, from_numpy, look_up

from .tokens import NUM_TOKENS, PRECISION_BITS, cumulative_frequencies, token_lengths, tokenize

STORED_WIDTH = NUM_TOKENS + 1
CENTROID_REACH = 16
"""Points this far from zero, or farther, stay where they are, because their cells are nearly uniform."""
NUM_CENTROIDS = 2 * CENTROID_REACH + 1


@dataclass(frozen=True)
class EntropyModel:
    """Coding tables, and the centroids at which their symbols are rebuilt. It never changes once it is made.

    Each table has one row for each *context*, which is what the receiver knows besides the table: the dither, and
    the state of a lattice or trellis. A symbol's row is ``table * contexts + context``.
    """

    cdf: Array
    """The cumulative frequencies, int32 (tables, contexts, width + 1)."""
    token_bits: Array
    """The code length of each token, (tables, contexts, width)."""
    centroids: Array
    """How far the mean of each cell lies from its grid point, (tables, NUM_CENTROIDS)."""

    @classmethod
    def from_cdf(cls, cdf: np.ndarray, centroids: Array) -> "EntropyModel":
        """Its arrays are of the kind that ``centroids`` is."""
        return cls(from_numpy(cdf, centroids), from_numpy(token_lengths(cdf), centroids), cast(centroids, "float32"))

    @classmethod
    def from_probabilities(cls, probabilities: Array, centroids: Array) -> "EntropyModel":
        """The last column is the escape. Tokens at the end that no table expects are left to it."""
        weights = as_numpy(probabilities)
        expected = np.flatnonzero((weights[..., :-1] > 0).any((0, 1)))
        tokens = expected.max(initial=0) + 1
        kept = np.concatenate([weights[..., :tokens], weights[..., -1:]], -1)
        return cls.from_cdf(cumulative_frequencies(kept.astype(np.float64)), centroids)

    @property
    def contexts(self) -> int:
        return self.cdf.shape[1]

    def probabilities(self) -> Array:
        """Return float32 (tables, contexts, STORED_WIDTH), from which the same model can be built."""
        return stored_probabilities(self.cdf)

    def cdf_rows(self) -> np.ndarray:
        """Return the rows of all tables, as the range coder takes them."""
        return as_numpy(self.cdf).reshape(-1, self.cdf.shape[-1])

    def code_lengths(self, symbols: Array, rows: Array) -> Array:
        """Return the bits that the range coder spends on each symbol, with escapes and raw bits."""
        width = self.token_bits.shape[-1]
        tokens, raw_bits = tokenize(symbols)
        entries = cast(tokens.clip(max=width - 1), "int64")
        return look_up(self.token_bits, rows * width + entries) + raw_bits

    def centroid_offsets(self, points: Array, tables: Array) -> Array:
        return look_up(self.centroids, centroid_cells(points, tables))


def stored_probabilities(cdf: Array) -> Array:
    """Return the probabilities of integer tables at the width of a checkpoint. float32 holds them exactly."""
    exact = np.diff(as_numpy(cdf)) / (1 << PRECISION_BITS)
    stored = np.zeros((*exact.shape[:-1], STORED_WIDTH), np.float32)
    stored[..., : exact.shape[-1] - 1] = exact[..., :-1]
    stored[..., -1] = exact[..., -1]
    return from_numpy(stored, cdf)


def centroid_cells(points: Array, tables: Array) -> Array:
    """Return the flat index of each grid point among the centroids of all tables."""
    return cast(points.clip(-CENTROID_REACH, CENTROID_REACH), "int64") + (tables * NUM_CENTROIDS + CENTROID_REACH)
