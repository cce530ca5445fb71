"""One input at the sender, and the files that it could be written as."""

import functools
from typing import Any

import numpy as np

from torch_gibq._arrays import Array
from torch_gibq.coding.rates import LevelSearch

from .base import FileCodec
from .geometry import cropped
from .packet import Coding, FilePacket
from .passes import Replay, Writer
from .regions import Rate


class NoRoomError(ValueError):
    """Even the coarsest step gives too long a file."""


class Source:
    """A batch of one input, ready to be written in any way."""

    def __init__(self, codec: FileCodec, x: Array) -> None:
        self.codec = codec
        self.size = tuple(x.shape[2:])
        self.padded = codec.padded(x)
        encoder = codec.transforms.encoder
        with codec.running():
            self.latent: Any = None if encoder is None else encoder(self.padded)
        self.regions: np.ndarray | None = None

    def distortion_of(self, decoded: Array) -> float:
        return float(((decoded - cropped(self.padded, self.size)) ** 2).mean())

    def fitting(self, coding: Coding, level: int | None, max_bytes: int | None) -> "Draft":
        """Return the file at a level, or the best within a length, or with both the first unless it is too long."""
        if max_bytes is None:
            return Draft(self, coding, level or 0)
        levels = LevelSearch(max_bytes, level)
        while not levels.is_done:
            draft = Draft(self, coding, levels.level)
            levels.tell(draft.length, draft)
        if levels.best is None:
            raise NoRoomError(
                f"max_bytes is {max_bytes}, but its header and side information alone need {draft.length}."
            )
        return levels.best


class Draft:
    """The file of a source in one coding and at one level."""

    def __init__(self, source: Source, coding: Coding, level: int) -> None:
        self.source = source
        rate = Rate(level, source.regions)
        self.writer, self._layout = self._written(coding, rate)
        self.packet = FilePacket(coding, source.size, rate, self.writer.table_check, self.writer.payloads)
        self.length = len(self.packet.write(key=0))

    @property
    def level(self) -> int:
        return self.packet.rate.level

    @functools.cached_property
    def distortion(self) -> float:
        return self.source.distortion_of(self.decoded())

    def decoded(self, decoder: Any = None) -> Array:
        """Return what the receiver gets."""
        codec = self.source.codec
        with codec.running():
            padded = codec.read_latents(Replay(self.writer.answers), self._layout, decoder)
        return codec.finished(padded, self.source.size)

    def _written(self, coding: Coding, rate: Rate) -> tuple[Writer, Any]:
        """Return the writer that the model has handed its latents to, and their layout."""
        source = self.source
        writer = Writer(source.codec.setting(coding, rate))
        with source.codec.running():
            return writer, source.codec.write_latents(writer, source.padded, source.latent)
