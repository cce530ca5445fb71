"""The nearest point of the checkerboard lattice D4: integer vectors with an even sum."""

import torch
from torch import Tensor

D4_SECOND_MOMENT = 13 / (120 * 2**0.5)
"""Normalised second moment, 0.0766, against 1/12 for the integers."""


def nearest_d4(points: Tensor) -> Tensor:
    """Return the point of D4 nearest to each of ``points``, of shape (..., 4), in the same dtype.

    Rounds every coordinate; if the sum is odd, rounds the least certain one the other way (Conway and
    Sloane, 1982). No gradient passes.

    Example:
        >>> nearest_d4(torch.tensor([0.6, 0.1, 0.2, 1.9]))
        tensor([0., 0., 0., 2.])
    """
    if points.dim() == 0 or points.shape[-1] != 4:
        raise ValueError(f"nearest_d4 needs points of shape (..., 4), but got {tuple(points.shape)}.")
    exact = points.detach().to(torch.promote_types(points.dtype, torch.float32))
    rounded = exact.round()
    error = exact - rounded
    is_odd = parity(parity(rounded).sum(-1, keepdim=True))
    least_certain = error.abs().argmax(-1, keepdim=True) == torch.arange(4, device=points.device)
    return (rounded + is_odd * least_certain * torch.where(error < 0, -1.0, 1.0)).to(points.dtype)


def parity(integers: Tensor) -> Tensor:
    """0 or 1 for integers held as floats; several times faster than ``% 2``."""
    return integers - 2 * (integers / 2).floor()
