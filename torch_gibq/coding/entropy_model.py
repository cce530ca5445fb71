"""The probabilities of the symbols: a bank of coding tables, from which each value takes one by its index.

The usual index comes from the value's deviation over its step, so a bank serves any element at any step.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .scales import CENTROID_REACH, NUM_CENTROIDS, SCALE_EDGES
from .tokens import (
    MANTISSA_BITS,
    NUM_TOKENS,
    PRECISION_BITS,
    TOKENS_PER_OCTAVE,
    cumulative_frequencies,
    token_lengths,
)

STORED_WIDTH = NUM_TOKENS + 1


def tables_for(spread: Tensor) -> Tensor:
    """Return the table of a bank for each deviation in steps. It only compares, so all machines agree."""
    return torch.bucketize(spread.contiguous(), torch.tensor(SCALE_EDGES, dtype=spread.dtype, device=spread.device))


@dataclass(frozen=True)
class EntropyModel:
    """Coding tables, and the centroids at which their symbols are rebuilt. It never changes once it is made.

    Each table has one row for each *context*, which is what the receiver knows besides the table: the dither, and
    the state of a lattice or trellis. A symbol's row is ``table * contexts + context``.
    """

    cdf: Tensor
    """The cumulative frequencies, int32 (tables, contexts, width + 1)."""
    token_bits: Tensor
    """The code length of each token, (tables, contexts, width)."""
    centroids: Tensor
    """How far the mean of each cell lies from its grid point, (tables, NUM_CENTROIDS)."""

    @classmethod
    def from_probabilities(cls, probabilities: Tensor, centroids: Tensor) -> "EntropyModel":
        """Build it on the CPU. The last column is the escape, and tokens that no table expects are left to it."""
        expected = probabilities[..., :-1].flatten(0, 1).gt(0).any(0).nonzero()
        tokens = int(expected[-1]) + 1 if len(expected) else 1
        kept = torch.cat([probabilities[..., :tokens], probabilities[..., -1:]], -1)
        cdf = cumulative_frequencies(kept.double().numpy())
        return cls(torch.from_numpy(cdf), torch.from_numpy(token_lengths(cdf)), centroids.float())

    @property
    def contexts(self) -> int:
        return self.cdf.shape[1]

    def probabilities(self) -> Tensor:
        """Return float32 (tables, contexts, STORED_WIDTH), from which the same model can be built."""
        return stored_probabilities(self.cdf)

    def code_lengths(self, symbols: Tensor, rows: Tensor) -> Tensor:
        """Return the bits that the range coder spends on each symbol, with escapes and raw bits."""
        width = self.token_bits.shape[-1]
        tokens, raw_bits = tokenize(symbols)
        return look_up(self.token_bits, rows * width + tokens.clamp(max=width - 1).long()) + raw_bits

    def centroid_offsets(self, points: Tensor, tables: Tensor) -> Tensor:
        return look_up(self.centroids, centroid_cells(points, tables))


def stored_probabilities(cdf: Tensor) -> Tensor:
    """Return the probabilities of integer tables at the width of a checkpoint. float32 holds them exactly."""
    exact = cdf.diff().float() / (1 << PRECISION_BITS)
    return torch.cat(
        [torch.nn.functional.pad(exact[..., :-1], (0, STORED_WIDTH - exact.shape[-1])), exact[..., -1:]], -1
    )


def tokenize(symbols: Tensor) -> tuple[Tensor, Tensor]:
    """Return the token and the number of raw bits of each symbol. All three are integers held as floats."""
    magnitude = symbols.abs()
    # The half keeps powers of two clear of the logarithm's rounding. Next to those beyond 2 ** 19 the raw
    # bits may still be one off, which changes no token.
    raw_bits = ((magnitude + 0.5).log2().floor() - MANTISSA_BITS).clamp(min=0)
    rank = (magnitude / raw_bits.exp2()).floor() + TOKENS_PER_OCTAVE * raw_bits
    return 2 * rank + symbols.clamp(-1, 0), raw_bits


def centroid_cells(points: Tensor, tables: Tensor) -> Tensor:
    """Return the flat index of each grid point among the centroids of all tables."""
    return points.clamp(-CENTROID_REACH, CENTROID_REACH).long() + (tables * NUM_CENTROIDS + CENTROID_REACH)


def look_up(table: Tensor, flat_index: Tensor) -> Tensor:
    """Return ``table.take(flat_index)``, in operations that every exporter knows."""
    return table.flatten().index_select(0, flat_index.flatten()).view_as(flat_index)
