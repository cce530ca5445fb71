"""The alphabet of the coding tables.

A signed integer becomes a token and some raw bits. Magnitudes under 16 have a token each; above that, eight
tokens share each octave and the raw bits tell their members apart. One short table thus fits both a feature of
a tenth of a bit and one of sixteen, heavy tails included. Tokens run 0, -1, +1, -2, +2, ...
"""

import torch
from torch import Tensor

MANTISSA_BITS = 3
TOKENS_PER_OCTAVE = 1 << MANTISSA_BITS
MAGNITUDE_BITS = 23
"""Magnitudes stay under ``2 ** MAGNITUDE_BITS``, where float32 holds every integer."""
NUM_TOKENS = 2 * TOKENS_PER_OCTAVE * (MAGNITUDE_BITS - MANTISSA_BITS + 1) - 1
ESCAPED_TOKEN_BITS = NUM_TOKENS.bit_length()


def tokenize(symbols: Tensor) -> tuple[Tensor, Tensor]:
    """Return the token and the number of raw bits of each symbol. All three are integers held as floats."""
    magnitude = symbols.abs()
    # The half keeps powers of two clear of the logarithm's rounding. Next to those beyond 2 ** 19 the raw
    # bits may still be one off, which changes no token.
    raw_bits = ((magnitude + 0.5).log2().floor() - MANTISSA_BITS).clamp(min=0)
    rank = (magnitude / raw_bits.exp2()).floor() + TOKENS_PER_OCTAVE * raw_bits
    return 2 * rank + symbols.clamp(-1, 0), raw_bits


def token_cells(num_tokens: int) -> tuple[Tensor, Tensor]:
    """Return the central magnitude of each of the first tokens, and how many integers it stands for."""
    rank = (torch.arange(num_tokens) + 1) // 2
    raw_bits = (rank // TOKENS_PER_OCTAVE - 1).clamp(min=0)
    members = 2.0 ** raw_bits.double()
    return (rank - TOKENS_PER_OCTAVE * raw_bits) * members + (members - 1) / 2, members
