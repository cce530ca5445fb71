"""The one owner of a packet's layout and length: ``header``, ``payload`` and ``checksum``, in that order.

A capped packet has its checksum first instead, and zeros at its end count for nothing, so a link may pad it.

The checksum starts from a key that stands for all that both ends must agree on, so a packet from another layer,
or one decoded with another shape, mask or counter, fails like a damaged one.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeVar

import numpy as np

from torch_gibq._arrays import Array, as_numpy, flatten
from torch_gibq.errors import PacketError

from .layout import Positions
from .request import Request

CHECKSUM_BYTES = 4
HEADER_MARK = b"\xfe\xa7"
ANY_LENGTH = 1 << 40
_SHORTEST_USEFUL = 2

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
        bits_per_position: Makes the cap follow the size of each sample. ``cap`` is then that of a usual one.
    """

    checksum: bool = False
    header: Literal["never", "marked", "always"] = "never"
    cap: int | None = None
    checksum_bytes: int = CHECKSUM_BYTES
    bits_per_position: float | None = None

    @property
    def checksum_bits(self) -> int:
        return 8 * self.checksum_bytes * self.checksum

    @property
    def header_takes_room(self) -> bool:
        """Whether :meth:`room` needs to see the headers."""
        return self.cap is not None and self.header != "never"

    @property
    def room_of_code(self) -> int | None:
        """The most bytes of a payload without a header, which a capped code keeps to unless it is told less."""
        return None if self.cap is None else self.cap - self.checksum_bits // 8

    def payload_bits(self, bits: float, header_bits: float = 0) -> float:
        """Return what is left of a budget for the payload, or raise ``ValueError`` if the rest exceeds it.

        ``header_bits`` is a mean. Under a cap it stays in, since each packet has the room that its own header leaves.
        """
        overhead = header_bits + self.checksum_bits
        if bits < overhead:
            parts = "the checksum alone takes" if self.header == "never" else "masks, sizes and checksum alone take"
            raise ValueError(f"{parts} {overhead:.0f} bits a sample, but bits is {bits}.")
        return bits - (overhead if self.cap is None else self.checksum_bits)

    def room(
        self,
        max_bytes: Any,
        samples: int,
        headers: Sequence[bytes] = (),
        share: float = 1,
        positions: Positions | None = None,
    ) -> np.ndarray | None:
        """Return the most bytes of each payload, (1 or samples,), or ``None`` if there is no limit.

        Args:
            max_bytes: The caller's own limit on whole packets, if any.
            share: For trials and training, the share of the cap to use, from :meth:`usable_shares`.
            positions: A cap that follows the size holds only once they are given.
        """
        if self.cap is None:
            if max_bytes is not None:
                raise ValueError("max_bytes needs a variable-rate quantizer with cap=True.")
            return None
        cap = self._cap_at(positions)
        limits = cap if max_bytes is None else read_max_bytes(max_bytes, samples)
        if self.bits_per_position is None and limits.max(initial=0) > self.cap:
            raise ValueError(f"max_bytes is {limits.max()}, but the cap is {self.cap} bytes. Fit with more bits.")
        limits = np.minimum(limits, cap)
        if samples:
            self._check_empty_payloads_fit(limits, headers)
        spare = np.rint((1 - share) * cap).astype(np.int64)
        return np.maximum(limits - self._overheads(headers, b"\1") - spare, 0)

    def limited(self, request: Request, max_bytes: Any) -> Request:
        """Give a layer's request its room, unless there is none or the code knows it."""
        if max_bytes is None and self.bits_per_position is None:
            return request
        positions = None
        if self.bits_per_position is not None:
            positions = Positions(request.shape, None if request.mask is None else request.mask.any(2))
        return request._replace(room=self.room(max_bytes, request.samples, positions=positions))

    def usable_shares(self, shares: Sequence[float]) -> list[float]:
        """Return those shares of the whole length at which packets can be sent. Without one cap that is only 1."""
        has_one_length = self.cap is not None and self.bits_per_position is None
        return [share for share in shares if share == 1 or has_one_length]

    def shares_down_to(self, min_bytes: int | None) -> list[float]:
        """Return shares about an octave apart, from the whole length down to ``min_bytes`` or else to a sixteenth."""
        if self.cap is None and min_bytes is not None:
            raise ValueError("min_bytes needs a bottleneck that was inserted with cap=True.")
        if not self.cap:
            return [1.0]
        if min_bytes is None:
            min_bytes = max(min(self.cap, _SHORTEST_USEFUL), self.cap // 16)
        if isinstance(min_bytes, bool) or not isinstance(min_bytes, Integral) or not 1 <= min_bytes <= self.cap:
            raise ValueError(f"min_bytes must be an integer from 1 to {self.cap}, but is {min_bytes!r}.")
        octaves = math.ceil(math.log2(self.cap / min_bytes))
        return [(min_bytes / self.cap) ** (index / max(1, octaves)) for index in range(octaves + 1)]

    def write(self, payloads: list[bytes], keys: Keys, headers: Sequence[bytes] = ()) -> list[bytes]:
        packets = payloads
        if self.header != "never":
            parts = zip(headers, payloads, strict=True)
            packets = [self._prefix(header, payload) + payload for header, payload in parts]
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

    def _cap_at(self, positions: Positions | None) -> np.ndarray:
        if self.bits_per_position is None:
            return read_max_bytes(self.cap, 1)
        if positions is None:
            return np.array([ANY_LENGTH])
        return np.minimum(positions.real_count() * self.bits_per_position // 8, ANY_LENGTH).astype(np.int64)

    def _sealed(self, body: bytes, key: int) -> bytes:
        if self.cap is None:
            return body + self._check(body, key)
        return self._check(body.rstrip(b"\0"), key) + body

    def _check(self, content: bytes, key: int) -> bytes:
        return zlib.crc32(content, key).to_bytes(CHECKSUM_BYTES, "big")[-self.checksum_bytes :]

    def _prefix(self, header: bytes, payload: bytes) -> bytes:
        """Return what stands before a payload."""
        if self.header != "marked":
            return header if self.header == "always" else b""
        if self.cap is not None:
            return header if payload or any(header) else b""
        return HEADER_MARK + header if any(header) or payload.startswith(HEADER_MARK) else b""

    def _overheads(self, headers: Sequence[bytes], payload: bytes) -> np.ndarray:
        """Return how many bytes each packet has besides such a payload."""
        prefixes = [len(self._prefix(header, payload)) for header in headers or [b""]]
        return np.array(prefixes) + self.checksum_bits // 8

    def _check_empty_payloads_fit(self, limits: np.ndarray, headers: Sequence[bytes]) -> None:
        limits, needed = np.broadcast_arrays(limits, self._overheads(headers, b""))
        index = (limits - needed).argmin()
        if limits[index] < needed[index]:
            parts = " and ".join(["header"] * (self.header != "never") + ["checksum"] * self.checksum)
            raise ValueError(
                f"packet {index} may have {limits[index]} bytes, but needs {needed[index]} for its {parts} alone."
            )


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
    if kinds <= {bytes}:
        return items
    return [None if item is None else bytes(item) for item in items]


def unpadded_lengths(payloads: Sequence[bytes | None]) -> np.ndarray:
    """Return the bytes of each payload as float32, without any zeros that a link added. A lost one has none."""
    return np.array([len((payload or b"").rstrip(b"\0")) for payload in payloads], np.float32)


def fingerprint(arrays: Iterable[Array]) -> int:
    """Return the CRC-32 of the little-endian contents of ``arrays``."""
    key = 0
    for array in map(as_numpy, arrays):
        key = zlib.crc32(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes(), key)
    return key


def packet_keys(layer_key: int, request: Request, features: int, sees_neighbours: bool = False) -> list[int]:
    """Return the key of each packet, from the layer's, the values that are wanted of it and its counter.

    Unwanted values at the end do not count, so the receiver may pad a sequence to another length.
    """
    if sees_neighbours and len(request.shape) > 1:  # A map of another width has others, even if it is as large.
        layer_key = zlib.crc32(int(request.shape[-1]).to_bytes(4, "little"), layer_key)
    mask = np.ones((1, 1, 1), np.bool_) if request.mask is None else as_numpy(request.mask)
    wanted = np.packbits(flatten(np.broadcast_to(mask, (len(mask), request.positions, features))), axis=1)
    keys = np.array([zlib.crc32(row.tobytes().rstrip(b"\0"), layer_key) for row in wanted], np.int64)
    counters = request.counter if isinstance(request.counter, int) else as_numpy(request.counter).ravel()
    return np.broadcast_to(keys ^ (counters & 0xFFFFFFFF), request.samples).tolist()
