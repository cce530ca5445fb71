"""Reads whatever users pass as images or sequences."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from torch_gibq._arrays import Array, cast, largest_magnitude
from torch_gibq._plain_checks import as_array, is_array
from torch_gibq.errors import warn

from .model import Form

# Resizing overshoots a little. Images of 0 to 255, and standardized ones, lie far beyond.
_DARKEST = -0.5
_BRIGHTEST = 1.5
_FULL_SCALE = {"uint8": 255, "uint16": 65535, "int16": 32768}
_FAR_BEYOND_PEAK = 8
_NAMES = {1: "sequences as (batch, channels, length)", 2: "images as (batch, channels, height, width)"}


def each_array(data: Any) -> Iterator[Array]:
    """Yield the tensors and arrays within a list, or within a loader that may give labels."""
    if is_array(data):
        yield as_array(data, "an input")
    elif isinstance(data, Iterable) and not isinstance(data, str | bytes | Mapping):
        for part in data:
            yield from each_array(part[0] if _is_labelled(part) else part)
    elif hasattr(data, "getbands"):
        raise ValueError("expected images as tensors, but got a PIL image. Use torchvision's pil_to_tensor.")
    else:
        raise ValueError(f"expected the inputs as tensors, but got a {type(data).__name__}.")


def each_input(data: Any, axes: int, are_pixels: bool, convert: Callable[[Array], Array]) -> Iterator[Array]:
    """Yield each input as a batch of one. Unsigned integers and int16 are scaled to a full range of one.

    ``convert`` gives the kind of array that the model takes.
    """
    for array in each_array(data):
        if array.ndim == axes == 1:  # It is a mono waveform.
            array = array[None]
        if array.ndim not in (axes + 1, axes + 2) or not all(array.shape[-axes - 1 :]):
            raise ValueError(f"expected {_NAMES[axes]}, but got {tuple(array.shape)}.")
        for sample in array[None] if array.ndim == axes + 1 else array:
            yield _as_floats(convert(sample), are_pixels)[None]


def check_input(x: Array, form: Form) -> None:
    if x.shape[1] != form.channels:
        raise ValueError(f"expected {form.channels} channels first, but got {tuple(x.shape[1:])}.")
    if form.peak is not None and largest_magnitude(x) > _FAR_BEYOND_PEAK * form.peak:
        warn(f"An input reaches {largest_magnitude(x):.3g}, but the codec was fitted on values up to {form.peak:.3g}.")


def _is_labelled(part: Any) -> bool:
    """A label has fewer dimensions than its input."""
    if not isinstance(part, tuple | list) or len(part) != 2:
        return False
    return getattr(part[1], "ndim", 0) < min(3, getattr(part[0], "ndim", 3))


def _as_floats(x: Array, are_pixels: bool) -> Array:
    dtype = x.dtype
    name = str(dtype).removeprefix("torch.")
    if "float" not in name:
        is_scaled = not (are_pixels and name == "int16")
        x = cast(x, "float32") / (_FULL_SCALE.get(name, 1) if is_scaled else 1)
    least = float(x.min())
    most = float(x.max())
    if are_pixels and not _DARKEST <= least <= most <= _BRIGHTEST:
        raise ValueError(
            f"images must hold values from 0 to 1, or be uint8 or uint16, but one of {dtype} has {least:g} to {most:g}."
        )
    if not math.isfinite(most - least):
        raise ValueError("an input holds NaN or infinite values.")
    return x
