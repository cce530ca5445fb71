"""The layout of an image's packet. docs/formats.md describes it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_gibq._checks import as_amount
from torch_gibq.coding.frame import Frame
from torch_gibq.coding.side_information import Reader, write_number, write_unary
from torch_gibq.errors import PacketError

LEVELS_PER_OCTAVE = 512
FINEST = -8 * LEVELS_PER_OCTAVE
COARSEST = 16 * LEVELS_PER_OCTAVE
REACH = 3
"""A region's step lies at most so many half octaves from the image's."""
LONGEST_OPENING = 24
"""So many bytes are enough for :func:`read_size`."""
TABLE_CHECK_MASK = 0xFFFF
_MOST_PAYLOADS = 1 << 16
_MARK = b"\xe9\x02"
_FRAME = Frame(checksum=True)


class ImagePacket(NamedTuple):
    """All that a receiver needs for one image."""

    size: tuple[int, int]
    level: int
    """It stands for the step, as :func:`step_of` says."""
    regions: np.ndarray | None
    """The half octaves by which each region's step differs from that."""
    table_check: int
    """A checksum of the tables that the sender chose."""
    payloads: list[bytes]

    def write(self, key: int) -> bytes:
        level_and_flag = 2 * (self.level - FINEST) + (self.regions is not None)
        parts = [_MARK, *map(write_number, self.size)]
        parts.append(level_and_flag.to_bytes(2, "big"))
        parts.append((self.table_check & TABLE_CHECK_MASK).to_bytes(2, "big"))
        if self.regions is not None:
            parts.append(_write_regions(self.regions))
        lengths = [len(payload) for payload in self.payloads[:-1]]
        parts += map(write_number, (len(lengths), *lengths))
        parts += self.payloads
        return _FRAME.write([b"".join(parts)], lambda: [key])[0]

    @classmethod
    def read(cls, packet: bytes, key: int, grid_of: Callable[[int, int], tuple[int, int]]) -> "ImagePacket":
        """``grid_of(height, width)`` gives the rows and columns of regions, or refuses the size."""
        read_size(packet)  # A file of another kind is told so, and not that it is damaged.
        try:
            reader = Reader(_FRAME.read([packet], lambda: [key])[0] or b"")
        except PacketError:
            raise PacketError("it is damaged or cut short, or another codec wrote it") from None
        size = _read_size(reader)
        grid = grid_of(*size)
        above_finest, has_regions = divmod(int.from_bytes(reader.take(2), "big"), 2)
        level = FINEST + above_finest
        table_check = int.from_bytes(reader.take(2), "big")
        regions = _read_regions(reader, grid) if has_regions else None
        if level > COARSEST or (regions is not None and abs(regions).max() > REACH):
            raise PacketError("its step is out of range")
        lengths = [reader.number() for _ in range(min(reader.number(), _MOST_PAYLOADS))]
        payloads = [*map(reader.take, lengths), reader.rest()]
        return cls(size, level, regions, table_check, payloads)


def step_of(level: int) -> float:
    return 2 ** (level / LEVELS_PER_OCTAVE)


def level_of(step: Any) -> int:
    """Return the level nearest to a user's step."""
    step = as_amount("step", step)
    if not step_of(FINEST) <= step <= step_of(COARSEST):
        raise ValueError(f"step must be from {step_of(FINEST):g} to {step_of(COARSEST):g}, but is {step:g}.")
    return round(LEVELS_PER_OCTAVE * math.log2(step))


def read_size(opening: bytes) -> tuple[int, int]:
    """Return the height and width that the first bytes of a packet claim."""
    return _read_size(Reader(opening))


def _read_size(reader: Reader) -> tuple[int, int]:
    if reader.take(len(_MARK)) != _MARK:
        raise PacketError("it is no image from an ImageCodec of this version")
    return reader.number(), reader.number()


def _write_regions(regions: np.ndarray) -> bytes:
    """The changes 0, -1, 1, -2 and so on get the codes 0, 1, 2, 3."""
    changes = np.diff(_snaking(regions).ravel(), prepend=0)
    return write_unary(2 * abs(changes) - (changes < 0))


def _read_regions(reader: Reader, grid: tuple[int, int]) -> np.ndarray:
    codes = reader.unary(math.prod(grid), 4 * REACH + 1)
    changes = np.where(codes % 2, -(codes + 1) // 2, codes // 2)
    return _snaking(changes.cumsum().reshape(grid))


def _snaking(regions: np.ndarray) -> np.ndarray:
    """Reverse every second row, so that each region follows a neighbour."""
    is_odd_row = np.arange(len(regions))[:, None] % 2
    return np.where(is_odd_row, regions[:, ::-1], regions)
