"""Checks on settings and loaded tensors, each raising a ``ValueError`` that names what it got."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from torch import Tensor


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {limits}, but is {value!r}.")


def check_amount(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number, zero or more, but is {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value == choice and not isinstance(value, float) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")


def check_shape(name: str, tensor: Tensor, *shape: int) -> None:
    if tensor.shape != shape:
        raise ValueError(f"'{name}' must have shape {shape}, but has {tuple(tensor.shape)}.")


def check_indices(name: str, indices: Tensor, limit: int, *, distinct: bool = False) -> None:
    if ((indices < 0) | (indices >= limit)).any() or (distinct and len(indices.unique()) < indices.numel()):
        raise ValueError(f"'{name}' must hold {'distinct ' * distinct}indices below {limit}.")
