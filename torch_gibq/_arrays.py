"""The few operations that numpy and torch spell differently, so that one piece of code serves both.

Layers pass tensors, which may be on any device or under a tracer. The runtime passes arrays, and has no torch.
"""

import dataclasses
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")

Array: TypeAlias = Any
"""A numpy array or a torch tensor."""


def is_numpy(array: Array) -> bool:
    return isinstance(array, np.ndarray)


def is_tensor(value: Any) -> bool:
    """No tensor can exist unless torch is loaded, so this never loads it."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def namespace(array: Array) -> Any:
    """Return numpy or torch, for the functions that both have under one name. A tensor shows that torch is loaded."""
    return np if is_numpy(array) else sys.modules["torch"]


def cast(array: Array, dtype: Any) -> Array:
    """``dtype`` is a name, or the dtype of another array of the same kind."""
    if isinstance(dtype, str):
        dtype = getattr(namespace(array), dtype)
    return array.astype(dtype, copy=False) if is_numpy(array) else array.to(dtype)


def detached(array: Array) -> Array:
    return array if is_numpy(array) else array.detach()


def copied(array: Array) -> Array:
    return array.copy() if is_numpy(array) else array.clone()


def on_cpu(array: Array, dtype: str) -> Array:
    """Return the array in that dtype and in row-major order."""
    return np.ascontiguousarray(array, dtype) if is_numpy(array) else cast(array.cpu(), dtype).contiguous()


def converted(array: Array, like: Array) -> Array:
    """Return the array in row-major order, with the dtype and the device of ``like``."""
    return np.ascontiguousarray(array, like.dtype) if is_numpy(array) else array.to(like).contiguous()


def repeat_edges(batch: Array, amounts: Sequence[int]) -> Array:
    """Lengthen the dimensions after the first two by repeating their last entries."""
    if is_numpy(batch):
        return np.pad(batch, [(0, amount) for amount in (0, 0, *amounts)], "edge")
    sides = [side for amount in reversed(amounts) for side in (0, amount)]
    return namespace(batch).nn.functional.pad(batch, sides, "replicate")


def as_numpy(array: Array) -> np.ndarray:
    return array if is_numpy(array) else array.numpy(force=True)


def map_tensors(value: T, convert: Callable[[Array], Array]) -> T:
    """Convert a tensor, or those within a dataclass or a tuple."""
    result: Any = value
    if is_tensor(value):
        result = convert(value)
    elif isinstance(value, tuple):
        parts = [map_tensors(part, convert) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            result = getattr(value, "_make", tuple)(parts)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {each.name: map_tensors(getattr(value, each.name), convert) for each in dataclasses.fields(value)}
        if any(part is not getattr(value, name) for name, part in fields.items()):
            result = dataclasses.replace(value, **fields)
    return result


def from_numpy(array: np.ndarray, like: Array) -> Array:
    """Return ``array`` as the kind of array that ``like`` is, and on its device."""
    return array if is_numpy(like) else namespace(like).as_tensor(array, device=like.device)


def from_list(integers: list[Any], like: Array) -> Array:
    return np.array(integers, np.int64) if is_numpy(like) else namespace(like).tensor(integers, device=like.device)


def arange(count: int, like: Array) -> Array:
    return np.arange(count, dtype=np.int64) if is_numpy(like) else namespace(like).arange(count, device=like.device)


def full(shape: tuple[int, ...], value: float, like: Array) -> Array:
    """Return an array of one value, with the dtype and the device of ``like``."""
    return np.full(shape, value, like.dtype) if is_numpy(like) else like.new_full(shape, value)


def expand(array: Array, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(array, shape) if is_numpy(array) else array.expand(shape)


def flatten(array: Array, start: int = 1) -> Array:
    """Join the dimensions from ``start`` on, even if the array is empty."""
    if is_numpy(array):
        return array.reshape(*array.shape[:start], math.prod(array.shape[start:]))
    return array.flatten(start)


def look_up(table: Array, flat_index: Array) -> Array:
    """Return ``table.take(flat_index)``, in operations that every exporter knows."""
    if is_numpy(table):
        return table.take(flat_index)
    return table.flatten().index_select(0, flat_index.flatten()).view_as(flat_index)


def take(array: Array, indices: Array, axis: int) -> Array:
    """Return the entries at a vector of indices along one axis."""
    return array.take(indices, axis) if is_numpy(array) else array.index_select(axis, indices)


def take_rows(matrix: Array, rows: Array) -> Array:
    """Return ``matrix[rows]``."""
    if is_numpy(matrix):
        return matrix.take(rows, 0)
    return matrix.index_select(0, rows.flatten()).view(*rows.shape, matrix.shape[1])


def gather(rows: Array, columns: Array) -> Array:
    """Return ``rows[..., columns]``."""
    if is_numpy(rows):
        return rows.take(columns, -1)
    return rows.gather(-1, columns.expand(*rows.shape[:-1], -1))


def scatter(background: Array, columns: Array, values: Array) -> Array:
    """Return a row like ``background`` for each row of ``values``, with those values in its ``columns``."""
    rows = expand(background, (*values.shape[:-1], background.shape[-1]))
    if not is_numpy(rows):
        return rows.scatter(-1, columns.expand_as(values), values)
    rows = rows.copy()
    starts = np.arange(0, rows.size, rows.shape[-1]).reshape(*rows.shape[:-1], 1)
    rows.ravel()[starts + columns] = values  # put_along_axis takes twice as long, or more.
    return rows


def largest_magnitude(array: Array) -> float:
    """It is 0 for an empty array, and NaN if the array holds one."""
    if not math.prod(array.shape):
        return 0.0
    lowest, highest = (array.min(), array.max()) if is_numpy(array) else array.detach().aminmax()
    return max(-float(lowest), float(highest))
