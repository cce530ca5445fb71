"""Gradients for what has none."""

import math

from torch import Tensor

_TAIL_WEIGHT = 8  # These are the degrees of freedom of the Student's t.


def straight_through(values: Tensor, inputs: Tensor) -> Tensor:
    """Return exactly ``values``, with the gradient of ``inputs``. A NaN or infinite input gives NaN."""
    return values + (inputs - inputs.detach())


def smooth_bits(scaled: Tensor, spread: Tensor) -> Tensor:
    """Return, up to a constant, the code length of values in steps under a smooth density with heavy tails.

    Tables give the exact length but no useful slope, so this lends its own. It is finite for every finite value.
    """
    width = (_TAIL_WEIGHT - 2) * (spread.square() + 1 / 12)
    distance = (scaled * width.rsqrt()).clamp(-1e18, 1e18)
    return (_TAIL_WEIGHT + 1) / math.log(4) * distance.square().log1p()
