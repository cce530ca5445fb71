"""The cosine transform over the positions of a feature map, for maps of any size.

Maps are given as (samples, channels, positions), with ``sides`` saying how the positions are laid out. Any that
come before the grid, such as class tokens, stay as they are, and each counts as a frequency of its own.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gibq._tensors import runs_compiled

_LONGEST_MATRIX_SIDE = 256  # Up to here a product is quicker than the FFT, and every exporter knows it.


def cosine_transform(maps: Tensor, sides: Sequence[int], *, inverse: bool = False) -> Tensor:
    """Return the orthonormal DCT-II of the maps, or its inverse."""
    area = math.prod(sides)
    tokens = maps.shape[2] - area
    if tokens:
        return torch.cat([maps[..., :tokens], cosine_transform(maps[..., tokens:], sides, inverse=inverse)], -1)
    if runs_compiled(maps) and area <= _LONGEST_MATRIX_SIDE:
        basis = _joint_basis(tuple(sides), maps.dtype)
        return (maps.reshape(-1, area) @ (basis if inverse else basis.T)).view(maps.shape)
    maps = maps.unflatten(2, tuple(sides))
    for axis, side in enumerate(sides, 2):
        transform = _by_matrix if _is_free(side) or side <= _LONGEST_MATRIX_SIDE else _by_fourier
        maps = transform(maps.movedim(axis, -1), inverse).movedim(-1, axis)
    return maps.flatten(2)


def resample(maps: Tensor, sides: Sequence[int], new_sides: Sequence[int]) -> Tensor:
    """Resize the maps by cutting or padding their spectrum."""
    if not any(map(_is_free, new_sides)) and tuple(sides) == tuple(new_sides):
        return maps
    tokens = maps.shape[2] - math.prod(sides)
    padding = [side for old, new in zip(sides[::-1], new_sides[::-1], strict=True) for side in (0, new - old)]
    spectrum = cosine_transform(maps[..., tokens:], sides).unflatten(2, tuple(sides))
    resized = cosine_transform(torch.nn.functional.pad(spectrum, padding).flatten(2), new_sides, inverse=True)
    growth = torch.full((), math.prod(new_sides), dtype=torch.float64, device="cpu") / math.prod(sides)
    return torch.cat([maps[..., :tokens], resized * growth.sqrt().to(resized.dtype)], -1)


def frequency_radius(sides: Sequence[int]) -> Tensor:
    """Return how far each frequency lies from zero, where the highest along one axis is about 1."""
    axes = torch.meshgrid(*(torch.arange(side) / side for side in sides), indexing="ij")
    return torch.stack(axes).norm(dim=0).flatten()


def _is_free(side: int) -> bool:
    """Comparing a size that an exporter keeps free would tie the graph to the outcome."""
    return isinstance(side, torch.SymInt)


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _joint_basis(sides: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Return one matrix for all axes of a small map, where building a basis would take longer than applying it."""
    bases = (_basis(side, torch.device("cpu"), dtype) for side in sides)
    return functools.reduce(torch.kron, bases, torch.ones(1, 1, device="cpu", dtype=dtype))


def _basis(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    index = torch.arange(size, device=device)
    # Reducing the phase in integers keeps the cosine's argument small, and so accurate.
    period = index.new_full((), 4 * size)  # ONNX takes no free size as a divisor.
    phase = (index[:, None] * (2 * index + 1) % period).to(dtype)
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
