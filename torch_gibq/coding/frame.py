"""The one owner of a packet's layout and length: ``header``, ``payload`` and ``checksum``, in that order.

A capped packet has its checksum first instead, and zeros at its end count for nothing, so a link may pad it.

The checksum starts from a key that stands for all that both ends must agree on, so a packet from another layer,
or one decoded with another shape, mask or counter, fails like a damaged one.
"""

import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from torch_gibq.errors import PacketError

CHECKSUM_BYTES = 4
HEADER_MARK = b"\xfe\xa7"

HeaderT = TypeVar("HeaderT")
Keys = Callable[[], Sequence[int]]
"""Gives the checksum key of each packet. It is called only if there is a checksum."""


@dataclass(frozen=True)
class Frame:
    """Turns payloads into packets and back.

    Attributes:
        checksum: Whether a packet carries a CRC-32.
        header: ``"marked"`` serves where most packets need no header. One of only zeros is then left out, and
            any other follows ``HEADER_MARK``. A payload that happens to start like the mark keeps its header.
            A cap has no room for that, so there each packet has a header unless it would be all zeros.
        cap: The most bytes of a whole packet, if there is a limit.
        checksum_bytes: How many of the CRC's lowest bytes are sent.
    """

    checksum: bool = False
    header: Literal["never", "marked", "always"] = "never"
    cap: int | None = None
    checksum_bytes: int = CHECKSUM_BYTES

    @property
    def checksum_bits(self) -> int:
        return 8 * self.checksum_bytes * self.checksum

    def overhead(self, header: bytes, payload: bytes) -> int:
        """Return how many bytes a packet has besides its payload."""
        return len(self._opening(header, payload)) + self.checksum_bits // 8

    def payload_bits(self, bits: float, header_bits: float = 0) -> float:
        """Return what is left of a budget for the payload, or raise ``ValueError`` if the rest exceeds it."""
        overhead = header_bits + self.checksum_bits
        if bits < overhead:
            parts = "the checksum alone takes" if self.header == "never" else "masks, sizes and checksum alone take"
            raise ValueError(f"{parts} {overhead:.0f} bits a sample, but bits is {bits}.")
        return bits - overhead

    def room(self, max_bytes: Any, samples: int, headers: Sequence[bytes] = ()) -> np.ndarray:
        """Return the most bytes of each payload, (1 or samples,), for packets of at most ``max_bytes``."""
        if self.cap is None:
            raise ValueError("max_bytes needs a variable-rate quantizer with cap=True.")
        limits = read_max_bytes(self.cap if max_bytes is None else max_bytes, samples)
        if limits.size and limits.max() > self.cap:
            raise ValueError(f"max_bytes is {limits.max()}, but the cap is {self.cap} bytes. Fit with more bits.")
        needed, usual = (
            np.array([self.overhead(header, payload) for header in headers or [b""]]) for payload in (b"", b"\1")
        )
        if samples and (room := limits - needed).min() < 0:
            limit, least = (int(np.broadcast_to(part, room.shape)[room.argmin()]) for part in (limits, needed))
            parts = "checksum" if self.header == "never" else "header and checksum" if self.checksum else "header"
            raise ValueError(f"packet {room.argmin()} may have {limit} bytes, but needs {least} for its {parts} alone.")
        return np.maximum(limits - usual, 0)

    def write(self, payloads: list[bytes], keys: Keys, headers: Sequence[bytes] = ()) -> list[bytes]:
        packets = payloads
        if self.header != "never":
            packets = [self._opening(*parts) + parts[1] for parts in zip(headers, payloads, strict=True)]
        if not self.checksum:
            return packets
        return [self._sealed(packet, key) for packet, key in zip(packets, keys(), strict=True)]

    def read(self, packets: list[bytes | None], keys: Keys) -> list[bytes | None]:
        """Return the packets without their checksums, or raise :class:`PacketError`. Lost ones stay ``None``."""
        if not self.checksum:
            return packets
        bodies = list(map(self.body, packets))
        for index, (packet, body, key) in enumerate(zip(packets, bodies, keys(), strict=True)):
            if packet is not None and body is not None and packet != self._sealed(body, key):
                raise PacketError(f"packet {index} ({len(packet)} bytes) fails its checksum")
        return bodies

    def body(self, packet: bytes | None) -> bytes | None:
        """Return a packet without its checksum, unchecked."""
        if packet is None or not self.checksum:
            return packet
        return packet[: -self.checksum_bytes] if self.cap is None else packet[self.checksum_bytes :]

    def split(self, body: bytes, parse: Callable[[bytes], tuple[HeaderT, bytes]]) -> tuple[HeaderT | None, bytes]:
        """Return the header of a result of :meth:`read`, if it has one, and its payload.

        ``parse`` reads a header from the start of some bytes, and returns it with the rest.
        """
        if self.header == "always" or (self.header == "marked" and self.cap is not None and any(body)):
            return parse(body)
        if self.header == "marked" and body.startswith(HEADER_MARK):
            return parse(body[len(HEADER_MARK) :])
        return None, body

    def _sealed(self, body: bytes, key: int) -> bytes:
        check = zlib.crc32(body if self.cap is None else body.rstrip(b"\0"), key).to_bytes(CHECKSUM_BYTES, "big")
        return body + check[-self.checksum_bytes :] if self.cap is None else check[-self.checksum_bytes :] + body

    def _opening(self, header: bytes, payload: bytes) -> bytes:
        if self.header == "marked" and self.cap is not None:
            return header if payload or any(header) else b""
        if self.header == "marked":
            return HEADER_MARK + header if any(header) or payload.startswith(HEADER_MARK) else b""
        return header if self.header == "always" else b""


