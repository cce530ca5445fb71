"""Conversion and validation of arguments. Each check raises a ``ValueError`` that names what it got."""

import math
import sys
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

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


def check_amount(name: str, value: Any) -> None:
    number = value.item() if isinstance(value, Tensor | np.ndarray | np.number) and not value.ndim else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not 0 <= number <= _LARGEST_FLOAT:
        raise ValueError(f"{name} must be finite and not negative, but is {value!r}.")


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
