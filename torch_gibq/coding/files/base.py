"""What the sender and the receiver of files know of a codec, be it a module or an exported folder."""

import abc
import contextlib
import math
from collections.abc import Sequence
from typing import Any

from torch_gibq._arrays import Array, namespace
from torch_gibq._memory import check_memory

from .geometry import Geometry, cropped
from .latent_codes import LatentCode
from .model import Form, LatentModel
from .packet import Coding
from .passes import Setting
from .regions import Rate

_USUAL_MAX_PIXELS = {1: 1 << 28, 2: 1 << 25}
"""A sequence is coded in segments, so it may be longer."""


class FileCodec(LatentModel):
    """A model with its codes."""

    geometry: Geometry
    _max_pixels: int | None = None

    @property
    @abc.abstractmethod
    def form(self) -> Form: ...

    @property
    @abc.abstractmethod
    def codings(self) -> list[Coding]:
        """Those that it writes, from the best."""

    @abc.abstractmethod
    def code(self, coding: Coding) -> LatentCode:
        """Return the code of the main latents, or raise ``PacketError`` if it has no such coding."""

    @abc.abstractmethod
    def side_codes(self, has_floor: bool) -> Sequence[Any]:
        """Return a code for each of the model's fixed densities."""

    @abc.abstractmethod
    def key(self, coding: Coding) -> int:
        """Return what the checksum of a file starts from."""

    @abc.abstractmethod
    def as_input(self, x: Array) -> Array:
        """Return floats as the model takes them."""

    @property
    @abc.abstractmethod
    def kbps(self) -> float | None:
        """The rate that an audio codec was fitted for."""

    def running(self) -> contextlib.AbstractContextManager[None]:
        """Return the context in which the model runs."""
        return contextlib.nullcontext()

    @property
    def max_pixels(self) -> int:
        """Inputs with more positions, and files that claim more, are refused."""
        return _USUAL_MAX_PIXELS[self.form.axes] if self._max_pixels is None else self._max_pixels

    @max_pixels.setter
    def max_pixels(self, count: int) -> None:
        self._max_pixels = count

    @property
    def sample_rate(self) -> int | None:
        """That of the audio which it takes and gives, if it is known."""
        return self.form.sample_rate

    def setting(self, coding: Coding, rate: Rate) -> Setting:
        code = self.code(coding)
        keeps_densities = coding == Coding.ROUNDING and rate.level == 0 and rate.regions is None
        return Setting(self.side_codes(code.floors_densities), self.has_side_latents, code, rate, keeps_densities)

    def padded(self, x: Array) -> Array:
        return self.geometry.padded(self.as_input(x))

    def finished(self, padded: Array, size: Sequence[int]) -> Array:
        """Return the receiver's output, given the decoder's."""
        xp = namespace(padded)
        output = xp.nan_to_num(cropped(padded, size))
        return xp.clip(output, 0, 1, out=output) if self.form.peak is None else output

    def check_size(self, size: Sequence[int]) -> None:
        """Refuse the size of a whole input, if it is out of bounds."""
        padded = math.prod(self.geometry.padded_size(size))
        if not 0 < math.prod(size) <= self.max_pixels or padded > 2 * self.max_pixels:
            raise ValueError(f"{described(size)} is empty or over max_pixels, {self.max_pixels:,}.")

    def check_memory(self, size: Sequence[int]) -> None:
        """Refuse to run the model on so much at once, if that cannot succeed."""
        needed = math.prod(self.geometry.padded_size(size)) * self.geometry.trials[0].bytes_per_pixel
        check_memory(needed, described(size), "Cut it into smaller ones.")


def described(size: Sequence[int]) -> str:
    return f"{'an image' if len(size) == 2 else 'a sequence'} of {' x '.join(map(str, size))}"
