"""The packets of a split model, as a receiver reads them."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch_gibq.errors import PacketError

from .call_header import CallHeader, Header
from .frame import Frame, Keys


class Group(NamedTuple):
    """Packets whose inputs had the same sizes."""

    places: list[int]
    headers: list[Header]
    payloads: list[bytes | None]


@dataclass(frozen=True)
class CallPackets:
    header: CallHeader
    checksum: bool
    cap: int | None
    mask: str | None
    """The input that says which positions are real."""
    real_flag: bool
    bits_per_position: float | None = None

    @property
    def frame(self) -> Frame:
        frame = self.header.frame(self.checksum, self.cap)
        return frame if self.bits_per_position is None else replace(frame, bits_per_position=self.bits_per_position)

    def read(self, packets: list[bytes | None], keys: Keys, max_growth: float) -> list[Group]:
        """Check and open the packets. A lost one is taken to be of the size that most of the others have."""
        frame = self.frame
        usual = self.header.usual(self.mask, self.real_flag)
        opened = list[tuple[Header | None, bytes | None]]()
        for index, body in enumerate(frame.read(packets, keys)):
            if body is None:
                opened.append((None, None))
                continue
            try:
                header, payload = frame.split(body, lambda rest: self.header.parse(rest, max_growth))
            except PacketError as error:
                raise PacketError(f"Receiver: packet {index} is damaged or foreign: {error}.") from None
            opened.append((header or usual, payload))
        if None in packets:
            sizes = Counter(tuple(known.shapes.items()) for known, _ in opened if known).most_common(1)
            usual = self.header.usual(self.mask, self.real_flag, dict(sizes[0][0]) if sizes else None)
        groups = dict[object, Group]()
        for index, (known, rest) in enumerate(opened):
            group = groups.setdefault(tuple((known or usual).shapes.items()), Group([], [], []))
            group.places.append(index)
            group.headers.append(known or usual)
            group.payloads.append(rest)
        return list(groups.values())
