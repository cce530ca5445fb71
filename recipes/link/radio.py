"""Bytes through a CRC, a 5G channel code, QAM and a channel. All four are Sionna's."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from sionna.phy import channel, config, mapping
from sionna.phy.fec import crc, ldpc, polar
from torch import Tensor

Code = Literal["polar", "ldpc"]
Channel = Literal["gaussian", "rayleigh"]

LONGEST_POLAR_WORD = 1088
_BITS_PER_SYMBOL = (2, 4, 6, 8)
_USUAL_RATE = 0.7
_HIGHEST_RATE = 0.9
_CRC = {"polar": "CRC6", "ldpc": "CRC16"}
"""The polar code has 11 more check bits of its own."""
_CHECK_BITS = {"polar": 17, "ldpc": 16}
_BITS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Radio:
    """A link on which each frame gets ``uses`` complex symbols of mean power one.

    On the Rayleigh channel each symbol fades on its own, and the receiver knows by how much.
    """

    uses: int
    code: Code
    channel: Channel

    def capacity(self, snr: float) -> float:
        """Return the bits of a frame at the capacity of the channel. ``snr`` is in dB."""
        gains = -np.log((np.arange(4096) + 0.5) / 4096) if self.channel == "rayleigh" else np.ones(1)
        return self.uses * float(np.log2(1 + gains * 10 ** (snr / 10)).mean())

    def bits_per_symbol(self, size: int) -> int | None:
        """Return the bits in each symbol of a frame of ``size`` bytes, or ``None`` if no code carries it."""
        usable = [bits for bits in _BITS_PER_SYMBOL if self._blocks(size, bits) is not None]
        return next((bits for bits in usable if self.code_rate(size, bits) <= _USUAL_RATE), (*usable[-1:], None)[0])

    def code_rate(self, size: int, bits_per_symbol: int) -> float:
        return (8 * size + _CHECK_BITS[self.code]) / (bits_per_symbol * self.uses)

    def send(self, packets: Sequence[bytes], size: int, snr: float) -> list[bytes | None]:
        """Pad packets with zeros to frames of ``size`` bytes, and return what arrives. A failed frame is ``None``."""
        width = self.bits_per_symbol(size)
        if width is None:
            raise ValueError(f"no {self.code} code carries {size} bytes in {self.uses} channel uses.")
        add_crc, encode, modulate, demodulate, decode, check_crc = self._blocks(size, width)
        frames = np.frombuffer(b"".join(packet.ljust(size, b"\0") for packet in packets), np.uint8).reshape(-1, size)
        arrived: list[bytes | None] = []
        for bits in torch.from_numpy(np.unpackbits(frames, 1)).float().split(_BITS_AT_ONCE // (width * self.uses) + 1):
            decoded = decode(demodulate(*self.carry(modulate(encode(add_crc(bits))), snr)))
            decoded, is_word = decoded if self.code == "polar" else (decoded, True)
            payloads, is_valid = check_crc(decoded)
            rows = zip(np.packbits(payloads.byte().numpy(), 1), is_valid[:, 0] & is_word, strict=True)
            arrived += [row.tobytes() if is_whole else None for row, is_whole in rows]
        return arrived

    def carry(self, symbols: Tensor, snr: float) -> tuple[Tensor, Tensor]:
        """Return complex symbols as they arrive, with the fading undone, and the variance of the noise on each."""
        noise = torch.tensor(10 ** (-snr / 10))
        if self.channel == "gaussian":
            return channel.AWGN()(symbols, noise), noise.expand(symbols.shape)
        faded = channel.FlatFadingChannel(1, 1, return_channel=True)(symbols.reshape(-1, 1), noise)
        received, gains = (part.reshape(symbols.shape) for part in faded)
        return received / gains, noise / gains.abs().square()

    def _blocks(self, size: int, bits_per_symbol: int) -> Any:
        is_possible = self.code_rate(size, bits_per_symbol) <= _HIGHEST_RATE
        return _chain(self.code, size, bits_per_symbol, self.uses) if is_possible else None


def seed_channel(seed: int) -> None:
    config.device = "cpu"
    config.seed = seed


def frame_sizes(radio: Radio, snr: float, most: int) -> list[int]:
    """Return the frame sizes, about four to the octave, that a code carries and the capacity at ``snr`` allows."""
    top = min(most, radio.capacity(snr) / 8)
    ladder = {round(2 ** (step / 4)) for step in range(4, 1 + math.floor(4 * math.log2(max(top, 1))))}
    return [size for size in sorted(ladder) if size <= top and radio.bits_per_symbol(size)]


@functools.lru_cache(maxsize=256)
def _chain(code: Code, size: int, bits_per_symbol: int, uses: int) -> Any:
    add_crc = crc.CRCEncoder(_CRC[code])
    length = bits_per_symbol * uses
    bits = 8 * size + add_crc.crc_length
    try:
        if code == "polar":
            encode = polar.Polar5GEncoder(bits, length)
            decode = polar.Polar5GDecoder(encode, "SCL", return_crc_status=True)
        else:
            encode = ldpc.LDPC5GEncoder(bits, length, bits_per_symbol)
            decode = ldpc.LDPC5GDecoder(encode)
    except ValueError:  # The standard has no code of that rate or length.
        return None
    modem = mapping.Mapper("qam", bits_per_symbol), mapping.Demapper("app", "qam", bits_per_symbol)
    return add_crc, encode, *modem, decode, crc.CRCDecoder(add_crc)
