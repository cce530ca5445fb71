"""Conversion and validation of tensors. Each check raises a ``ValueError`` that names what it got."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._plain_checks import as_array, is_array
from .errors import naming_errors

ArrayLike = Tensor | np.ndarray | Sequence | float

# Values computed in float32 may miss a limit that they meet exactly on paper by this much.
ROUNDING_SLACK = 1e-5


def as_float64(values: ArrayLike, name: str, *, ndim: int | None = None) -> Tensor:
    """Return `values` as a finite float64 CPU tensor without a graph. It may share their memory."""
    if isinstance(values, Tensor):
        tensor = values.detach().cpu().double()
    else:
        try:
            tensor = torch.from_numpy(np.array(values, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of numbers, got {type(values).__name__}") from error
    if ndim is not None and tensor.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-dimensional, got shape {tuple(tensor.shape)}")
    # The extremes show NaN and inf too, without a mask as large as the data.
    if tensor.numel() and not all(math.isfinite(extreme) for extreme in torch.aminmax(tensor)):
        raise ValueError(f"{name} holds NaN or inf; remove or replace those values")
    return tensor


def as_non_negative(values: ArrayLike, name: str, *, ndim: int | None = None) -> Tensor:
    """Like `as_float64`, for variances, rates and ratios."""
    tensor = as_float64(values, name, ndim=ndim)
    if tensor.numel() and tensor.min() < 0:
        raise ValueError(f"{name} must not be negative, got {tensor.min().item():g}")
    return tensor


def as_eigenvalues(values: ArrayLike) -> Tensor:
    """Return a vector of CCA eigenvalues, each between 0 and 1."""
    tensor = as_float64(values, "eigenvalues", ndim=1)
    if ((tensor < -ROUNDING_SLACK) | (tensor > 1 + ROUNDING_SLACK)).any():
        raise ValueError(
            "eigenvalues must lie between 0 and 1 (one minus a squared canonical correlation), "
            f"got {tensor.min().item():g} to {tensor.max().item():g}"
        )
    return tensor.clamp(0, 1)


def check_beta(beta: float | None) -> None:
    if beta is not None and not 0 < beta < math.inf:
        raise ValueError(f"beta must be positive and finite, or None for the limit, got {beta}")


def check_shape(name: str, tensor: Tensor, *shape: int) -> None:
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has {tuple(tensor.shape)}.")


def check_indices(name: str, indices: Tensor, limit: int, *, distinct: bool = False) -> None:
    if ((indices < 0) | (indices >= limit)).any() or (distinct and len(indices.unique()) < indices.numel()):
        raise ValueError(f"{name} must hold {'distinct ' * distinct}indices below {limit}.")


def check_dense(name: str, tensor: Any) -> None:
    if not isinstance(tensor, Tensor):
        raise ValueError(f"'{name}' must be a tensor, but is a {type(tensor).__name__}.")
    if tensor.is_meta or tensor.layout != torch.strided or tensor.is_complex():
        raise ValueError(f"'{name}' must be a dense, real tensor that holds its values.")


def as_indices(name: str, values: Any, limit: int, *, distinct: bool = False) -> Tensor:
    """Return a list of indices from a header as a tensor."""
    if not isinstance(values, list) or not all(type(value) is int and 0 <= value < limit for value in values):
        raise ValueError(f"{name} must hold indices below {limit}.")
    indices = torch.tensor(values, dtype=torch.long)
    check_indices(name, indices, limit, distinct=distinct)
    return indices


def as_features(owner: str, x: Any, num_features: int, dim: int, device: torch.device, needs_float64: bool) -> Tensor:
    """Return the input of the layer named ``owner`` as a tensor of floats, if it fits. Arrays go to ``device``."""
    if not (isinstance(x, Tensor) and x.is_floating_point()):
        with naming_errors(owner):
            x = _as_floats(x, device, torch.float64 if needs_float64 else torch.float32)
    check_features(owner, x, num_features, dim)
    return x


def _as_floats(x: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Whole numbers get ``dtype``."""
    if not is_array(x):
        raise ValueError(f"expected a tensor, an array or a data frame, but got a {type(x).__name__}.")
    array = as_array(x, "the input")
    if isinstance(array, Tensor):
        return array.to(dtype)
    native = array.dtype.newbyteorder("=") if array.dtype.kind == "f" and array.itemsize <= 8 else np.float64
    tensor = torch.from_numpy(np.array(array, native, order="C"))
    return tensor.to(device, tensor.dtype if array.dtype.kind == "f" and device.type != "mps" else dtype)


def check_dim(owner: str, dim: Any) -> None:
    if not isinstance(dim, int) or dim == 0:
        raise ValueError(f"{owner}: dim must be an integer other than 0, the batch dimension, but is {dim!r}.")


def check_features(owner: str, x: Tensor, num_features: int, dim: int) -> None:
    """Check the input of the layer named ``owner``."""
    # Sizes are tensors under torch.jit.trace, and comparing them warns.
    if not -x.dim() < dim < x.dim() or (not torch.jit.is_tracing() and x.shape[dim] != num_features):
        raise ValueError(
            f"{owner}: expected a batch with {num_features} features on dimension {dim}, but got shape "
            f"{tuple(x.shape)}. Dimension 0 is the batch, so pass a single sample as x[None]. Set dim to where "
            "the features lie (1 for NCHW)."
        )


def check_symbols(symbols: Any) -> None:
    if not isinstance(symbols, Tensor) or symbols.is_floating_point() or symbols.is_complex():
        found = symbols.dtype if isinstance(symbols, Tensor) else type(symbols).__name__
        raise ValueError(f"expected the integer tensor that quantize gives as symbols, but got {found}.")
