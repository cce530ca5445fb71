"""The nearest point of the checkerboard lattice D4: integer vectors with an even sum."""

from torch_gibq._arrays import Array, arange, cast, detached, namespace


def nearest_d4(points: Array) -> Array:
    """Return the point of D4 nearest to each of ``points``, a tensor or array of shape (..., 4), in the same dtype.

    Rounds every coordinate; if the sum is odd, rounds the least certain one the other way (Conway and
    Sloane, 1982). No gradient passes.

    Example:
        >>> import torch
        >>> nearest_d4(torch.tensor([0.6, 0.1, 0.2, 1.9]))
        tensor([0., 0., 0., 2.])
    """
    if points.ndim == 0 or points.shape[-1] != 4:
        raise ValueError(f"nearest_d4 needs points of shape (..., 4), but got {tuple(points.shape)}.")
    exact = detached(points)
    if exact.dtype != namespace(points).float64:
        exact = cast(exact, "float32")
    rounded = exact.round()
    error = exact - rounded
    is_odd = parity(parity(rounded).sum(-1)[..., None])
    is_least_certain = abs(error).argmax(-1)[..., None] == arange(4, points)
    direction = 1 - 2 * cast(error < 0, exact.dtype)
    return cast(rounded + is_odd * is_least_certain * direction, points.dtype)


def parity(integers: Array) -> Array:
    """0 or 1 for integers held as floats; several times faster than ``% 2``."""
    return integers - 2 * namespace(integers).floor(integers / 2)
