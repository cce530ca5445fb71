"""The passes over the latents of one image: writing them, reading them, and repeating them on another copy."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_gibq.coding.grid_coder import Coded
from torch_gibq.errors import PacketError
from torch_gibq.layers.conditional import ConditionalQuantizer

from .predictor import Predictor

AMPLIFIED_VARIANCES = (0.02, 0.15, 1.0)
"""Each weight of an amplification acts on the elements whose predicted variance is about one of these, or less."""
NO_AMPLIFICATION = (0.0, 0.0, 0.0)
_NO_PREDICTION = Predictor(0)


class Setting(NamedTuple):
    """What both ends code an image with."""

    bottlenecks: Any
    """A coder for each of the model's fixed densities."""
    predictors: Iterable[Any]
    """One for each main latent."""
    has_hyperprior: bool
    """Without one, a latent with a fixed density is a main one, and each channel has a fixed scale."""
    quantizer: ConditionalQuantizer
    step: float
    amplification: Sequence[float] = NO_AMPLIFICATION
    """A decoder that was trained on noise shrinks narrow values. Centroids are shrunk already, so this undoes it."""
    factors: Tensor | None = None
    """The factor on the step in each region of the image, (rows, columns)."""

    def step_for(self, latent: Tensor) -> Tensor | float:
        if self.factors is None:
            return self.step
        return self.step * interpolate(self.factors.to(latent.device)[None, None], latent.shape[2:])

    def gain_for(self, scales: Tensor) -> Tensor | float:
        """Return the factor by which the amplification multiplies each decoded value."""
        variance = scales.square()
        gain: Tensor | float = 1.0
        for weight, knee in zip(self.amplification, AMPLIFIED_VARIANCES, strict=True):
            gain = gain + weight * knee / (variance + knee)
        return gain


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
        self._predictors = iter(setting.predictors)

    def side(self, index: int, z: Tensor | None, size: Sequence[int]) -> Tensor:
        coder = self.setting.bottlenecks[index]
        if self.setting.has_hyperprior:
            return coder.decompress([self._side_string(coder, z)], size)
        scales = coder.scale[None, :, None, None].expand(-1, -1, *size)
        means = coder.median[None, :, None, None].expand(-1, -1, *size)
        return self.main(z, scales, means)

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        quantizer = self.setting.quantizer
        step = self.setting.step_for(scales)
        predictor = next(self._predictors, _NO_PREDICTION)
        centred = y if y is None or means is None else y - means
        groups = [slice(None)]
        if predictor.is_in_use and self._predicts(predictor, centred, scales, step):
            groups = predictor.groups

        decoded = scales.new_zeros(scales.shape)
        for group in groups:
            values = None if centred is None else centred[:, group]
            group_scales, prediction = predictor(decoded, scales, group)
            coded = self._main_code(values, group_scales, prediction, step)
            tables = coded.prior.tables.byte().numpy(force=True)
            self.table_check = zlib.crc32(tables.tobytes(), self.table_check)
            decoded[:, group] = quantizer.code.values([coded])
        decoded *= self.setting.gain_for(scales)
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
        pays = predictor.pays(y, scales, step)
        self.payloads.append(b"\1" if pays else b"")
        return pays

    def _side_string(self, coder: Any, z: Tensor | None) -> bytes:
        self.payloads += coder.compress(z)
        return self.payloads[-1]

    def _main_code(self, y: Any, scales: Tensor, means: Tensor | None, step: Tensor | float) -> Coded:
        quantizer = self.setting.quantizer
        code = quantizer.code
        passes = code.search(y, quantizer.prediction(y, scales, means, step=step))
        code.check(passes)
        self.payloads += code.write(passes)
        return passes[0]


class Recorder(Writer):
    """A writer that also keeps the main latents."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.latents: list[Latent] = []
        self.side_payloads: list[bytes] = []
        self.residuals: list[tuple[Tensor, Tensor]] = []
        """What was coded of each group of channels, and its scales, for a step of one."""

    def main(self, y: Any, scales: Tensor, means: Tensor | None) -> Tensor:
        decoded = super().main(y, scales, means)
        self.latents.append(Latent(y, scales, means, decoded))
        return decoded.clone()

    def _side_string(self, coder: Any, z: Tensor | None) -> bytes:
        payload = super()._side_string(coder, z)
        self.side_payloads.append(payload)
        return payload

    def _main_code(self, y: Any, scales: Tensor, means: Tensor | None, step: Tensor | float) -> Coded:
        residual = y if means is None else y - means
        self.residuals.append((residual / step, scales / step))
        return super()._main_code(y, scales, means, step)


class Reader(_Pass):
    """Takes the payloads in the order in which a writer collected them."""

    def __init__(self, setting: Setting, payloads: Iterable[bytes]) -> None:
        super().__init__(setting)
        self._payloads = iter(payloads)

    def _predicts(self, predictor: Predictor, y: Any, scales: Tensor, step: Tensor | float) -> bool:
        return bool(self._next_payload())

    def _side_string(self, coder: Any, z: Tensor | None) -> bytes:
        return self._next_payload()

    def _main_code(self, y: Any, scales: Tensor, means: Tensor | None, step: Tensor | float) -> Coded:
        quantizer = self.setting.quantizer
        prediction = quantizer.prediction(scales, scales, means, step=step)
        return quantizer.code.read([self._next_payload()], prediction)[0]

    def _next_payload(self) -> bytes:
        payload = next(self._payloads, None)
        if payload is None:
            raise PacketError("the model asks for more latents than it holds")
        return payload


class Replay(Reader):
    """Gives a receiver the sender's symbols outright, and notes how far its scales are from the sender's."""

    def __init__(self, setting: Setting, recorded: Recorder) -> None:
        super().__init__(setting, recorded.side_payloads)
        self.largest_error = 0.0
        self._latents = iter(recorded.latents)

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        sent = next(self._latents)
        error = (scales / sent.scales.to(scales)).log().abs().nan_to_num(0, 0, 0)
        self.largest_error = max(self.largest_error, float(torch.max(error)))
        decoded = sent.decoded.to(scales)
        if means is None or sent.means is None:
            return decoded
        return decoded - sent.means.to(scales) + means
