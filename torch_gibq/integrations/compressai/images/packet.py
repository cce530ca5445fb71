"""The layout of an image's packet. docs/formats.md describes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_gibq.coding.frame import Frame
from torch_gibq.coding.side_information import Reader, write_number, write_unary
from torch_gibq.errors import PacketError

LEVELS_PER_OCTAVE = 512
FINEST, COARSEST = -8 * LEVELS_PER_OCTAVE, 16 * LEVELS_PER_OCTAVE
REACH = 3
"""A region's step lies at most so many half octaves from the image's."""
LONGEST_OPENING = 24
_MOST_PAYLOADS = 1 << 16
_MARK = b"\xe9\x02"
_FRAME = Frame(checksum=True)


class ImagePacket(NamedTuple):
    size: tuple[int, int]
    level: int
    """The step is ``2 ** (level / LEVELS_PER_OCTAVE)``."""
    regions: np.ndarray | None
    """The half octaves by which each region's step differs from that."""
    table_check: int
    payloads: list[bytes]

    def write(self, key: int) -> bytes:
        parts = [_MARK, *map(write_number, self.size)]
        parts.append((2 * (self.level - FINEST) + (self.regions is not None)).to_bytes(2, "big"))
        parts.append((self.table_check & 0xFFFF).to_bytes(2, "big"))
        if self.regions is not None:
            changes = np.diff(_snaking(self.regions).ravel(), prepend=0)
            parts.append(write_unary(2 * abs(changes) - (changes < 0)))
        parts += map(write_number, (len(self.payloads) - 1, *map(len, self.payloads[:-1])))
        return _FRAME.write([b"".join([*parts, *self.payloads])], lambda: [key])[0]

    @classmethod
    def read(cls, packet: bytes, key: int, regions_of: Callable[[int, int], tuple[int, int]]) -> "ImagePacket":
        """``regions_of(height, width)`` gives the grid of regions, or refuses the size."""
        read_size(packet)
        try:
            reader = Reader(_FRAME.read([packet], lambda: [key])[0] or b"")
        except PacketError:
            raise PacketError("it is damaged or cut short, or another codec wrote it") from None
        size = _read_size(reader)
        grid = regions_of(*size)
        level, has_regions = divmod(int.from_bytes(reader.take(2), "big"), 2)
        table_check, regions = int.from_bytes(reader.take(2), "big"), None
        if has_regions:
            codes = reader.unary(grid[0] * grid[1], 4 * REACH + 1)
            regions = _snaking(((codes >> 1) ^ -(codes & 1)).cumsum().reshape(grid))
        if level + FINEST > COARSEST or (regions is not None and abs(regions).max() > REACH):
            raise PacketError("its step is out of range")
        lengths = [reader.number() for _ in range(min(reader.number(), _MOST_PAYLOADS))]
        return cls(size, level + FINEST, regions, table_check, [*map(reader.take, lengths), reader.rest()])


def read_size(opening: bytes) -> tuple[int, int]:
    """Return the height and width that the first bytes of a packet claim."""
    return _read_size(Reader(opening))


def _read_size(reader: Reader) -> tuple[int, int]:
    if reader.take(len(_MARK)) != _MARK:
        raise PacketError("it is no image from an ImageCodec of this version")
    return reader.number(), reader.number()


def _snaking(regions: np.ndarray) -> np.ndarray:
    """Reverse every second row, so that each region follows a neighbour."""
    return np.where(np.arange(len(regions))[:, None] % 2, regions[:, ::-1], regions)
