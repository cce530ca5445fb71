"""How a model is called. Within the library, each input is one tensor with the batch first."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence

from torch_gibq.coding.call_header import CallHeader, Input
from torch_gibq.running.call import Call, is_tensor_list

from .taps import padded

LENGTHS = "{}.mask"
"""The name of the mask that stands for the lengths of a packed input."""


@dataclass(frozen=True)
class Signature:
    """The arguments of a model's ``forward``."""

    positional: list[str]
    inputs: list[Input]
    constants: dict[str, Any]
    """The arguments that are not tensors."""
    can_resize: bool

    @property
    def header(self) -> CallHeader:
        return CallHeader(self.inputs, self.can_resize)

    @property
    def batch_dim(self) -> int:
        return int(any(known.form == "time" for known in self.inputs))

    @property
    def has_list(self) -> bool:
        return any(known.form == "list" for known in self.inputs)

    def named(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of a call by name, as batches. A list stays one if its tensors differ in size."""
        forms = {known.name: known.form for known in self.inputs}
        return as_batches(name_arguments(self.positional, args, kwargs), forms)

    def call(self, named: Mapping[str, Any]) -> Call:
        """Undo :meth:`named`."""
        rest = self.in_own_forms({**self.constants, **named})
        args: list[Any] = []
        while _name_of(self.positional, len(args)) in rest:
            args.append(rest.pop(_name_of(self.positional, len(args))))
        return Call(tuple(args), rest)

    def in_own_forms(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """Return named batches as the model takes them."""
        arguments = dict(named)
        for known in self.inputs:
            batch = named.get(known.name)
            if known.form == "batch" or batch is None:
                continue
            if known.form == "packed":
                lengths = arguments.pop(LENGTHS.format(known.name)).sum(1).cpu()
                arguments[known.name] = pack_padded_sequence(batch, lengths, batch_first=True, enforce_sorted=False)
            else:
                arguments[known.name] = list(batch) if known.form == "list" else batch.transpose(0, 1).contiguous()
        return arguments

    def headers(self, named: Mapping[str, Tensor], samples: int) -> list[bytes]:
        """Return the header of each sample."""
        arrays = {
            known.name: named[known.name] if known.role == "data" else _as_array(named[known.name], known.dtype)
            for known in self.inputs
            if known.name in named and known.is_in_header
        }
        return self.header.write(arrays, samples)

    def of_one_size(self, call: Call) -> Iterator[tuple[list[int], Call]]:
        """Part a list of images by size, so that none pays for another's padding. Yield each part after its places."""
        lists = [value for value in (*call.args, *call.kwargs.values()) if is_tensor_list(value)]
        places = defaultdict(list)
        for place, tensors in enumerate(zip(*lists, strict=True)):
            places[tuple(tensor.shape for tensor in tensors)].append(place)
        if len(places) < 2:
            yield list(range(call.count(self.batch_dim))), call
        else:
            yield from ((members, call.take(members)) for members in places.values())


def as_batches(arguments: Mapping[str, Any], forms: Mapping[str, str]) -> dict[str, Any]:
    named = dict(arguments)
    for name, value in arguments.items():
        if isinstance(value, PackedSequence):
            named[name], named[LENGTHS.format(name)] = padded(value)
        elif is_tensor_list(value) and len({tensor.shape for tensor in value}) == 1:
            named[name] = torch.stack(list(value))
        elif isinstance(value, Tensor) and forms.get(name) == "time" and value.dim() > 1:
            named[name] = value.transpose(0, 1)
    return named


def name_arguments(positional: Sequence[str], args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    return {**{_name_of(positional, place): value for place, value in enumerate(args)}, **kwargs}


def _name_of(positional: Sequence[str], place: int) -> str:
    return positional[place] if place < len(positional) else f"args[{place}]"


def _as_array(tensor: Tensor, dtype: str) -> Any:
    rounded = tensor.detach().cpu().to(getattr(torch, dtype))
    return (rounded.double() if rounded.is_floating_point() else rounded).numpy()
