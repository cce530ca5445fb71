"""The layout of a codec's file. docs/formats.md describes it."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from torch_gibq.coding.frame import Frame
from torch_gibq.coding.rates import COARSEST, FINEST
from torch_gibq.coding.side_information import Reader, write_counting, write_number, write_unary
from torch_gibq.errors import PacketError

from .regions import REACH, Rate

LONGEST_OPENING = 24
"""So many bytes are enough for :func:`read_size`."""
TABLE_CHECK_MASK = 0xFFFF
_MOST_PAYLOADS = 1 << 16
_MARK = b"\xe9"
_HAS_RUNS = 1 << 15
_FRAME = Frame(checksum=True)


class Coding(IntEnum):
    """How a file's latents are coded. It is the byte after the mark."""

    VERSION_2 = 2
    ROUNDING = 3
    TRELLIS = 4
    CONTEXT = 5


class Container(IntEnum):
    """What a file of files holds. It stands where the others have their coding."""

    SEGMENTS = 6
    RECORDING = 7

    def opens(self, file: bytes) -> bool:
        return file.startswith(_MARK + bytes([self]))


class Bundle(NamedTuple):
    """A few numbers, and some files in order."""

    container: Container
    numbers: Sequence[int]
    files: Sequence[bytes]

    def write(self) -> bytes:
        parts = [_MARK, bytes([self.container]), *map(write_number, self.numbers)]
        for file in self.files:
            parts += [write_number(len(file)), file]
        return _FRAME.write([b"".join(parts)], lambda: [0])[0]

    @classmethod
    def read(cls, file: bytes, container: Container, count: int) -> "Bundle":
        """``count`` says how many numbers it has."""
        reader = _checked(file, 0)
        if not container.opens(reader.take(2)):
            raise PacketError("it is a file of another kind")
        numbers = [reader.number() for _ in range(count)]
        files: list[bytes] = []
        while not reader.is_done and len(files) < _MOST_PAYLOADS:
            files.append(reader.take(reader.number()))
        return cls(container, numbers, files)


class FilePacket(NamedTuple):
    """All that a receiver needs for one input."""

    coding: Coding
    size: tuple[int, ...]
    rate: Rate
    table_check: int
    """A checksum of the tables that the sender chose."""
    payloads: list[bytes]

    def write(self, key: int) -> bytes:
        level, regions = self.rate
        level_and_flags = 2 * (level - FINEST) + (regions is not None)
        region_code = b""
        if regions is not None:
            region_code = _write_changes(regions)
            runs = _write_runs(regions)
            if len(runs) < len(region_code) and self.coding != Coding.VERSION_2:
                region_code = runs
                level_and_flags |= _HAS_RUNS
        parts = [_MARK, bytes([self.coding]), *map(write_number, self.size)]
        parts.append(level_and_flags.to_bytes(2, "big"))
        parts.append((self.table_check & TABLE_CHECK_MASK).to_bytes(2, "big"))
        parts.append(region_code)
        lengths = [len(payload) for payload in self.payloads[:-1]]
        parts += map(write_number, (len(lengths), *lengths))
        parts += self.payloads
        return _FRAME.write([b"".join(parts)], lambda: [key])[0]

    @classmethod
    def read(
        cls, packet: bytes, key: int, axes: int, grid_of: Callable[[Sequence[int]], tuple[int, ...]]
    ) -> "FilePacket":
        """``grid_of(size)`` gives the number of regions along each axis, or refuses the size."""
        reader = _checked(packet, key)
        coding = _read_coding(reader)
        size = tuple(reader.number() for _ in range(axes))
        grid = grid_of(size)
        has_runs, level_and_flag = divmod(int.from_bytes(reader.take(2), "big"), _HAS_RUNS)
        above_finest, has_regions = divmod(level_and_flag, 2)
        level = FINEST + above_finest
        table_check = int.from_bytes(reader.take(2), "big")
        read_regions = _read_runs if has_runs else _read_changes
        regions = read_regions(reader, grid) if has_regions else None
        if level > COARSEST or (regions is not None and not -REACH <= regions.min() <= regions.max() <= REACH):
            raise PacketError("its step is out of range")
        lengths = [reader.number() for _ in range(min(reader.number(), _MOST_PAYLOADS))]
        payloads = [*map(reader.take, lengths), reader.rest()]
        return cls(coding, size, Rate(level, regions), table_check, payloads)


def read_coding(opening: bytes) -> Coding:
    return _read_coding(Reader(opening))


def read_size(opening: bytes) -> tuple[int, int]:
    """Return the height and width that the first bytes of an image's file claim."""
    reader = Reader(opening)
    _read_coding(reader)
    return reader.number(), reader.number()


def _checked(file: bytes, key: int) -> Reader:
    try:
        return Reader(_FRAME.read([file], lambda: [key])[0] or b"")
    except PacketError:
        raise PacketError("it is damaged or cut short, or another codec wrote it") from None


def _read_coding(reader: Reader) -> Coding:
    mark, coding = reader.take(2)
    if mark != _MARK[0] or coding not in list(Coding):
        raise PacketError("it is no file from a codec of this version")
    return Coding(coding)


def _write_changes(regions: np.ndarray) -> bytes:
    """The changes 0, -1, 1, -2 and so on get the codes 0, 1, 2, 3."""
    changes = np.diff(_snaking(regions).ravel(), prepend=0)
    return write_unary(2 * abs(changes) - (changes < 0))


def _read_changes(reader: Reader, grid: tuple[int, ...]) -> np.ndarray:
    codes = reader.unary(math.prod(grid), 4 * REACH + 1)
    changes = np.where(codes % 2, -(codes + 1) // 2, codes // 2)
    return _snaking(changes.cumsum().reshape(grid))


def _write_runs(regions: np.ndarray) -> bytes:
    """The steps of a running sum are the regions themselves."""
    return write_counting(_snaking(regions).cumsum() - 1)


def _read_runs(reader: Reader, grid: tuple[int, ...]) -> np.ndarray:
    return _snaking(np.diff(reader.counting(grid).ravel(), prepend=-1).reshape(grid))


def _snaking(regions: np.ndarray) -> np.ndarray:
    """Reverse every second row, so that each region follows a neighbour."""
    rows = regions.reshape(-1, regions.shape[-1])
    is_odd_row = np.arange(len(rows))[:, None] % 2
    return np.where(is_odd_row, rows[:, ::-1], rows).reshape(regions.shape)
