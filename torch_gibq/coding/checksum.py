"""The optional CRC-32 at the end of a packet.

It starts from a key that stands for all that both ends must agree on, so a packet from another layer, or one
decoded with another shape, mask or counter, fails like a damaged one.
"""

import zlib
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from ..errors import PacketError

CHECKSUM_BYTES = 4


def fingerprint(tensors: Iterable[Tensor], key: int = 0) -> int:
    """Continue the CRC-32 ``key`` over the little-endian contents of ``tensors``."""
    for tensor in tensors:
        array = tensor.detach().cpu().numpy()
        key = zlib.crc32(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes(), key)
    return key


def packet_keys(state: Iterable[Tensor], wanted: np.ndarray, counters: Tensor, samples: int) -> list[int]:
    """The key of each packet, from the values ``wanted`` of it, (1 or samples, positions, features).

    Unwanted values at the end do not count, so the receiver may pad a sequence to another length.
    """
    layer_key = fingerprint(state)
    choices = np.packbits(wanted.reshape(len(wanted), wanted.shape[1] * wanted.shape[2]), axis=1)
    keys = np.array([zlib.crc32(row.tobytes().rstrip(b"\0"), layer_key) for row in choices], np.int64)
    return np.broadcast_to(keys ^ (counters.cpu().numpy() & 0xFFFFFFFF), samples).tolist()


def seal(packets: Sequence[bytes], keys: Sequence[int]) -> list[bytes]:
    """Append its checksum to each packet."""
    return [packet + _checksum(packet, key) for packet, key in zip(packets, keys, strict=True)]


def unseal(packets: Sequence[bytes], keys: Sequence[int]) -> list[bytes]:
    """Check and remove the checksums, or raise :class:`PacketError`."""
    payloads = [packet[:-CHECKSUM_BYTES] for packet in packets]
    for index, (packet, payload, key) in enumerate(zip(packets, payloads, keys, strict=True)):
        if packet[-CHECKSUM_BYTES:] != _checksum(payload, key):
            raise PacketError(f"packet {index} ({len(packet)} bytes) fails its checksum")
    return payloads


def _checksum(payload: bytes, key: int) -> bytes:
    return zlib.crc32(payload, key).to_bytes(CHECKSUM_BYTES, "big")
