"""The passes over the latents of one input: writing them, reading them, and repeating what was written."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch_gibq._arrays import Array, as_numpy, copied, detached, expand

from .latent_codes import LatentCode, Sent, next_payload
from .regions import Rate


class Setting(NamedTuple):
    """What both ends code an input with."""

    side_codes: Sequence[Any]
    """One for each of the model's fixed densities, with the calls of a ``DensityCode``."""
    has_side_latents: bool
    """If not, a latent with a fixed density is a main one, and each channel has a fixed scale."""
    code: LatentCode
    rate: Rate
    keeps_densities: bool = False
    """Whether the fixed densities code their latents even so."""


class Latent(NamedTuple):
    """What a model handed to a pass. A side latent has the number of its density, and a main one has scales."""

    values: Array
    density: int | None
    scales: Array = None
    means: Array = None

    @property
    def prior(self) -> tuple[Array, ...]:
        """The scales and the means, as far as it has them."""
        return tuple(expand(each, self.values.shape) for each in (self.scales, self.means) if each is not None)


class _Pass:
    """What writing and reading have in common, so that both ends compute the same values."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.table_check = 0
        """A checksum of the tables that were chosen so far."""
        self._main_latents = 0

    def side(self, index: int, z: Array | None, size: Sequence[int]) -> Array:
        code = self.setting.side_codes[index]
        if self.setting.has_side_latents or self.setting.keeps_densities:
            return code.decompress([self._side_payload(code, z)], size)
        prior = code.prior(1, size)
        return self._main(z, expand(prior.spread, prior.shape), expand(prior.mean, prior.shape))

    def main(self, y: Array | None, scales: Array, means: Array | None) -> Array:
        return self._main(y, scales, means)

    def _main(self, y: Array | None, scales: Array, means: Array | None) -> Array:
        scales = detached(scales)
        means = None if means is None else detached(means)
        sent = self._code(self._main_latents, y if y is None or means is None else y - means, scales)
        self._main_latents += 1
        for tables in sent.tables:
            self.table_check = zlib.crc32(as_numpy(tables).astype("uint8").tobytes(), self.table_check)
        decoded = self.setting.code.amplified(sent.values, scales, self.setting.rate.level)
        return decoded if means is None else decoded + means

    def _side_payload(self, code: Any, z: Any) -> bytes:
        raise NotImplementedError

    def _code(self, index: int, centred: Any, scales: Array) -> Sent:
        raise NotImplementedError


class Writer(_Pass):
    """Collects the payloads, and what the model got back."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.payloads: list[bytes] = []
        self.answers: list[Array] = []
        self.latents: list[Latent] = []
        self.squared_error = 0.0
        """That of the main latents."""

    def side(self, index: int, z: Array | None, size: Sequence[int]) -> Array:
        return self._answered(z, super().side(index, z, size), is_main=not self.setting.has_side_latents)

    def main(self, y: Array | None, scales: Array, means: Array | None) -> Array:
        return self._answered(y, super().main(y, scales, means), is_main=True)

    def _answered(self, latent: Any, answer: Array, is_main: bool) -> Array:
        self.answers.append(answer)
        if is_main:
            self.squared_error += float(((answer - detached(latent)) ** 2).sum())
        return copied(answer)  # The model may work in place.

    def _main(self, y: Any, scales: Array, means: Array | None) -> Array:
        self.latents.append(Latent(y, None, scales, means))
        return super()._main(y, scales, means)

    def _side_payload(self, code: Any, z: Any) -> bytes:
        self.payloads += code.compress(detached(z))
        return self.payloads[-1]

    def _code(self, index: int, centred: Any, scales: Array) -> Sent:
        sent = self.setting.code.write(index, centred, scales, self.setting.rate)
        self.payloads += sent.payloads
        return sent


class Reader(_Pass):
    """Takes the payloads in the order in which a writer collected them."""

    def __init__(self, setting: Setting, payloads: Iterable[bytes]) -> None:
        super().__init__(setting)
        self._payloads = iter(payloads)

    def _side_payload(self, code: Any, z: Any) -> bytes:
        return next_payload(self._payloads)

    def _code(self, index: int, centred: Any, scales: Array) -> Sent:
        return self.setting.code.read(index, self._payloads, scales, self.setting.rate)


class Replay:
    """Gives the model what a writer gave it, which is what a reader would, without the work."""

    def __init__(self, answers: Iterable[Array]) -> None:
        self._answers = iter(answers)

    def side(self, index: int, z: Array | None, size: Sequence[int]) -> Array:
        return copied(next(self._answers))

    def main(self, y: Array | None, scales: Array, means: Array | None) -> Array:
        return copied(next(self._answers))


class Recorder:
    """Notes the latents and codes none. It answers with the given ones, or else with the model's own."""

    def __init__(self, answers: Sequence[Array] = ()) -> None:
        self.latents: list[Latent] = []
        self._answers = answers

    def side(self, index: int, z: Array | None, size: Sequence[int]) -> Array:
        return self._answer(Latent(z, index))

    def main(self, y: Array | None, scales: Array, means: Array | None) -> Array:
        return self._answer(Latent(y, None, scales, means))

    def _answer(self, latent: Latent) -> Array:
        answer = self._answers[len(self.latents)] if self._answers else latent.values
        self.latents.append(latent._replace(values=answer if latent.values is None else copied(latent.values)))
        return copied(answer)  # The model may work in place.
