"""Gradients for what has none."""

import math

from torch import Tensor

from torch_gibq.coding.grid_coder import Coded, GridCoder
from torch_gibq.coding.tokens import MAX_STEPS

_TAIL_WEIGHT = 8  # These are the degrees of freedom of the Student's t.


def straight_through(values: Tensor, inputs: Tensor) -> Tensor:
    """Return exactly ``values``, with the gradient of ``inputs``. A NaN or infinite input gives NaN."""
    return values + (inputs - inputs.detach())


def smooth_bits(scaled: Tensor, spread: Tensor, noise: Tensor | float = 1 / 12) -> Tensor:
    """Return, up to a constant, the code length of values in steps under a smooth density with heavy tails.

    Tables give the exact length but no useful slope, so this lends its own. It is finite for every finite value.
    """
    width = (_TAIL_WEIGHT - 2) * (spread.square() + noise)
    distance = (scaled * width.rsqrt()).clamp(-1e18, 1e18)
    return (_TAIL_WEIGHT + 1) / math.log(4) * distance.square().log1p()


def smooth_bits_of_prediction(scaled: Tensor, spread: Tensor, noise: float) -> Tensor:
    """Like :func:`smooth_bits`, with a slope in the spread too, for values and a density that noise has widened."""
    widened = (spread.clamp(0, 1e9).square() + noise).sqrt()
    distance = (scaled.clamp(-1e9, 1e9).square() + noise).sqrt()
    return widened.log2() + smooth_bits(distance, widened, 0)


def smooth_bits_of_pass(coder: GridCoder, coded: Coded) -> Tensor:
    """Return :func:`smooth_bits` for each value of a pass, and zero for those that are not sent."""
    prior = coded.prior
    return prior.zero_if_unused(smooth_bits(coded.original_steps, prior.spread, coder.grid.rounding_error))


def bits_with_slope(coder: GridCoder, coded: Coded) -> Tensor:
    """Return about the bits of each value of a pass, with a slope in the values that were coded.

    Between two points of a plain grid, the slope is the difference of their code lengths.
    """
    if coder.search_costs is not None:
        return smooth_bits_of_pass(coder, coded)
    prior = coded.prior
    steps = coded.original_steps
    below = steps.detach().nan_to_num().clamp(-MAX_STEPS, MAX_STEPS).floor()
    lower = coder.code_lengths(coder.from_symbols(below, prior))
    upper = coder.code_lengths(coder.from_symbols(below + 1, prior))
    return lower + (steps - below) * (upper - lower)


def with_noise_that_follows(values: Tensor, quantized: Tensor, spread: Tensor) -> Tensor:
    """Return zeros with the gradient of noise that grows with the values' bits, as it does in a packet of one length.

    Straight-through gradients take the noise for fixed, so they would enlarge the values for no gain. The bits are
    those under the tables' own ``spread``. That holds the values near the scale at which the tables serve them.
    """
    noise = (quantized - values).detach()
    level = noise.square().mean((1, 2), keepdim=True) + 1e-12
    variance = spread.square().expand_as(values)
    bits_per_octave = (variance / (variance + level)).sum((1, 2), keepdim=True)
    log_step = math.log(2) * smooth_bits(values, spread, level).sum((1, 2), keepdim=True) / bits_per_octave.clamp(min=1)
    return ((log_step - log_step.detach()) * noise).nan_to_num(0, 0, 0)
