"""Conversion and validation of arguments. Each check raises a ``ValueError`` that names what it got."""

import contextlib
import math
import sys
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import naming_errors

ArrayLike = Tensor | np.ndarray | Sequence | float

# Values computed in float32 may miss a limit that they meet exactly on paper by this much.
ROUNDING_SLACK = 1e-5
_LARGEST_FLOAT = sys.float_info.max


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


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {limits}, but is {value!r}.")


def as_amount(name: str, value: Any) -> float:
    """Return one finite number that is not negative. It may come in a tensor or an array."""
    is_wrapped = isinstance(value, Tensor | np.ndarray | np.generic)
    if is_wrapped and math.prod(value.shape) != 1:
        raise ValueError(f"{name} must be one number, but has shape {tuple(value.shape)}.")
    number = value.item() if is_wrapped else value
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ValueError(f"{name} must be an int or a float, but is {value!r:.60}.")
    if not 0 <= number <= _LARGEST_FLOAT:
        raise ValueError(f"{name} must be finite and not negative, but is {value!r}.")
    return float(number)


def check_amount(name: str, value: Any) -> None:
    """Like `as_amount`, for a value that is used as it is, where any dimension would broadcast."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim:
        raise ValueError(f"{name} must be one number without dimensions, but has shape {tuple(value.shape)}.")
    as_amount(name, value)


def check_beta(beta: float | None) -> None:
    if beta is not None and not 0 < beta < math.inf:
        raise ValueError(f"beta must be positive and finite, or None for the limit, got {beta}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value == choice and not isinstance(value, float) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")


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


def is_array(value: Any) -> bool:
    """Whether this is a tensor, an array, or something that converts to one, such as a data frame."""
    return hasattr(value, "__array__") and hasattr(value, "shape")


def as_array(values: Any, name: str) -> Tensor | np.ndarray:
    """Return a tensor or an array of real numbers, without a copy where that is possible."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"{name} must hold real numbers or integer labels, but holds {values.dtype}.")
        return values
    array = np.asarray(values)
    if array.dtype == object and hasattr(values, "to_numpy"):  # A data frame with columns of several types.
        with contextlib.suppress(TypeError, ValueError):
            array = values.to_numpy(dtype=np.float64, na_value=np.nan)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers or integer labels, but holds {array.dtype}.")
    return array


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
