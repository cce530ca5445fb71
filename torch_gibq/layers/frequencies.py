"""The cosine transform over the positions of a feature map, for maps of any size.

A map of one dimension may start with ``lead`` positions that are no part of it, such as a class token. Each stays
as it is, and counts as a frequency of its own.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..compiled import runs_compiled

_LONGEST_MATRIX_SIDE = 256  # Up to here a product is quicker than the FFT, and every exporter knows it.


def cosine_transform(maps: Tensor, lead: int = 0, *, inverse: bool = False) -> Tensor:
    """The orthonormal DCT-II, or its inverse, over the positions of (samples, channels, *positions)."""
    if lead:
        return torch.cat([maps[..., :lead], cosine_transform(maps[..., lead:], inverse=inverse)], -1)
    if runs_compiled(maps) and math.prod(maps.shape[2:]) <= _LONGEST_MATRIX_SIDE:
        basis = _joint_basis(tuple(maps.shape[2:]), maps.dtype)
        return (maps.reshape(-1, len(basis)) @ (basis if inverse else basis.T)).view(maps.shape)
    for axis in range(2, maps.dim()):
        transform = _by_matrix if maps.shape[axis] <= _LONGEST_MATRIX_SIDE else _by_fourier
        maps = transform(maps.movedim(axis, -1), inverse).movedim(-1, axis)
    return maps


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _joint_basis(size: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """One matrix for all axes of a small map, where building a basis would take longer than applying it."""
    bases = (_basis(side, torch.device("cpu"), dtype) for side in size)
    return functools.reduce(torch.kron, bases, torch.ones(1, 1, device="cpu", dtype=dtype))


def _basis(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    index = torch.arange(size, device=device)
    # Reducing the phase in integers keeps the cosine's argument small, and so accurate.
    phase = (index[:, None] * (2 * index + 1) % (4 * size)).to(dtype)
    return (phase * (math.pi / (2 * size))).cos() * _norms(index.to(dtype))[:, None]


def _by_matrix(rows: Tensor, inverse: bool) -> Tensor:
    basis = _basis(rows.shape[-1], rows.device, rows.dtype)
    return rows @ (basis if inverse else basis.T)


def _by_fourier(rows: Tensor, inverse: bool) -> Tensor:
    size = rows.shape[-1]
    index = torch.arange(size, device=rows.device, dtype=rows.dtype)
    half_shift = torch.polar(_norms(index), index * (math.pi / (2 * size)))
    if inverse:
        return torch.fft.ifft(rows * half_shift, 2 * size, norm="forward")[..., :size].real
    return (torch.fft.rfft(rows, 2 * size)[..., :size] * half_shift.conj()).real


def _norms(frequencies: Tensor) -> Tensor:
    return ((1 + frequencies.clamp(max=1)) / frequencies.shape[0]).sqrt()


def resample(maps: Tensor, size: Sequence[int], lead: int = 0) -> Tensor:
    """Resize (samples, channels, *positions) by cutting or padding their spectrum."""
    if tuple(maps.shape[2:]) == tuple(size):
        return maps
    if lead:
        return torch.cat([maps[..., :lead], resample(maps[..., lead:], [size[0] - lead])], -1)
    padding = [side for old, new in zip(maps.shape[:1:-1], size[::-1], strict=True) for side in (0, new - old)]
    spectrum = torch.nn.functional.pad(cosine_transform(maps), padding)
    return cosine_transform(spectrum, inverse=True) * math.sqrt(math.prod(size) / math.prod(maps.shape[2:]))


def matching_coefficients(
    slots: Tensor, grid: Sequence[int], size: Sequence[int], lead: int = 0
) -> tuple[Tensor, Tensor]:
    """Find the coefficients of a map of ``size`` whose frequencies are nearest to slots fitted on ``grid``.

    A larger map has several coefficients for a slot, and a smaller one may have none.

    Args:
        slots: Flat indices into (channels, *grid).

    Returns:
        Flat indices into (channels, *size), and whether each is real; both (repeats, slots).
    """
    stride = math.prod(grid)
    index, is_real = (slots // stride)[None], torch.ones_like(slots, dtype=torch.bool)[None]
    for fitted, actual in zip(grid, size, strict=True):
        stride //= fitted
        table = torch.tensor(_nearest_frequencies(fitted - lead, actual - lead, lead), device=slots.device)
        found = table[:, slots // stride % fitted]
        index = (index[:, None] * actual + found.clamp(min=0)).flatten(0, 1)
        is_real = (is_real[:, None] & (found >= 0)).flatten(0, 1)
    return index, is_real


def _nearest_frequencies(fitted: int, actual: int, lead: int) -> list[list[int]]:
    """A table (repeats, lead + fitted) of the actual frequencies nearest to each fitted one, padded with -1."""
    members: list[list[int]] = [[place] if place < lead else [] for place in range(lead + fitted)]
    for frequency in range(actual):
        nearest = (2 * frequency * fitted + actual) // (2 * actual)
        nearest = min(max(nearest, int(frequency > 0)), fitted - 1)  # The mean keeps its own slot.
        members[lead + nearest].append(lead + frequency)
    repeats = max([len(group) for group in members])
    return [[group[repeat] if repeat < len(group) else -1 for group in members] for repeat in range(repeats)]
