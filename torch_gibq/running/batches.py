"""Turns what a ``DataLoader`` yields into calls of a model."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import Dataset, IterableDataset
from tqdm.auto import tqdm

from torch_gibq._plain_checks import as_array, is_array

from .call import Call, is_tensor_list
from .habits import batch_dimension, may_take_list

Batches = Tensor | np.ndarray | Mapping[str, Any] | Iterable[Any]

_LABEL_KEYS = ("labels", "label", "y", "target")
_PIECE_ELEMENTS = 1 << 22
_PIECE_SAMPLES = 4096
_ELEMENTS_PER_TOKEN = 512
"""An integer input is likely to be embedded, and then takes as much memory as this many floats."""


def as_call(batch: Any, model: nn.Module | None = None) -> Call:
    """Read a tensor, an ``(inputs, target)`` pair or a dict of keyword arguments.

    ``inputs`` may be a dict, a tuple of positional arguments, or a list of images if ``model`` takes one. In a dict,
    a key such as ``labels`` is the target and is not passed to the model.
    """
    inputs: Any = batch
    target: Any = None
    if _is_sequence(batch) and not _is_image_list(batch, model):
        if not 1 <= len(batch) <= 2:
            raise ValueError(f"a batch has {len(batch)} parts. For several inputs, yield ((a, b), y) or a dict.")
        inputs, target = (*batch, None)[:2]
    if isinstance(inputs, Mapping):
        kwargs = {name: _tensor(value) for name, value in inputs.items()}
        labels = [kwargs.pop(key) for key in _LABEL_KEYS if key in kwargs and target is None]
        call = Call((), kwargs, labels[0] if labels else _tensor(target))
    elif _is_image_list(inputs, model):
        call = Call((list(inputs),), {}, list(target) if _is_sequence(target) else _tensor(target))
    else:
        call = Call(tuple(map(_tensor, inputs if _is_sequence(inputs) else [inputs])), {}, _tensor(target))
    if not any(tensor.dim() for tensor in call.tensors()[:1]):
        raise ValueError(f"a batch must be a tensor, an (x, y) pair or a dict of tensors, but is {batch!r:.60}.")
    return call


def calls(
    batches: Batches, description: str | None = None, model: nn.Module | None = None, dim: int | None = None
) -> Iterator[Call]:
    """Yield a call for each batch. One tensor, dict or list of images stands for all the data, and is cut up.

    Args:
        description: With one, a pass that takes over a second shows a progress bar.
        model: It shows whether a list of images is one batch and, unless ``dim`` says so, where the samples lie.
    """
    source: Iterable[Any]
    if _is_all_data(batches, model):
        whole = as_call(batches, model)
        if dim is None:
            dim = 0 if model is None else batch_dimension(model, whole)
        elements = max(1, sum(map(_elements, whole.tensors())) // max(1, whole.count(dim)))
        source = list(whole.pieces(max(1, min(_PIECE_ELEMENTS // elements, _PIECE_SAMPLES)), dim))
    elif isinstance(batches, Dataset) and not isinstance(batches, IterableDataset):
        raise ValueError(f"expected batches, but a {type(batches).__name__} gives single samples. Pass a DataLoader.")
    else:
        source = batches
    total = len(source) if isinstance(source, Sized) and _has_length(source) else None
    for batch in tqdm(
        iter(source), description, total, leave=False, disable=description is None, delay=1, unit="batch"
    ):
        yield batch if isinstance(batch, Call) else as_call(batch, model)


def repeatable(batches: Batches) -> Batches:
    """Return batches that can be read more than once. An iterator has to be stored for that."""
    return list(batches) if isinstance(batches, Iterator) else batches


def has_end(batches: Batches) -> bool:
    """Whether the data are known to end."""
    return isinstance(batches, Sized) and _has_length(batches)


def _tensor(value: Any) -> Any:
    if isinstance(value, Tensor | np.generic) or not is_array(value):
        return value
    array = np.ascontiguousarray(as_array(value, "a batch"))
    return torch.tensor(array, dtype=torch.get_default_dtype() if array.dtype.kind == "f" else None, device="cpu")


def _elements(tensor: Tensor) -> int:
    return tensor.numel() * (_ELEMENTS_PER_TOKEN if tensor.dtype in (torch.int32, torch.int64) else 1)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) and not isinstance(value, PackedSequence)


def _is_image_list(value: Any, model: nn.Module | None) -> bool:
    if model is None or not is_tensor_list(value):
        return False
    are_images = {(image.dim(), *image.shape[:1]) for image in value} in ({(3, 1)}, {(3, 3)}, {(3, 4)})
    return are_images and may_take_list(model, len(value))


def _is_all_data(batches: Any, model: nn.Module | None) -> bool:
    if isinstance(batches, Mapping | PackedSequence) or is_array(batches):
        return True
    # Without the model's word, such a list may as well hold batches of three sequences.
    return (_is_image_list(batches, model) and model is not None and may_take_list(model, 0)) or _is_one_pair(batches)


def _is_one_pair(batches: Any) -> bool:
    """Whether this is ``(x, y)`` itself, rather than two batches. Those in a list may differ in size."""
    if not (isinstance(batches, tuple | list) and len(batches) == 2):
        return False
    x, y = batches
    if not (is_array(x) and is_array(y)):
        return is_tensor_list(x) and _is_sequence(y) and all(isinstance(entry, Mapping) for entry in y)
    return x.shape[1:] != y.shape[1:] if isinstance(batches, tuple) else x.ndim != y.ndim


def _has_length(batches: Sized) -> bool:
    try:
        return len(batches) >= 0
    except TypeError:  # A DataLoader over an iterable data set.
        return False
