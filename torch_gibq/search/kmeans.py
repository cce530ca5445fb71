"""Codebook fitting by k-means."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Points a code in each step: while the codebook grows, while it is refined, and in the last steps.
_GROWING_POINTS = 64
_REFINING_POINTS = 256
_FINAL_POINTS = 512
_FEWEST_POINTS = 4096
_GROWTH = 1.25
# Codes move this many times the way to their cell's mean. Any factor below 2 lowers the error.
_GROWING_RELAXATION = 1.3
_REFINING_RELAXATION = 1.9
_SPLIT_OFFSET = 0.05


class _Cells(NamedTuple):
    """The codes that are nearest to at least one point, and what is known of those points."""

    codes: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    errors: np.ndarray
    farthest: np.ndarray  # Index of the member farthest from the code.


def kmeans(vectors: Tensor, num_codes: int, *, iterations: int | None = None, seed: int = 0) -> Tensor:
    """Return a codebook that locally minimises the mean squared distance to the nearest code.

    The codebook grows from one code by splitting the cells with the most error, and over-relaxed Lloyd
    steps then refine it. Large inputs are subsampled to 512 vectors a code. Every code is the nearest to
    at least one vector, so no two are equal. The work runs on the CPU. Its result does not depend on the
    thread count, and it leaves the global random state alone.

    Args:
        vectors: Shape ``[count, width]``, read as float32.
        num_codes: How many codes to fit.
        iterations: Lloyd steps on the full-sized codebook. By default 16, or 32 where there are so many vectors
            to a code that further steps do not just fit their noise.
        seed: Chooses the subsamples. Not negative.

    Returns:
        A float32 tensor of shape ``[num_codes, width]`` on the device of ``vectors``.

    Raises:
        ValueError: If there are fewer distinct vectors than codes, a value is not finite, or an argument
            is out of range.
    """
    if iterations is None:
        iterations = 32 if len(vectors) >= _REFINING_POINTS * num_codes else 16
    _check_arguments(vectors, num_codes, iterations)
    everything = vectors.detach().float().contiguous().numpy(force=True)
    if not np.isfinite(everything).all():
        raise ValueError("vectors hold NaN, inf or values beyond float32; remove those rows before fitting.")
    random = np.random.default_rng(seed)
    sample_size = min(len(everything), max(_FINAL_POINTS * num_codes, _FEWEST_POINTS))
    points = everything.take(random.choice(len(everything), sample_size, replace=False), axis=0)

    def some_points(count: int) -> np.ndarray:
        # A new window each step: its noise shakes the codes out of shallow minima.
        count = min(max(count, _FEWEST_POINTS), len(points))
        start = random.integers(len(points) - count + 1)
        return points[start : start + count]

    codes = points[:1]
    size = 1
    while size < num_codes:
        size = min(num_codes, math.ceil(size * _GROWTH))
        codes = _step(some_points(_GROWING_POINTS * size), codes, size, _GROWING_RELAXATION)
    for remaining in range(iterations - 1, 0, -1):
        per_code = _REFINING_POINTS if remaining > 2 else _FINAL_POINTS
        codes = _step(some_points(per_code * num_codes), codes, num_codes, _REFINING_RELAXATION)
    codes = _settle(points, codes, num_codes)
    if len(codes) < num_codes and len(points) < len(everything):  # The sample missed rare vectors.
        codes = _settle(everything, codes, num_codes)
    if len(codes) < num_codes:
        raise ValueError(
            f"Cannot fit {num_codes} codes to {len(codes)} distinct vectors ({len(everything)} in all); "
            "use fewer codes or more varied data."
        )
    return torch.from_numpy(codes).to(vectors.device)


def _check_arguments(vectors: Tensor, num_codes: int, iterations: int) -> None:
    if vectors.ndim != 2 or vectors.shape[1] == 0:
        raise ValueError(f"vectors must have shape [count, width] with width >= 1, got {list(vectors.shape)}.")
    if num_codes < 1 or iterations < 1:
        raise ValueError(f"num_codes and iterations must be at least 1, got {num_codes} and {iterations}.")
    if len(vectors) < num_codes:
        raise ValueError(f"Cannot fit {num_codes} codes to {len(vectors)} vectors; use fewer codes or more data.")


def _measure_cells(points: np.ndarray, codes: np.ndarray) -> _Cells:
    from torch_gibq.search import kmeans_kernels, nearest_kernels

    counts, farthest = np.zeros((2, len(codes)), np.int64)
    errors, radii = np.zeros((2, len(codes)))
    sums = np.zeros(codes.shape)
    labels = nearest_kernels.search(points, codes)
    kmeans_kernels.accumulate_cells(points, labels, codes, counts, sums, errors, farthest, radii)
    used = counts > 0
    return _Cells(codes[used], counts[used], sums[used] / counts[used, None], errors[used], farthest[used])


def _step(points: np.ndarray, codes: np.ndarray, size: int, relaxation: float) -> np.ndarray:
    """Take one Lloyd step, drop unused codes, and split the worst cells towards ``size`` codes."""
    cells = _measure_cells(points, codes)
    shifts = cells.means - cells.codes
    gains = cells.counts * np.square(shifts).sum(axis=1)
    spreads = cells.errors - gains
    # A code that is still far from its cell's mean would overshoot into another cluster.
    moved = cells.means + np.where(gains < spreads, relaxation - 1, 0)[:, None] * shifts
    # Splitting a cell with few points for its width fits their noise, and gains nothing on new data.
    promise = spreads * (cells.counts / (cells.counts + 2 * points.shape[1])) ** 2
    worst = np.argsort(-promise, kind="stable")[: size - len(moved)]
    offsets = _SPLIT_OFFSET * (points[cells.farthest[worst]] - cells.means[worst])
    moved[worst] = cells.means[worst] - offsets
    largest = np.finfo(np.float32).max
    return np.concatenate([moved, cells.means[worst] + offsets]).clip(-largest, largest).astype(np.float32)


def _settle(points: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """Return ``size`` codes that are all in use, or one for each distinct point if those are fewer.

    Every repair lowers the error, so the loop ends.
    """
    centred = False
    while True:
        cells = _measure_cells(points, codes)
        missing = size - len(cells.codes)
        if missing > 0:
            worst = np.argsort(-cells.errors, kind="stable")[: min(missing, np.count_nonzero(cells.errors))]
            if len(worst) == 0:
                return cells.codes
            codes = np.concatenate([cells.codes, points[cells.farthest[worst]]])
            centred = False
        elif centred:
            return codes
        else:
            codes = cells.means.astype(np.float32)
            centred = True
