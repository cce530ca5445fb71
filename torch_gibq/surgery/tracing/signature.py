"""How a model is called, and the packet header that lets a receiver call it the same way."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq._checks import check_choice, check_count
from torch_gibq.coding.frame import Frame
from torch_gibq.coding.side_information import Reader, write_flags, write_number, write_values
from torch_gibq.errors import PacketError
from torch_gibq.training.batches import Call

DTYPES = {
    str(dtype).removeprefix("torch."): dtype
    for dtype in (
        *(torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
        *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
    )
}


@dataclass(frozen=True)
class Input:
    """A tensor argument, as calibration saw it."""

    name: str
    shape: list[int]
    """Of one sample."""
    dtype: str
    role: str
    """``"data"`` stays with the sender. ``"flags"`` (zeros and ones) and ``"values"`` travel in the header."""
    sized_like: str | None = None
    """An earlier input whose shape it always has, as a mask has that of its tokens."""

    def __post_init__(self) -> None:
        check_choice("role", self.role, ("data", "flags", "values"))
        check_choice("dtype", self.dtype, DTYPES)
        for size in self.shape:
            check_count("shape", size, 0)


class Header(NamedTuple):
    shapes: dict[str, tuple[int, ...]]
    """The shape of one sample of each input."""
    contents: dict[str, Tensor]
    """The inputs that travelled."""


@dataclass(frozen=True)
class Signature:
    """The arguments of a model's ``forward``."""

    positional: list[str]
    inputs: list[Input]
    constants: dict[str, Any]
    """Arguments that are not tensors."""
    can_resize: bool

    def named(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        return name_arguments(self.positional, args, kwargs)

    def call(self, named: Mapping[str, Any]) -> Call:
        rest, args = {**self.constants, **named}, list[Any]()
        while (name := _name_of(self.positional, len(args))) in rest:
            args.append(rest.pop(name))
        return Call(tuple(args), rest)

    @property
    def always_has_header(self) -> bool:
        return any(known.role != "data" for known in self.inputs)

    def frame(self, checksum: bool) -> Frame:
        """Return the layout of the packets."""
        return Frame(checksum, "always" if self.always_has_header else "marked" if self.can_resize else "never")

    def headers(self, named: Mapping[str, Tensor], samples: int) -> list[bytes]:
        """Return the header of each sample."""
        own_sized = [known for known in self.inputs if known.sized_like is None and known.shape]
        sizes = b"".join(_write_shape(named[known.name].shape[1:], known) for known in own_sized)
        sent = [(known, named[known.name].cpu()) for known in self.inputs if known.role != "data"]
        return [
            sizes + b"".join(_write_content(tensor[index], known) for known, tensor in sent) for index in range(samples)
        ]

    def usual_header(self) -> Header:
        """Return what a packet without a header stands for."""
        return Header({known.name: tuple(known.shape) for known in self.inputs}, {})

    def parse(self, body: bytes, max_growth: float) -> tuple[Header, bytes]:
        """Return the header at the start of ``body``, and the rest."""
        shapes, reader = self.usual_header().shapes, Reader(body)
        for known in self.inputs:
            shape = shapes[known.sized_like] if known.sized_like else _read_shape(reader, known)
            if not is_within_growth(shape, known, max_growth):
                raise PacketError(f"it claims the size {shape} for '{known.name}', calibrated at {known.shape}")
            shapes[known.name] = shape
        contents = {
            known.name: reader.flags(shapes[known.name])
            if known.role == "flags"
            else reader.values(shapes[known.name], DTYPES[known.dtype])
            for known in self.inputs
            if known.role != "data"
        }
        return Header(shapes, contents), reader.rest()


def is_within_growth(shape: Sequence[int], known: Input, max_growth: float) -> bool:
    """Whether an input of ``shape`` is neither empty nor over ``max_growth`` times its calibrated size."""
    return 0 < math.prod(shape) <= max_growth * math.prod(known.shape)


def positional_names(model: nn.Module) -> list[str]:
    parameters = inspect.signature(model.forward).parameters.values()
    return [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]


def name_arguments(positional: Sequence[str], args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    return {**{_name_of(positional, place): value for place, value in enumerate(args)}, **kwargs}


def _name_of(positional: Sequence[str], place: int) -> str:
    return positional[place] if place < len(positional) else f"args[{place}]"


def _write_shape(shape: Sequence[int], known: Input) -> bytes:
    return b"\0" if list(shape) == known.shape else b"".join(map(write_number, shape))


def _read_shape(reader: Reader, known: Input) -> tuple[int, ...]:
    first = reader.number() if known.shape else 0
    return (first, *(reader.number() for _ in known.shape[1:])) if first else tuple(known.shape)


def _write_content(content: Tensor, known: Input) -> bytes:
    return write_flags(content.bool()) if known.role == "flags" else write_values(content.to(DTYPES[known.dtype]))
