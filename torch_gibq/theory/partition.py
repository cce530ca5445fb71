"""Grouping features into the blocks of a vector quantizer."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_gibq._checks import ArrayLike, as_eigenvalues, as_non_negative, check_shape
from torch_gibq._plain_checks import check_amount, check_choice

from .information import LOG_4, channel_information

PERMUTATIONS = ("interleaved", "contiguous", "random")

# The best classical lattice quantizers, by dimension (Conway and Sloane).
_LATTICE_SECOND_MOMENTS = {
    1: 1 / 12,  # Z
    2: 0.080188,  # A2
    3: 0.078543,  # A3*
    4: 0.076603,  # D4
    5: 0.075625,  # D5*
    6: 0.074244,  # E6*
    7: 0.073116,  # E7*
    8: 0.071682,  # E8
    12: 0.070100,  # Coxeter-Todd
    16: 0.068299,  # Barnes-Wall
    24: 0.065771,  # Leech
}
_IDEAL_SECOND_MOMENT = 1 / (2 * math.pi * math.e)


def normalized_second_moment(dimension: int) -> float:
    """Return `G_n`, the error per dimension of a good quantizer whose cells have unit volume.

    Dimensions 1 to 8, 12, 16 and 24 have lattice values, and those between are interpolated. Beyond 24 it
    is a ball's, which no cell can beat, times an excess that starts at the Leech lattice's and fades.
    """
    if dimension < 1:
        raise ValueError(f"dimension must be at least 1, got {dimension}")
    dimensions = list(_LATTICE_SECOND_MOMENTS)
    moments = list(_LATTICE_SECOND_MOMENTS.values())
    last = dimensions[-1]
    if dimension <= last:
        return float(np.interp(dimension, dimensions, moments))
    return _ball_second_moment(dimension) * (moments[-1] / _ball_second_moment(last)) ** (last / dimension)


def feature_order(powers: ArrayLike, num_blocks: int, permutation: str, seed: int = 0) -> Tensor:
    """Return the long `[F]` indices that line features up to be cut into blocks.

    "contiguous" sorts them by decreasing power. "interleaved" deals the sorted features out like cards, so
    that all blocks get strong and weak ones and can share a codebook. "random" shuffles them by `seed`.
    """
    check_choice("permutation", permutation, PERMUTATIONS)
    ranked = as_non_negative(powers, "powers", ndim=1).argsort(descending=True, stable=True)
    _check_block_count(num_blocks, len(ranked))
    if permutation == "interleaved":
        return torch.cat([ranked[block::num_blocks] for block in range(num_blocks)])
    if permutation == "random":
        return ranked[torch.randperm(len(ranked), generator=torch.Generator().manual_seed(seed))]
    return ranked


def partition_blocks(
    powers: ArrayLike,
    eigenvalues: ArrayLike | None,
    num_blocks: int,
    bits_per_block: float,
    max_block_size: int,
) -> list[int]:
    """Cut a line of features into the best consecutive blocks, by dynamic programming.

    A block of `n` features with `R` bits has the high-rate distortion `2 pi e G_n (prod s)^(1/n) 4^(-R/n)`
    on each. A feature whose power `s` is below that has the error `s` instead and leaves the formula.

    Args:
        powers: `[F]` variances, in the order of the line. They may be 0.
        eigenvalues: `[F]` CCA eigenvalues, to maximise the information about the target; or `None` to
            minimise the features' summed squared error.
        num_blocks: How many blocks; none is empty.
        bits_per_block: `R`.
        max_block_size: The most features in one block.

    Returns:
        The sizes of the blocks, in order. They add up to `F`.

    Raises:
        ValueError: If such blocks cannot hold exactly `F` features.
    """
    powers = as_non_negative(powers, "powers", ndim=1)
    if eigenvalues is not None:
        eigenvalues = as_eigenvalues(eigenvalues)
        check_shape("eigenvalues", eigenvalues, *powers.shape)
    count = len(powers)
    check_amount("bits_per_block", bits_per_block)
    _check_block_count(num_blocks, count)
    if num_blocks * max_block_size < count:
        raise ValueError(
            f"{num_blocks} blocks of at most {max_block_size} cannot hold {count} features; "
            f"raise max_block_size to {math.ceil(count / num_blocks)} or use more blocks"
        )
    largest = min(max_block_size, count - num_blocks + 1)
    costs = _block_costs(powers, eigenvalues, bits_per_block, largest).numpy()

    # best[end] is the least cost of the first `end` features in the blocks so far.
    ends = np.arange(count + 1)
    starts = np.maximum(ends[:, None] - np.arange(1, largest + 1), 0)
    best = np.where(ends == 0, 0.0, np.inf)
    last_sizes = np.empty((num_blocks, count + 1), dtype=np.int32)
    for block in range(num_blocks):
        totals = best[starts] + costs
        winners = totals.argmin(1)
        best = totals[ends, winners]
        last_sizes[block] = winners + 1

    sizes = []
    end = count
    for row in last_sizes[::-1]:
        sizes.append(int(row[end]))
        end -= sizes[-1]
    return sizes[::-1]


def _block_costs(powers: Tensor, eigenvalues: Tensor | None, bits: float, largest: int) -> Tensor:
    """Return `[F + 1, largest]` costs of blocks by their end and size; infinite where there is none."""
    sizes = torch.arange(1, largest + 1)
    shaping = powers.new_tensor([normalized_second_moment(size) for size in sizes.tolist()])
    log_shaping = (shaping / _IDEAL_SECOND_MOMENT).log()
    costs = powers.new_full((len(powers) + 1, largest), math.inf)
    for size in sizes.tolist():
        blocks = powers.unfold(0, size, 1)
        # Reverse water-filling: the level is the highest that any number of the strongest features gives.
        log_volumes = blocks.sort(descending=True).values.log().cumsum(1) - LOG_4 * bits
        level = (log_shaping[:size] + log_volumes / sizes[:size]).amax(1, keepdim=True).exp()
        if eigenvalues is None:
            costs[size:, size - 1] = blocks.minimum(level).sum(1)
        else:
            sdr = torch.where(blocks > level, blocks / level, 1.0).clamp_max(1e100)
            costs[size:, size - 1] = -channel_information(sdr, eigenvalues.unfold(0, size, 1)).sum(1)
    return costs


def _ball_second_moment(dimension: int) -> float:
    return math.exp(2 / dimension * math.lgamma(dimension / 2 + 1)) / ((dimension + 2) * math.pi)


def _check_block_count(num_blocks: int, num_features: int) -> None:
    if not 1 <= num_blocks <= num_features:
        raise ValueError(f"num_blocks must be from 1 to the {num_features} features, got {num_blocks}")
