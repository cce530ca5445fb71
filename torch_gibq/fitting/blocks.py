"""How many blocks a fixed-rate quantizer should have, and of how many bits."""

import math

_FEWEST_VECTORS_PER_CODE = 32
_MOST_BITS_PER_BLOCK = 12


def block_shape(bits: int, num_features: int, rows: int, is_shared: bool) -> tuple[int, int]:
    """Return the number of blocks and the bits of each, for codebooks that will be fitted on ``rows`` rows.

    Few large blocks quantize best, as far as the data can fill their codebooks and little is left over.
    """
    best_worth = 0.0
    best = (1, 0)
    for width in range(1, min(bits, _MOST_BITS_PER_BLOCK) + 1):
        blocks = min(bits // width, num_features)
        vectors = rows * blocks if is_shared else rows
        worth = blocks * width * (1 + 0.1 * math.log(width))
        if worth > best_worth and (width == 1 or vectors >= _FEWEST_VECTORS_PER_CODE << width):
            best_worth = worth
            best = (blocks, width)
    return best
