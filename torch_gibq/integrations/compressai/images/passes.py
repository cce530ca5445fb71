"""The passes over the latents of one image: writing them, reading them, and repeating them on another copy."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_gibq.errors import PacketError
from torch_gibq.functional.conditional_code import Coded
from torch_gibq.layers.conditional import ConditionalQuantizer

from .predictor import Predictor

AMPLIFIED_VARIANCES = (0.02, 0.15, 1.0)
"""Each weight of an amplification acts on the elements whose predicted variance is about one of these, or less."""
_NO_PREDICTION = Predictor(0)


class Setting(NamedTuple):
    """What both ends code an image with."""

    bottlenecks: Any
    """A coder for the latent of each entropy bottleneck."""
    predictors: Iterable[Any]
    """One for each main latent."""
    has_hyperprior: bool
    """Without one, a bottleneck's latent is the main one, and each channel has a fixed scale."""
    quantizer: ConditionalQuantizer
    step: float
    amplification: Sequence[float] = (0.0, 0.0, 0.0)
    """A decoder that was trained on noise shrinks narrow values. Centroids are shrunk already, so this undoes it."""
    factors: Tensor | None = None
    """The factor on the step in each region of the image, (rows, columns)."""

    def step_for(self, latent: Tensor) -> Tensor | float:
        if self.factors is None:
            return self.step
        return self.step * interpolate(self.factors.to(latent.device)[None, None], latent.shape[2:])


class Latent(NamedTuple):
    """One call of the model for a main latent."""

    y: Tensor
    scales: Tensor
    means: Tensor | None
    decoded: Tensor


class _Pass:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.table_check, self._predictors = setting, 0, iter(setting.predictors)

    def side(self, index: int, z: Tensor | None, size: Sequence[int]) -> Tensor:
        coder = self.setting.bottlenecks[index]
        if self.setting.has_hyperprior:
            return coder.decompress([self._side_string(coder, z)], size)
        scales, means = (each[None, :, None, None].expand(-1, -1, *size) for each in (coder.scale, coder.median))
        return self.main(z, scales, means)

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        quantizer, step = self.setting.quantizer, self.setting.step_for(scales)
        predictor, decoded = next(self._predictors, _NO_PREDICTION), scales.new_zeros(scales.shape)
        centred = y if y is None or means is None else y - means
        is_predicted = predictor.is_in_use and self._predicts(predictor, centred, scales, step)
        for group in predictor.groups if is_predicted else [slice(None)]:
            own_scales, guess = predictor(decoded, scales, group)
            coded = self._main_code(None if centred is None else centred[:, group], own_scales, guess, step)
            self.table_check = zlib.crc32(coded.known.tables.byte().numpy(force=True).tobytes(), self.table_check)
            decoded[:, group] = quantizer.from_steps(quantizer.code.values(coded), own_scales, guess, step)
        variance, terms = scales.square(), zip(self.setting.amplification, AMPLIFIED_VARIANCES, strict=True)
        decoded *= sum((weight * knee / (variance + knee) for weight, knee in terms), 1.0)
        return decoded if means is None else decoded.add_(means)

    def _predicts(self, predictor: Predictor, y: Any, scales: Tensor, step: Tensor | float) -> bool:
        """The sender decides for each latent, and tells by whether a payload is empty."""
        raise NotImplementedError

    def _side_string(self, coder: Any, z: Tensor | None) -> bytes:
        raise NotImplementedError

    def _main_code(self, y: Any, scales: Tensor, means: Tensor | None, step: Tensor | float) -> Coded:
        raise NotImplementedError


class Writer(_Pass):
    """Collects a payload for each latent, or for each group of its channels."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.payloads: list[bytes] = []

    def _predicts(self, predictor: Predictor, y: Any, scales: Tensor, step: Tensor | float) -> bool:
        self.payloads.append(b"\1" * predictor.pays(y, scales, step))
        return bool(self.payloads[-1])

    def _side_string(self, coder: Any, z: Tensor | None) -> bytes:
        self.payloads += coder.compress(z)
        return self.payloads[-1]

    def _main_code(self, y: Any, scales: Tensor, means: Tensor | None, step: Tensor | float) -> Coded:
        quantizer = self.setting.quantizer
        payloads, coded = quantizer.code.encode(*quantizer.in_steps(y, scales, means, step))
        self.payloads += payloads
        return coded


class Recorder(Writer):
    """A writer that also keeps the main latents."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.latents: list[Latent] = []
        self.side_payloads: list[bytes] = []
        self.residuals: list[tuple[Tensor, Tensor]] = []
        """What was coded of each group of channels, and its scales, for a step of one."""

    def main(self, y: Any, scales: Tensor, means: Tensor | None) -> Tensor:
        self.latents.append(Latent(y, scales, means, super().main(y, scales, means)))
        return self.latents[-1].decoded.clone()

    def _side_string(self, coder: Any, z: Tensor | None) -> bytes:
        self.side_payloads.append(super()._side_string(coder, z))
        return self.side_payloads[-1]

    def _main_code(self, y: Any, scales: Tensor, means: Tensor | None, step: Tensor | float) -> Coded:
        self.residuals.append(((y if means is None else y - means) / step, scales / step))
        return super()._main_code(y, scales, means, step)


class Reader(_Pass):
    def __init__(self, setting: Setting, payloads: Iterable[bytes]) -> None:
        super().__init__(setting)
        self._payloads = iter(payloads)

    def _predicts(self, predictor: Predictor, y: Any, scales: Tensor, step: Tensor | float) -> bool:
        return bool(self._side_string(None, None))

    def _side_string(self, coder: Any, z: Tensor | None) -> bytes:
        if (payload := next(self._payloads, None)) is None:
            raise PacketError("the model asks for more latents than it holds")
        return payload

    def _main_code(self, y: Any, scales: Tensor, means: Tensor | None, step: Tensor | float) -> Coded:
        quantizer = self.setting.quantizer
        spread = quantizer.in_steps(scales, scales, None, step)[1]
        return quantizer.code.decode([self._side_string(None, None)], spread)


class Replay(Reader):
    """Gives a receiver the sender's symbols outright, and notes how far its scales are from the sender's."""

    def __init__(self, setting: Setting, recorded: Recorder) -> None:
        super().__init__(setting, recorded.side_payloads)
        self._latents, self.largest_error = iter(recorded.latents), 0.0

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        sent = next(self._latents)
        error = (scales / sent.scales.to(scales)).log().abs().nan_to_num(0, 0, 0)
        self.largest_error = max(self.largest_error, float(torch.max(error)))
        decoded = sent.decoded.to(scales)
        return decoded if means is None or sent.means is None else decoded - sent.means.to(scales) + means
