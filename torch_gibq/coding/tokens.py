"""The alphabet of the coding tables.

A signed integer becomes a token and some raw bits. Magnitudes under 16 have a token each; above that, eight
tokens share each octave and the raw bits tell their members apart. One short table thus fits both a feature of
a tenth of a bit and one of sixteen, heavy tails included. Tokens run 0, -1, +1, -2, +2, ...

A table holds cumulative frequencies from 0 to ``2 ** PRECISION_BITS``, one interval to a token. Its last interval
is the escape, which stands for every token that the table is too short for.
"""

import numpy as np

from torch_gibq._arrays import Array, namespace

PRECISION_BITS = 24
MANTISSA_BITS = 3
TOKENS_PER_OCTAVE = 1 << MANTISSA_BITS
MAGNITUDE_BITS = 23
"""Magnitudes stay under ``2 ** MAGNITUDE_BITS``, where float32 holds every integer."""
MAX_STEPS = 2.0 ** (MAGNITUDE_BITS - 1)
"""How many steps from its mean a value may lie. ``forward`` saturates there, and ``compress`` refuses."""
NUM_TOKENS = 2 * TOKENS_PER_OCTAVE * (MAGNITUDE_BITS - MANTISSA_BITS + 1) - 1
ESCAPED_TOKEN_BITS = NUM_TOKENS.bit_length()


def check_steps(farthest: float) -> None:
    """Raise ``ValueError`` if a value so many steps from its mean cannot be coded."""
    if farthest > MAX_STEPS:
        raise ValueError(
            f"a value lies {farthest:.3g} steps from its feature's mean, and the limit is {MAX_STEPS:.3g}. "
            "Clamp the input, or fit on data like it."
        )


def tokenize(symbols: Array) -> tuple[Array, Array]:
    """Return the token and the number of raw bits of each symbol. All three are integers held as floats."""
    xp = namespace(symbols)
    magnitude = abs(symbols)
    # The half keeps powers of two clear of the logarithm's rounding. Next to those beyond 2 ** 19 the raw
    # bits may still be one off, which changes no token.
    raw_bits = (xp.floor(xp.log2(magnitude + 0.5)) - MANTISSA_BITS).clip(min=0)
    rank = xp.floor(magnitude / xp.exp2(raw_bits)) + TOKENS_PER_OCTAVE * raw_bits
    return 2 * rank + symbols.clip(-1, 0), raw_bits


def token_cells(num_tokens: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least magnitude of each of the first tokens, and how many integers it stands for."""
    rank = (np.arange(num_tokens) + 1) // 2
    raw_bits = np.maximum(rank // TOKENS_PER_OCTAVE - 1, 0)
    members = 2.0**raw_bits
    return (rank - TOKENS_PER_OCTAVE * raw_bits) * members, members


def cumulative_frequencies(probabilities: np.ndarray) -> np.ndarray:
    """Turn finite weights (..., width) into int32 tables (..., width + 1) in which every token can be coded.

    Any weights give valid tables, and the same ones on every machine, because the sums are taken in integers.
    Probabilities that came from a table give that table back.
    """
    total = 1 << PRECISION_BITS
    width = probabilities.shape[-1]
    spare = np.maximum(np.rint(probabilities.clip(0, 1) * total).astype(np.int64) - 1, 0)
    spare[..., 0] += ~spare.any(-1)
    running = spare.cumsum(-1)
    tables = np.zeros((*probabilities.shape[:-1], width + 1), np.int32)
    tables[..., 1:] = running * (total - width) // running[..., -1:] + np.arange(1, width + 1)
    return tables


def token_lengths(cdf: np.ndarray) -> np.ndarray:
    """Return the bits that each token of some tables costs, as float32. The escape counts the token after it."""
    lengths = PRECISION_BITS - np.log2(np.diff(cdf))
    lengths[..., -1] += ESCAPED_TOKEN_BITS
    return lengths.astype(np.float32)


def are_valid_tables(cdf: np.ndarray) -> bool:
    """Whether the range coder can use ``cdf`` (..., width + 1) without stalling or leaving its arrays."""
    return 3 <= cdf.shape[-1] <= NUM_TOKENS + 2 and bool(
        (cdf[..., 0] == 0).all()
        and (cdf[..., -1] == 1 << PRECISION_BITS).all()
        and (cdf[..., 1:] > cdf[..., :-1]).all()
    )
