"""Reads whatever ``fit`` is given as a stream of feature rows, one to a position, with their targets."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gibq._plain_checks import as_array, check_choice, is_array

MAX_TARGETS = 1 << 14
"""The most target dimensions or classes: their covariance matrix takes 2 GB."""
_CHUNK_ELEMENTS = 1 << 19
_LARGEST_VALUE = torch.finfo(torch.float32).max


class Rows(NamedTuple):
    x: Tensor
    y: Tensor | None
    samples: int
    present: Tensor | None = None
    """Which entries of ``x`` a mask of single features leaves in. The others are zero."""
    has_labels: bool = False


def read_rows(x: Any, y: Any, *, width: int | None, dim: int, targets: str) -> Iterator[Rows]:
    """Yield the data in small float64 pieces on the CPU. Class labels become one-hot targets.

    Without ``width``, the first batch sets the number of features.
    """
    check_choice("targets", targets, ("auto", "classes", "values"))
    for batch, target, mask in read_batches(x, y):
        batch = as_array(batch, "x")
        has_features = -batch.ndim < dim < batch.ndim
        width = width or (batch.shape[dim] if has_features else None)
        if not has_features or batch.shape[dim] != width or not width:
            raise ValueError(
                f"expected data with samples on dimension 0 and {width or 'the'} features on dimension {dim}, but got "
                f"shape {tuple(batch.shape)}. Set dim to where the features lie (1 for NCHW)."
            )
        target = None if target is None else as_array(target, "y")
        if target is not None and target.shape[:1] != batch.shape[:1]:
            raise ValueError(f"x has {len(batch)} samples, but y has shape {tuple(target.shape)}.")
        step = max(1, _CHUNK_ELEMENTS // max(1, int(np.prod(batch.shape[1:]))))
        for start in range(0, len(batch), step):
            piece = (None if part is None else _to_cpu(part[start : start + step]) for part in (target, mask))
            yield _flatten(_to_cpu(batch[start : start + step]), *piece, dim=dim, targets=targets)


def read_batches(x: Any, y: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Yield the inputs, the targets and the mask of each batch, as they were given."""
    if is_array(x):
        yield x, y, None
        return
    if not isinstance(x, Iterable) or isinstance(x, str | Mapping):
        raise ValueError(f"x must be a tensor, an array or an iterable of batches, but is a {type(x).__name__}.")
    if is_array(y):
        raise ValueError("x is an iterable of batches, but y is one tensor. Yield (x, y) pairs instead.")
    for batch in x if y is None else zip(x, y, strict=True):
        if isinstance(batch, Mapping):
            if "x" not in batch or not set(batch) <= {"x", "y", "mask"}:
                raise ValueError(f"a dict batch needs the key 'x', and may have 'y' and 'mask', but has {list(batch)}.")
            yield batch["x"], batch.get("y"), batch.get("mask")
        elif not isinstance(batch, tuple | list):
            yield batch, None, None
        elif 1 <= len(batch) <= 3:
            parts = [*batch, None, None]
            yield parts[0], parts[1], parts[2]
        else:
            raise ValueError(f"a batch must be x, (x, y) or (x, y, mask), but has {len(batch)} parts.")


def _to_cpu(data: Tensor | np.ndarray) -> Tensor:
    if isinstance(data, Tensor):
        return data.detach().cpu()
    return torch.from_numpy(np.array(data, np.float64 if data.dtype.kind == "f" else np.int64))


def _flatten(x: Tensor, y: Tensor | None, mask: Tensor | None, *, dim: int, targets: str) -> Rows:
    x = x.movedim(dim, -1)
    places = x.shape[:-1]
    present = None
    if mask is not None and mask.dim() == x.dim() and mask.movedim(dim, -1).shape in (x.shape, (*places, 1)):
        present = mask.movedim(dim, -1).bool().expand_as(x)
        x = x.where(present, 0)
        mask = present.any(-1)
        present = present[mask]
        if present.all():
            present = None
    if mask is not None and mask.shape != places:
        raise ValueError(f"the mask must have shape {tuple(places)}, but has {tuple(mask.shape)}.")
    valid = slice(None) if mask is None else mask.flatten().bool()
    rows = _finite(x.reshape(-1, x.shape[-1])[valid].double(), "x")
    if y is None:
        return Rows(rows, None, len(x), present)

    if y.dim() == x.dim() > 2 and y.movedim(dim, -1).shape[:-1] == places:
        y = y.movedim(dim, -1)
    elif y.shape == places:
        y = y[..., None]
    else:  # One target for all positions of a sample.
        y = y.reshape(len(y), *[1] * (len(places) - 1), -1).expand(*places, -1)
    y = y.reshape(-1, y.shape[-1])[valid]
    if y.shape[1] > MAX_TARGETS:
        raise ValueError(f"y has {y.shape[1]} values per sample; the limit is {MAX_TARGETS}. Reduce it, or omit it.")
    if targets == "classes" and (y.shape[1] != 1 or (y != y.long()).any()):
        raise ValueError("targets='classes' needs one whole number for each sample or position.")
    are_labels = targets == "classes" or (targets == "auto" and not y.is_floating_point() and y.shape[1] == 1)
    y = _one_hot(y[:, 0].long()) if are_labels else _finite(y.double(), "y")
    return Rows(rows, y, len(x), present, are_labels)


def _one_hot(labels: Tensor) -> Tensor:
    if len(labels) == 0:
        return torch.zeros(0, 1, dtype=torch.float64)
    if labels.min() < 0 or labels.max() >= MAX_TARGETS:
        raise ValueError(
            f"class labels must lie from 0 to {MAX_TARGETS - 1}, but run from {int(labels.min())} to "
            f"{int(labels.max())}. Renumber them, or pass targets='values' for a regression target."
        )
    return torch.nn.functional.one_hot(labels).double()


def _finite(values: Tensor, name: str) -> Tensor:
    if values.numel() and not all(abs(extreme) <= _LARGEST_VALUE for extreme in values.aminmax()):
        raise ValueError(f"{name} holds NaN or infinite values, or some beyond float32. Remove or mask those samples.")
    return values
