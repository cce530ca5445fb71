"""The header that lets a receiver call a model as the sender did: the inputs' sizes, and those inputs that travel."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torch_gibq.errors import PacketError

from .frame import Frame
from .side_information import Reader, write_counting, write_flags, write_number, write_values

DTYPES = ("bool", "uint8", "int8", "int16", "int32", "int64", "float16", "bfloat16", "float32", "float64")
ROLES = {
    "data": "It stays with the sender, and the features stand for it.",
    "flags": "It is a mask of zeros and ones, which travels.",
    "values": "It is a small condition, which travels.",
    "positions": "It counts a sequence's tokens, and travels.",
    "matches": "Only the places where it holds one token, such as the padding, are read after the cut, and travel.",
    "receiver": "Only the layers after the cut read it, so the receiver is given it.",
}
FORMS = ("batch", "list", "time", "packed")


@dataclass(frozen=True)
class Input:
    """A tensor argument, as calibration saw it."""

    name: str
    shape: list[int]
    """The shape of one sample."""
    dtype: str
    role: str
    sized_like: str | None = None
    """An earlier input whose shape it always has, as a mask has that of its tokens."""
    form: str = "batch"
    """The model takes it with the ``"batch"`` first, as a ``"list"``, with ``"time"`` first, or ``"packed"``."""
    is_optional: bool = False
    """Whether it travels just when the sender is given it."""
    token: int = 0
    """The token that the role ``"matches"`` looks for."""

    def __post_init__(self) -> None:
        is_known = self.role in ROLES and self.dtype in DTYPES and self.form in FORMS
        if not is_known or not all(
            type(size) is int and 0 <= size < 1 << 40 for size in (*self.shape, abs(self.token))
        ):
            raise ValueError(f"the description of the input '{self.name}' is damaged.")

    @property
    def is_in_header(self) -> bool:
        return self.role != "receiver" or self.is_optional

    def allows(self, shape: Sequence[int], max_growth: float) -> bool:
        """Whether a sample of ``shape`` is neither empty nor over ``max_growth`` times the calibrated size.

        Each side counts as at least half of the calibrated one. Strides cannot shrink a thin side, and a map is coded
        in rows of all its calibrated frequencies, so a thin input costs far more than its values suggest.
        """
        counted = (max(side, calibrated / 2) for side, calibrated in zip(shape, self.shape, strict=False))
        return 0 not in shape and math.prod(counted) <= max_growth * math.prod(self.shape)


class Header(NamedTuple):
    shapes: dict[str, tuple[int, ...]]
    """The shape of one sample of each input that the sender had."""
    contents: dict[str, np.ndarray]
    """What stands for each of them but the data."""


@dataclass(frozen=True)
class CallHeader:
    """Writes and reads the headers of one model."""

    inputs: Sequence[Input]
    can_resize: bool

    def frame(self, checksum: bool, cap: int | None) -> Frame:
        """Return the layout of the packets."""
        if any(_is_expected(known) and known.role != "data" for known in self.inputs):
            return Frame(checksum, "always", cap)
        return Frame(checksum, "marked" if self.can_resize else "never", cap)

    def write(self, named: Mapping[str, Any], samples: int) -> list[bytes]:
        """Return the header of each sample. The data need only a ``shape``, and the other inputs must be arrays."""
        listed = [known for known in self.inputs if known.is_in_header]
        sizes = b"".join(_write_shape(named.get(known.name), known) for known in listed)
        sent = [known for known in listed if known.role != "data" and known.name in named]
        return [
            sizes + b"".join(_write_content(named[known.name][index], known) for known in sent)
            for index in range(samples)
        ]

    def parse(self, body: bytes, max_growth: float) -> tuple[Header, bytes]:
        """Return the header at the start of ``body``, and the rest."""
        reader = Reader(body)
        shapes: dict[str, tuple[int, ...]] = {}
        for known in self.inputs:
            shape = _read_shape(reader, known, shapes) if known.is_in_header else None
            if shape is None:
                continue
            is_possible = self.can_resize or list(shape) == known.shape
            if not is_possible or not known.allows(shape, max_growth):
                raise PacketError(f"it claims the size {shape} for '{known.name}', calibrated at {known.shape}")
            shapes[known.name] = shape
        sent = [known for known in self.inputs if known.role != "data" and known.name in shapes]
        contents = {known.name: _read_content(reader, known, shapes[known.name]) for known in sent}
        return Header(shapes, contents), reader.rest()

    def usual(self, mask: str | None, real_flag: bool, shapes: Mapping[str, tuple[int, ...]] | None = None) -> Header:
        """Return what stands in for a header that is left out or lost: by default the calibrated sizes, no padding."""
        shapes = dict(shapes or {known.name: tuple(known.shape) for known in self.inputs if _is_expected(known)})
        contents = {}
        for known in self.inputs:
            if known.role != "data" and known.name in shapes:
                value = {"flags": known.name != mask or real_flag, "matches": known.token ^ 1}.get(known.role, 1)
                contents[known.name] = np.full(shapes[known.name], value)
        return Header(shapes, contents)


def _is_expected(known: Input) -> bool:
    """Whether most packets tell of this input."""
    return known.role == "values" or not (known.is_optional or known.role == "receiver")


def _write_shape(batch: Any, known: Input) -> bytes:
    if batch is None:
        return b"\0"
    if known.sized_like or not known.shape:
        return b"\1" * known.is_optional
    shape = list(batch.shape[1:])
    return b"\0" if shape == known.shape and not known.is_optional else b"".join(map(write_number, map(int, shape)))


def _read_shape(reader: Reader, known: Input, earlier: Mapping[str, tuple[int, ...]]) -> tuple[int, ...] | None:
    first = reader.number() if known.is_optional or (known.shape and not known.sized_like) else 0
    if known.is_optional and not first:
        return None
    if known.sized_like:
        return earlier.get(known.sized_like, (0,))
    return (first, *(reader.number() for _ in known.shape[1:])) if first else tuple(known.shape)


def _write_content(content: np.ndarray, known: Input) -> bytes:
    if known.role in ("flags", "matches"):
        return write_flags(content != (known.token if known.role == "matches" else 0))
    return write_counting(content) if known.role == "positions" else write_values(content, known.dtype)


def _read_content(reader: Reader, known: Input, shape: tuple[int, ...]) -> np.ndarray:
    if known.role in ("flags", "matches"):
        flags = reader.flags(shape)
        return np.asarray(known.token ^ flags.astype(np.int64)) if known.role == "matches" else flags
    return reader.counting(shape) if known.role == "positions" else reader.values(shape, known.dtype)