def read_max_bytes(max_bytes: Any, samples: int) -> np.ndarray:
    """Return one limit, or one for each sample, as int64."""
    try:
        limits = np.asarray(max_bytes.tolist() if hasattr(max_bytes, "tolist") else max_bytes).reshape(-1)
        is_sound = limits.dtype.kind in "iuf" and bool(((limits >= 0) & (limits < 2**62) & (limits % 1 == 0)).all())
    except ValueError:
        is_sound = False
    if not is_sound or len(limits) not in (1, samples):
        raise ValueError(f"max_bytes must be one whole number from 0 up, or {samples}, but is {max_bytes!r:.60}.")
    return limits.astype(np.int64)


def as_packets(packets: Any) -> list[bytes | None]:
    """Return a list of ``bytes``, with ``None`` for a lost packet, or raise a ``ValueError`` that says what it got."""
    is_list = isinstance(packets, Iterable) and not isinstance(packets, bytes | bytearray | memoryview | str)
    items: list[Any] = list(packets) if is_list else [0]
    kinds = set(map(type, items)) - {type(None)}
    if not all(issubclass(kind, bytes | bytearray | memoryview) for kind in kinds):
        raise ValueError(
            f"expected a list of bytes, one to a sample, but got {packets!r:.60}. Wrap a single packet in a list."
        )
    return items if kinds <= {bytes} else [None if item is None else bytes(item) for item in items]


def fingerprint(arrays: Iterable[np.ndarray]) -> int:
    """Return the CRC-32 of the little-endian contents of ``arrays``."""
    key = 0
    for array in arrays:
        key = zlib.crc32(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes(), key)
    return key


def packet_keys(layer_key: int, wanted: np.ndarray, counters: np.ndarray, samples: int) -> list[int]:
    """Return the key of each packet, from the values ``wanted`` of it, (1 or samples, positions, features).

    Unwanted values at the end do not count, so the receiver may pad a sequence to another length.
    """
    choices = np.packbits(wanted.reshape(len(wanted), wanted.shape[1] * wanted.shape[2]), axis=1)
    keys = np.array([zlib.crc32(row.tobytes().rstrip(b"\0"), layer_key) for row in choices], np.int64)
    return np.broadcast_to(keys ^ (counters & 0xFFFFFFFF), samples).tolist()
