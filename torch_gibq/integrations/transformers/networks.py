"""EnCodec, DAC and Mimi as an encoder and a decoder. Each model's own ``encode`` and ``decode`` do the work."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from transformers import DacModel, EncodecModel, MimiModel

LOUDNESS_LEVELS_PER_OCTAVE = 256


class Networks(nn.Module):
    """It changes ``model``, which must be a copy."""

    stride: int
    """A waveform's length must be a multiple of it."""
    is_normalized = False
    """Whether the decoder needs the ``loudness`` of the input."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        self.channels: int = getattr(model.config, "audio_channels", 1)
        self.sample_rate: int = model.config.sampling_rate


class Encodec(Networks):
    """The latent is the encoder's own output, which the residual quantizer only approximates. Chunks lie end to end."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        config = model.config
        model.quantizer = _PassingQuantizer(model.quantizer)
        self.is_normalized = config.normalize
        self._hop = math.prod(config.upsampling_ratios)
        self._chunk: int | None = config.chunk_length
        self.stride = self._hop if self._chunk is None else config.chunk_stride

    def encode(self, x: Tensor) -> Tensor:
        chunks, _, padding = self.model.encode(x, return_dict=False)
        latent = torch.cat(list(chunks), -1)
        return latent[..., : latent.shape[-1] - padding]

    def loudness(self, x: Tensor) -> Tensor:
        """Return the logarithm of the scale by which the model divides each chunk, (1, 1, chunks)."""
        mono = x.mean(1)
        starts = [0] if self._chunk is None else range(0, mono.shape[1], self.stride)
        chunks = (mono[:, start:][:, : self._chunk] for start in starts)
        scales = torch.stack([chunk.square().mean().sqrt() + 1e-8 for chunk in chunks])
        return LOUDNESS_LEVELS_PER_OCTAVE * scales.log2()[None, None]

    def decode(self, latent: Tensor, loudness: Tensor | None = None) -> Tensor:
        chunks = [latent] if self._chunk is None else latent.split(-(-self._chunk // self._hop), -1)
        scales: Any = [None] * len(chunks)
        if loudness is not None:
            scales = (loudness.flatten() / LOUDNESS_LEVELS_PER_OCTAVE).exp2()
        [audio] = self.model.decode(chunks, scales, return_dict=False)
        return audio if self._chunk is None else audio[..., : len(chunks) * self.stride]


class Dac(Networks):
    """The latent is the output of all codebooks. They work in a few dimensions each, and the decoder knows no other."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.stride = math.prod(model.config.downsampling_ratios)

    def encode(self, x: Tensor) -> Tensor:
        return self.model.encode(x, return_dict=True).quantized_representation

    def decode(self, latent: Tensor) -> Tensor:
        audio = self.model.decode(latent, return_dict=True).audio_values[:, None]
        return _with_length(audio, latent.shape[-1] * self.stride)


class Mimi(Networks):
    """The latent is the output of all codebooks, which lies in another space than the encoder's."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        model.quantizer = _CodebookQuantizer(model.quantizer)
        self.stride = round(self.sample_rate / model.config.frame_rate)

    def encode(self, x: Tensor) -> Tensor:
        return self.model.encode(x, return_dict=True).audio_codes

    def decode(self, latent: Tensor) -> Tensor:
        return _with_length(self.model.decode(latent, return_dict=True).audio_values, latent.shape[-1] * self.stride)


class _PassingQuantizer(nn.Module):
    """Gives EnCodec its latent where it expects codes, whose first two dimensions it swaps on either way."""

    def __init__(self, own: Any) -> None:
        super().__init__()
        self.own = own

    def encode(self, latent: Tensor, how_many: Any = None) -> Tensor:
        return latent.transpose(0, 1)

    def decode(self, codes: Tensor) -> Tensor:
        return codes.transpose(0, 1)


class _CodebookQuantizer(_PassingQuantizer):
    """Gives Mimi what its codes stand for. It swaps their dimensions only after encoding."""

    def encode(self, latent: Tensor, how_many: Any = None) -> Tensor:
        return self.own.decode(self.own.encode(latent).transpose(0, 1)).transpose(0, 1)

    def decode(self, codes: Tensor) -> Tensor:
        return codes


KINDS: dict[Any, type[Networks]] = {EncodecModel: Encodec, DacModel: Dac, MimiModel: Mimi}


def kind_of(model: Any) -> type[Networks]:
    for theirs, ours in KINDS.items():
        if isinstance(model, theirs):
            return ours
    raise ValueError(
        f"expected an EncodecModel, a DacModel or a MimiModel, but got a {type(model).__name__}. For any other encoder "
        "and decoder, use gibq.fit_latent_codec."
    )


def _with_length(audio: Tensor, length: int) -> Tensor:
    """Odd strides leave a decoder's output a few samples short or long."""
    return pad(audio, (0, max(0, length - audio.shape[-1])), "replicate")[..., :length]
