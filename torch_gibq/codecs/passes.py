"""The passes over the latents of one input: writing them, reading them, and repeating what was written."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gibq.functional.gradients import smooth_bits

from .coders import LatentCoder, Sent, next_payload
from .density import Density
from .regions import Rate


class Setting(NamedTuple):
    """What both ends code an input with."""

    bottlenecks: Any
    """A coder for each of the model's fixed densities."""
    has_hyperprior: bool
    """Without one, a latent with a fixed density is a main one, and each channel has a fixed scale."""
    coder: LatentCoder
    rate: Rate
    keeps_densities: bool = False
    """Whether the fixed densities code their latents even so."""


class Latent(NamedTuple):
    """One call of the model for a main latent."""

    y: Tensor
    scales: Tensor
    means: Tensor | None
    decoded: Tensor


class _Pass:
    """What writing and reading have in common, so that both ends compute the same values."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.table_check = 0
        """A checksum of the tables that were chosen so far."""
        self._main_latents = 0

    def side(self, index: int, z: Tensor | None, size: Sequence[int]) -> Tensor:
        coder = self.setting.bottlenecks[index]
        if self.setting.has_hyperprior or self.setting.keeps_densities:
            return coder.decompress([self._side_payload(coder, z)], size, **self._options_for(coder))
        scales = coder.scale[None, :, None, None].expand(-1, -1, *size)
        means = coder.median[None, :, None, None].expand(-1, -1, *size)
        return self._main(z, scales, means)

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        return self._main(y, scales, means)

    def _main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        scales = scales.detach()
        means = None if means is None else means.detach()
        sent = self._code(self._main_latents, y if y is None or means is None else y - means, scales)
        self._main_latents += 1
        for tables in sent.tables:
            self.table_check = zlib.crc32(tables.byte().numpy(force=True).tobytes(), self.table_check)
        decoded = self.setting.coder.amplified(sent.values, scales, self.setting.rate.level)
        return decoded if means is None else decoded + means

    def _options_for(self, coder: Any) -> dict[str, bool]:
        """A side latent may also have a quantizer that the model was trained with."""
        return {"has_floor": self.setting.coder.floors_densities} if isinstance(coder, Density) else {}

    def _side_payload(self, coder: Any, z: Any) -> bytes:
        raise NotImplementedError

    def _code(self, index: int, centred: Any, scales: Tensor) -> Sent:
        raise NotImplementedError


class Writer(_Pass):
    """Collects the payloads, and what the model got back."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.payloads: list[bytes] = []
        self.answers: list[Tensor] = []
        self.latents: list[Latent] = []
        self.bits: Tensor | float = 0.0
        """If the latent needs a gradient, a number whose slope is that of the bits."""
        self.squared_error = 0.0
        """That of the main latents."""

    def side(self, index: int, z: Tensor | None, size: Sequence[int]) -> Tensor:
        return self._answered(z, super().side(index, z, size), is_main=not self.setting.has_hyperprior)

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        return self._answered(y, super().main(y, scales, means), is_main=True)

    def _answered(self, latent: Any, answer: Tensor, is_main: bool) -> Tensor:
        self.answers.append(answer)
        if is_main:
            self.squared_error += float((answer - latent.detach()).square().sum())
        return answer.clone()  # The model may work in place.

    def _main(self, y: Any, scales: Tensor, means: Tensor | None) -> Tensor:
        decoded = super()._main(y, scales, means)
        self.latents.append(Latent(y, scales, means, decoded))
        return decoded

    def _side_payload(self, coder: Any, z: Any) -> bytes:
        if z.requires_grad and not self.setting.has_hyperprior:
            steps = z - coder.median[:, None, None]
            self.bits = self.bits + smooth_bits(steps, coder.scale[:, None, None]).sum()
        with torch.no_grad():
            self.payloads += coder.compress(z.detach(), **self._options_for(coder))
        return self.payloads[-1]

    def _code(self, index: int, centred: Any, scales: Tensor) -> Sent:
        sent = self.setting.coder.write(index, centred, scales, self.setting.rate)
        self.payloads += sent.payloads
        self.bits = self.bits + sent.bits
        return sent


class Reader(_Pass):
    """Takes the payloads in the order in which a writer collected them."""

    def __init__(self, setting: Setting, payloads: Iterable[bytes]) -> None:
        super().__init__(setting)
        self._payloads = iter(payloads)

    def _side_payload(self, coder: Any, z: Any) -> bytes:
        return next_payload(self._payloads)

    def _code(self, index: int, centred: Any, scales: Tensor) -> Sent:
        return self.setting.coder.read(index, self._payloads, scales, self.setting.rate)


class Replay:
    """Gives the model what a writer gave it, which is what a reader would, without the work."""

    def __init__(self, answers: Iterable[Tensor]) -> None:
        self._answers = iter(answers)

    def side(self, index: int, z: Tensor | None, size: Sequence[int]) -> Tensor:
        return next(self._answers).clone()

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        return next(self._answers).clone()


class Mirror:
    """Gives each latent back as it is, to learn the model's shapes."""

    def __init__(self, has_hyperprior: bool) -> None:
        self.answers: list[Tensor] = []
        self.main_shapes: list[torch.Size] = []
        self._has_hyperprior = has_hyperprior

    def side(self, index: int, z: Any, size: Sequence[int]) -> Tensor:
        if not self._has_hyperprior:
            self.main_shapes.append(z.shape)
        self.answers.append(z.clone())
        return z

    def main(self, y: Any, scales: Tensor, means: Tensor | None) -> Tensor:
        if y.shape != scales.shape:  # A hyperprior does that on an image of a size that does not suit it.
            raise RuntimeError(f"a latent of {tuple(y.shape)} got scales of {tuple(scales.shape)}")
        self.main_shapes.append(y.shape)
        self.answers.append(y.clone())
        return y
