"""Turns what a ``DataLoader`` yields into calls of a model."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset
from tqdm.auto import tqdm

from torch_gibq._checks import as_array, is_array

Batches = Tensor | np.ndarray | Mapping[str, Any] | Iterable[Any]

_LABEL_KEYS = ("labels", "label", "y", "target")
_PIECE_ELEMENTS = 1 << 22
_PIECE_SAMPLES = 4096
_ELEMENTS_PER_TOKEN = 512
"""An integer input is likely to be embedded, and then takes as much memory as this many floats."""


class Call(NamedTuple):
    """The arguments of one forward pass, and the batch's target if it has one."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    target: Any = None

    def run(self, model: Callable[..., Any]) -> Any:
        """Call ``model``. Tensors that its ``forward`` has no argument for are left out, with a warning."""
        unknown = _unknown_arguments(model, self.kwargs) if self.kwargs and isinstance(model, nn.Module) else []
        if unknown:
            warnings.warn(f"{type(model).__name__} has no argument for {unknown}, which is left out.", stacklevel=1)
        return model(*self.args, **{name: value for name, value in self.kwargs.items() if name not in unknown})

    def map(self, change: Callable[[Tensor], Tensor]) -> "Call":
        """Apply ``change`` to each tensor."""

        def changed(value: Any) -> Any:
            return change(value) if isinstance(value, Tensor) else value

        kwargs = {name: changed(value) for name, value in self.kwargs.items()}
        return Call(tuple(map(changed, self.args)), kwargs, changed(self.target))

    def to(self, device: torch.device) -> "Call":
        return self.map(lambda tensor: tensor.to(device))

    def copy(self) -> "Call":
        """A model may change its input in place, and autograd refuses tensors made in inference mode."""
        return self.map(Tensor.clone)

    def tensors(self) -> list[Tensor]:
        return [value for value in (*self.args, *self.kwargs.values()) if isinstance(value, Tensor)]

    def pieces(self, samples: int) -> Iterator["Call"]:
        """Cut the batch into calls of at most ``samples``."""
        size = len(self.tensors()[0])
        for start in range(0, size, samples):
            part = slice(start, start + samples)
            yield self.map(lambda tensor, part=part: tensor[part] if tensor.shape[:1] == (size,) else tensor)  # type: ignore[misc]


def as_call(batch: Any) -> Call:
    """Read a tensor, an ``(inputs, target)`` pair or a dict of keyword arguments.

    ``inputs`` may be a dict, or a tuple of positional arguments. In a dict, a key such as ``labels`` is the
    target and is not passed to the model.
    """
    inputs, target = batch, None
    if isinstance(batch, tuple | list):
        if not 1 <= len(batch) <= 2:
            raise ValueError(f"a batch has {len(batch)} parts. For several inputs, yield ((a, b), y) or a dict.")
        inputs, target = (*batch, None)[:2]
    if isinstance(inputs, Mapping):
        kwargs = {name: _tensor(value) for name, value in inputs.items()}
        labels = [kwargs.pop(key) for key in _LABEL_KEYS if key in kwargs and target is None]
        call = Call((), kwargs, labels[0] if labels else _tensor(target))
    else:
        call = Call(tuple(map(_tensor, inputs if isinstance(inputs, tuple | list) else [inputs])), {}, _tensor(target))
    if not any(tensor.dim() for tensor in call.tensors()[:1]):
        raise ValueError(f"a batch must be a tensor, an (x, y) pair or a dict of tensors, but is {batch!r:.60}.")
    return call


def _unknown_arguments(model: nn.Module, kwargs: Mapping[str, Any]) -> list[str]:
    code = getattr(model.forward, "__code__", None)
    if code is None or code.co_flags & inspect.CO_VARKEYWORDS:
        return []
    accepted = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    unknown = [name for name, value in kwargs.items() if name not in accepted and isinstance(value, Tensor)]
    return unknown if len(unknown) < len(kwargs) else []


def _tensor(value: Any) -> Any:
    if isinstance(value, Tensor | np.generic) or not is_array(value):
        return value
    array = np.ascontiguousarray(as_array(value, "a batch"))
    return torch.tensor(array, dtype=torch.get_default_dtype() if array.dtype.kind == "f" else None, device="cpu")


def calls(batches: Batches, description: str | None = None) -> Iterator[Call]:
    """Yield a call for each batch. One tensor or dict stands for all the data, and is cut into batches.

    With ``description``, a pass that takes over a second shows a progress bar.
    """
    source: Iterable[Any]
    if isinstance(batches, Mapping) or is_array(batches) or _is_one_pair(batches):
        whole = as_call(batches)
        elements = max(1, sum(map(_sample_elements, whole.tensors())))
        source = list(whole.pieces(max(1, min(_PIECE_ELEMENTS // elements, _PIECE_SAMPLES))))
    elif isinstance(batches, Dataset) and not isinstance(batches, IterableDataset):
        raise ValueError(f"expected batches, but a {type(batches).__name__} gives single samples. Pass a DataLoader.")
    else:
        source = batches
    total = len(source) if isinstance(source, Sized) and _has_length(source) else None
    for batch in tqdm(
        iter(source), description, total, leave=False, disable=description is None, delay=1, unit="batch"
    ):
        yield batch if isinstance(batch, Call) else as_call(batch)


def repeatable(batches: Batches) -> Batches:
    """Return batches that can be read more than once. An iterator has to be stored for that."""
    return list(batches) if isinstance(batches, Iterator) else batches


def _sample_elements(tensor: Tensor) -> int:
    return math.prod(tensor.shape[1:]) * (_ELEMENTS_PER_TOKEN if tensor.dtype in (torch.int32, torch.int64) else 1)


def _is_one_pair(batches: Any) -> bool:
    """Whether this is ``(x, y)`` itself, rather than two batches. Those in a list may differ in size."""
    if not (isinstance(batches, tuple | list) and len(batches) == 2):
        return False
    x, y = batches
    if not (is_array(x) and is_array(y)):
        return False
    return x.shape[1:] != y.shape[1:] if isinstance(batches, tuple) else x.ndim != y.ndim


def _has_length(batches: Sized) -> bool:
    try:
        return len(batches) >= 0
    except TypeError:  # A DataLoader over an iterable data set.
        return False
