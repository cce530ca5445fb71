"""A long sequence as overlapping segments, each with a file of its own, so that the memory stays bounded.

Networks go wrong near the ends of their input. So the receiver keeps neither end, and fades from one segment to the
next in the middle of their overlap::

    [-------- segment 0 --------]
                          [-------- segment 1 --------]
                            >fade<
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torch_gibq._arrays import Array, cast, from_numpy, full
from torch_gibq.coding.side_information import write_number
from torch_gibq.errors import PacketError

from .geometry import Geometry
from .packet import Bundle, Container

MOST_POSITIONS = 4096
_FEWEST_POSITIONS = 512
_WORKING_BYTES = 1 << 30
_FEWEST_OVERLAPPING = 16
_OVERLAP_SHARE = 1 / 128
_FADES_IN_OVERLAP = 16
"""A decoder that invents its phase would cancel itself in a long fade."""


class Segments(NamedTuple):
    """All numbers count samples."""

    length: int
    hop: int
    overlap: int

    @property
    def num_segments(self) -> int:
        return -(-(self.length - self.overlap) // self.hop)

    @property
    def windows(self) -> list[slice]:
        starts = range(0, self.num_segments * self.hop, self.hop)
        return [slice(start, min(start + self.hop + self.overlap, self.length)) for start in starts]

    def overhead(self, max_bytes: int) -> int:
        """Return the most bytes that a file within that limit has besides those of its segments."""
        return len(self.write([])) + self.num_segments * len(write_number(max_bytes))

    def write(self, files: Sequence[bytes]) -> bytes:
        return Bundle(Container.SEGMENTS, self, files).write()

    @classmethod
    def read(cls, file: bytes) -> tuple["Segments", Sequence[bytes]]:
        bundle = Bundle.read(file, Container.SEGMENTS, len(cls._fields))
        segments = cls(*bundle.numbers)
        if not 0 < segments.overlap <= segments.hop < segments.length or segments.num_segments != len(bundle.files):
            raise PacketError("its segments do not make up its length")
        return segments, bundle.files

    def join(self, parts: Iterable[Array]) -> Array:
        """Return the whole sequence, given each segment's in turn."""
        fade = max(1, self.overlap // _FADES_IN_OVERLAP)
        lead = (self.overlap - fade) // 2
        rise = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / fade) ** 2
        whole: Array = None
        for window, part in zip(self.windows, parts, strict=True):
            if whole is None:
                whole = full((*part.shape[:-1], self.length), 0, part)
                whole[..., window] = part
                continue
            start = window.start + lead
            fading = whole[..., start : start + fade]
            fading += cast(from_numpy(rise, part), part.dtype) * (part[..., lead : lead + fade] - fading)
            whole[..., start + fade : window.stop] = part[..., lead + fade :]
        return whole


def segments_for(size: Sequence[int], geometry: Geometry) -> Segments | None:
    """Return segments of about equal length, or ``None`` for an input that is coded whole."""
    if len(size) != 1:
        return None
    [stride] = geometry.strides
    [tiles] = geometry.tiles(size)
    affordable = int(_WORKING_BYTES / (stride * geometry.trials[0].bytes_per_pixel))
    most = min(max(affordable, geometry.tiles_for(_FEWEST_POSITIONS)), geometry.tiles_for(MOST_POSITIONS))
    overlap = max(geometry.tiles_for(_FEWEST_OVERLAPPING), int(_OVERLAP_SHARE * most))
    if tiles <= most + 2 * overlap:
        return None
    count = -(-(tiles - overlap) // most)
    hop = -(-(tiles - overlap) // count)
    return Segments(size[0], hop * stride, overlap * stride)
