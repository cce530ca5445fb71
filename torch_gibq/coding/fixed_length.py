"""Packets of fixed-width indices, most significant bit first, padded with zeros to a whole byte."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from torch_gibq.errors import PacketError


def pack(indices: np.ndarray, sent: np.ndarray, width: int) -> list[bytes]:
    """Pack the entries of ``indices`` (samples, count) where ``sent`` holds, ``width`` bits each."""
    edges, used = _layout(sent, width)
    words = indices[sent].astype(">u2").view(np.uint8).reshape(-1, 2)
    bits = np.zeros(len(used), np.uint8)
    bits[used] = np.unpackbits(words, axis=1)[:, 16 - width :].ravel()
    joined = np.packbits(bits).tobytes()
    return [joined[begin:end] for begin, end in pairwise(edges.tolist())]


def unpack(packets: Sequence[bytes], sent: np.ndarray, width: int) -> np.ndarray:
    """Undo :func:`pack`; entries that were not sent are zero.

    Raises:
        PacketError: If a packet has the wrong length.
    """
    lengths = -(-sent.sum(1) * width // 8)
    for index, (packet, expected) in enumerate(zip(packets, lengths.tolist(), strict=True)):
        if len(packet) != expected:
            raise PacketError(f"packet {index} has {len(packet)} bytes instead of {expected}")
    bits = np.unpackbits(np.frombuffer(b"".join(packets), np.uint8))[_layout(sent, width)[1]]
    indices = np.zeros(sent.shape, np.int64)
    indices[sent] = bits.reshape(int(sent.sum()), width) @ (1 << np.arange(width, dtype=np.int32)[::-1])
    return indices


def _layout(sent: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The byte at which each packet starts, and which bits of the joined packets are not padding."""
    used_bits = sent.sum(1) * width
    padding = -used_bits % 8
    edges = np.concatenate([[0], np.cumsum((used_bits + padding) // 8)])
    runs = np.stack([used_bits, padding], 1).ravel()
    return edges, np.repeat(np.tile([True, False], len(sent)), runs)
