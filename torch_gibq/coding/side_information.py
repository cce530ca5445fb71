"""Lossless codes for the few numbers that a receiver needs besides the features: sizes, masks, conditions."""

import math
from collections.abc import Iterator

import numpy as np

from torch_gibq.errors import PacketError

_LONGEST_VARINT = 10
_ONES = np.array([byte.bit_count() for byte in range(256)], np.uint8)


def write_number(number: int) -> bytes:
    """A non-negative integer in LEB128: seven bits to a byte, lowest first, the top bit set while more follow."""
    groups = [(number >> shift) & 127 for shift in range(0, max(1, number.bit_length()), 7)]
    return bytes([group | 128 for group in groups[:-1]] + groups[-1:])


def write_flags(flags: np.ndarray) -> bytes:
    """Booleans as the lengths of their runs, which alternate and start with true."""
    padded = np.concatenate([[True], flags.ravel()])
    runs = np.diff(np.flatnonzero(padded[1:] != padded[:-1]), prepend=0, append=flags.size)
    return b"".join(map(write_number, runs.tolist())) if flags.size else b""


def write_values(values: np.ndarray, dtype: str) -> bytes:
    """Floats as little-endian float32, or float64 if they are; integers as numbers, the sign in the lowest bit."""
    if "float" in dtype:
        return values.astype(_float_format(dtype)).tobytes()
    return b"".join(write_number(2 * abs(value) - (value < 0)) for value in values.astype(np.int64).ravel().tolist())


def write_counting(values: np.ndarray) -> bytes:
    """Integers that mostly count up from zero, as runs of equal steps: the length, and then the step less one."""
    steps = np.diff(values.astype(np.int64).ravel(), prepend=-1) - 1
    starts = np.flatnonzero(np.diff(steps, prepend=steps[:1] + 1))
    lengths = np.diff(starts, append=len(steps)).tolist()
    return b"".join(write_number(n) + write_values(steps[at], "int64") for at, n in zip(starts, lengths, strict=True))


def write_unary(numbers: np.ndarray) -> bytes:
    """Small numbers, each as that many zero bits and a one, most significant bit first."""
    ends = np.cumsum(numbers + 1)
    bits = np.zeros(ends[-1] if len(ends) else 0, np.bool_)
    bits[ends - 1] = True
    return np.packbits(bits).tobytes()


class Reader:
    """Reads the codes above from the start of a packet, raising :class:`PacketError` where it ends too soon."""

    def __init__(self, packet: bytes) -> None:
        self._packet = packet
        self._cursor = 0

    @property
    def is_done(self) -> bool:
        return self._cursor == len(self._packet)

    def rest(self) -> bytes:
        return self._packet[self._cursor :]

    def take(self, count: int) -> bytes:
        if self._cursor + count > len(self._packet):
            raise PacketError("its header is cut short")
        self._cursor += count
        return self._packet[self._cursor - count : self._cursor]

    def number(self) -> int:
        number = 0
        for place in range(_LONGEST_VARINT):
            byte = self.take(1)[0]
            number |= (byte & 127) << 7 * place
            if byte < 128 and number < 1 << 64:
                return number
        raise PacketError("its header holds a number of more than 64 bits")

    def unary(self, count: int, limit: int) -> np.ndarray:
        """Read ``count`` numbers that are all under ``limit``."""
        data = np.frombuffer(self._packet, np.uint8)[self._cursor :][: -(-count * limit // 8)]
        length = np.searchsorted(_ONES[data].cumsum(), count) + 1 if count else 0
        ends = np.flatnonzero(np.unpackbits(data[:length]))
        numbers = np.diff(ends, prepend=-1) - 1
        if len(numbers) != count or (count and numbers.max() >= limit):
            raise PacketError("its side information is damaged or cut short")
        self._cursor += int(length)
        return numbers

    def flags(self, shape: tuple[int, ...]) -> np.ndarray:
        runs = list(self._runs(math.prod(shape)))
        return np.repeat(np.arange(len(runs)) % 2 == 0, runs).reshape(shape)

    def values(self, shape: tuple[int, ...], dtype: str) -> np.ndarray:
        """Return float64 or int64."""
        if "float" in dtype:
            stored = _float_format(dtype)
            with np.errstate(invalid="ignore"):
                floats = np.frombuffer(self.take(stored.itemsize * math.prod(shape)), stored).astype(np.float64)
            return floats.reshape(shape)
        numbers = [self.number() for _ in range(math.prod(shape))]
        return np.array([(number >> 1) ^ -(number & 1) for number in numbers], np.int64).reshape(shape)

    def counting(self, shape: tuple[int, ...]) -> np.ndarray:
        steps = [np.full(length, self.values((), "int64")) for length in self._runs(math.prod(shape))]
        return (np.concatenate(steps) + 1).cumsum().reshape(shape) - 1

    def _runs(self, missing: int) -> Iterator[int]:
        while missing > 0:
            length = self.number()
            if length > missing:
                raise PacketError("its header holds a run that is longer than its input")
            missing -= length
            yield length


def _float_format(dtype: str) -> np.dtype:
    return np.dtype("<f8" if dtype == "float64" else "<f4")
