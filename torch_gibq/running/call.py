"""The arguments of one forward pass."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_sequence, unpack_sequence
from torch.utils._pytree import tree_map


class Call(NamedTuple):
    """The arguments of one forward pass, and the batch's target if it has one.

    An input is a tensor, a list with a tensor for each sample, or packed sequences. Where a method takes ``dim``,
    that is 1 for a model that has time first and the batch second.
    """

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
            if isinstance(value, PackedSequence):
                packed: Any = value._replace(data=change(value.data))
                return packed.to(packed.data.device)
            if type(value) in (list, tuple):
                return type(value)(map(changed, value))
            if type(value) is dict:
                return {name: changed(entry) for name, entry in value.items()}
            return change(value) if isinstance(value, Tensor) else value

        return Call(*map(changed, self))

    def to(self, device: torch.device) -> "Call":
        return self.map(lambda tensor: tensor.to(device))

    def copy(self) -> "Call":
        """A model may change its input in place, and autograd refuses tensors made in inference mode."""
        return self.map(Tensor.clone)

    def inputs(self) -> list[Any]:
        values = (*self.args, *self.kwargs.values())
        return [value for value in values if isinstance(value, Tensor | PackedSequence) or is_tensor_list(value)]

    def tensors(self) -> list[Tensor]:
        parts = ([value.data] if isinstance(value, Tensor | PackedSequence) else value for value in self.inputs())
        return [tensor for part in parts for tensor in part]

    def count(self, dim: int = 0) -> int:  # type: ignore[override]
        """Return the number of samples."""
        first = self.inputs()[0]
        if isinstance(first, PackedSequence):
            return int(first.batch_sizes[0])
        return first.shape[min(dim, first.dim() - 1)] if isinstance(first, Tensor) else len(first)

    def take(self, samples: Sequence[int], dim: int = 0) -> "Call":
        """Return the call for some of the samples."""
        size = self.count(dim)

        def part(value: Any, name: str = "") -> Any:
            if isinstance(value, PackedSequence):
                return pack_sequence(part(unpack_sequence(value)), enforce_sorted=False)
            if isinstance(value, list) and len(value) == size:
                return [value[index] for index in samples]
            if type(value) in (list, tuple):
                return type(value)(part(entry, name) for entry in value)
            if type(value) is dict:
                return {key: part(entry, str(key)) for key, entry in value.items()}
            likely_dim = 0 if "padding" in name else dim
            own = batch_dim_of(value, size, likely_dim) if isinstance(value, Tensor) else None
            if own is None:
                return value
            is_slice = isinstance(samples, range)  # A view needs no memory.
            return value.narrow(own, samples[0], len(samples)) if is_slice else value[(*[slice(None)] * own, samples)]

        kwargs = {name: part(value, name) for name, value in self.kwargs.items()}
        return Call(tuple(map(part, self.args)), kwargs, part(self.target))

    def form(self, dim: int = 0) -> tuple[Any, ...] | None:
        """Return a key that calls share if :func:`concatenate` can join them, or ``None`` if it joins no other."""
        values = (*self.args, *self.kwargs.values(), self.target)
        size = self.count(dim)

        def can_join(value: Any) -> bool:
            return value.shape[:1] == (size,) if isinstance(value, Tensor) else _is_plain(value)

        if dim or not all(map(can_join, values)):
            return None
        forms = ((value.shape[1:], value.dtype) if isinstance(value, Tensor) else value for value in values)
        return tuple(self.kwargs), *forms

    def pieces(self, samples: int, dim: int = 0) -> Iterator["Call"]:
        """Cut the batch into calls of at most ``samples``."""
        size = self.count(dim)
        for start in range(0, size, samples):
            yield self.take(range(start, min(start + samples, size)), dim)


def concatenate(calls: Sequence[Call]) -> Call:
    """Join calls of one ``form``."""
    if len(calls) == 1:
        return calls[0]

    def joined(*leaves: Any) -> Any:
        return torch.cat(leaves) if isinstance(leaves[0], Tensor) else leaves[0]

    return Call(*tree_map(joined, *map(tuple, calls)))


def batch_dim_of(tensor: Tensor, samples: int, usual: int) -> int | None:
    """Return the dimension that holds the samples. Lengths and labels have it first even where time is first."""
    return next((dim for dim in (usual, 0) if tensor.shape[dim : dim + 1] == (samples,)), None)


def is_tensor_list(value: Any) -> bool:
    return type(value) in (list, tuple) and len(value) > 0 and all(isinstance(entry, Tensor) for entry in value)


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, bool | int | float | str)


def _unknown_arguments(model: nn.Module, kwargs: Mapping[str, Any]) -> list[str]:
    code = getattr(model.forward, "__code__", None)
    if code is None or code.co_flags & inspect.CO_VARKEYWORDS:
        return []
    accepted = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    unknown = [name for name, value in kwargs.items() if name not in accepted and isinstance(value, Tensor)]
    return unknown if len(unknown) < len(kwargs) else []
