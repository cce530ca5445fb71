"""The checks of arguments that need no torch. Each raises a ``ValueError`` that names what it got."""

import contextlib
import math
import sys
from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np

from ._arrays import Array, is_tensor

_LARGEST_FLOAT = sys.float_info.max


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {limits}, but is {value!r}.")


def as_amount(name: str, value: Any) -> float:
    """Return one finite number that is not negative. It may come in a tensor or an array."""
    is_wrapped = is_tensor(value) or isinstance(value, (np.ndarray, np.generic))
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
    if (is_tensor(value) or isinstance(value, np.ndarray)) and value.ndim:
        raise ValueError(f"{name} must be one number without dimensions, but has shape {tuple(value.shape)}.")
    as_amount(name, value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value == choice and not isinstance(value, float) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")


def is_array(value: Any) -> bool:
    """Whether this is a tensor, an array, or something that converts to one, such as a data frame."""
    return hasattr(value, "__array__") and hasattr(value, "shape")


def as_array(values: Any, name: str) -> Array:
    """Return a tensor or an array of real numbers, without a copy where that is possible."""
    if is_tensor(values):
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
