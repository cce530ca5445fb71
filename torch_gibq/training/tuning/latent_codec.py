"""Fine-tunes the networks of a codec that writes files."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._tensors import as_tensor
from torch_gibq.codecs.calibration import MOST_INPUTS, sample_crops
from torch_gibq.codecs.codec import LatentCodec
from torch_gibq.codecs.sender import JudgedSource
from torch_gibq.coding.files.drafts import Draft
from torch_gibq.coding.files.geometry import cropped
from torch_gibq.coding.files.inputs import each_input
from torch_gibq.coding.files.packet import Coding
from torch_gibq.running.batches import Batches
from torch_gibq.running.call import Call
from torch_gibq.running.reaching import Inputs, packet_bits
from torch_gibq.running.samples import Pool, Samples, representative

from .subject import Options, Step, Subject

_POSITIONS = 1024
"""Bits are counted for so many positions of the latent, whatever the size of a crop."""
_PIXELS_IN_A_STEP = 1 << 16
_MOST_CROPS_IN_A_STEP = 16


class TunedLatentCodec(Subject):
    """It trains on crops, and is judged by the distortion of their real files at ``step=1``.

    ``train="bottleneck"`` means the encoder, which learns to suit the quantizer and a decoder that stays.
    """

    def __init__(self, codec: LatentCodec, options: Options) -> None:
        if options.targets == "labels" or options.task is not None or options.min_bytes is not None:
            raise ValueError("a LatentCodec takes no labels, task or min_bytes. Its set_distortion says what counts.")
        self._codec = codec
        self._form = codec.form
        self._trains_encoder = options.train != "decoder"
        encoder, decoder = codec.transforms
        if encoder is None or decoder is None:
            raise ValueError("tuning needs an encoder and a decoder that run alone, which the model lacks.")
        if self._trains_encoder and (codec.bottlenecks or codec.codings != [Coding.CONTEXT]):
            raise ValueError("this model sends more than one latent, so its encoder must stay. Pass train='decoder'.")
        self._encoder = encoder
        self._decoder = decoder
        quantizer = codec.coder(Coding.CONTEXT).quantizers[0] if self._trains_encoder else None  # type: ignore[index]
        super().__init__(codec, quantizer, dict.fromkeys(self._weights(options.train), options.model_lr), [1.0])

    @property
    def budget(self) -> float | None:
        return (self.quantizer.bits_per_position * _POSITIONS or None) if self._trains_encoder else None

    def samples(self, data: Batches) -> Samples:
        codec = self._codec
        data = representative(data, MOST_INPUTS)
        pool = Pool()
        pixels = 1
        for x in each_input(data, self._form.axes, self._form.peak is None, as_tensor):
            for crop in sample_crops([x], codec.geometry):
                pool.offer(Call((crop,), {}))
                pixels = max(pixels, crop[0, 0].numel())
        batch_size = min(math.ceil(_PIXELS_IN_A_STEP / pixels), _MOST_CROPS_IN_A_STEP)
        return dataclasses.replace(pool.samples(), batch_size=batch_size)

    def loss(self, call: Call, share: float) -> Tensor:
        return torch.tensor([self._draft(x).distortion for x in call.args[0].split(1)], device="cpu").mean()

    def step(self, call: Call, share: float) -> Step:
        crops = self._codec.as_input(call.args[0]).split(1)
        if self._trains_encoder:
            result = self.quantizer.quantize(self._latents(crops))
            outputs = list(map(self._decoder, result.values.movedim(-1, 1).split(1)))
            bits = result.bits * _POSITIONS / result.values[0, ..., 0].numel()
        else:
            outputs = list(map(self._decoded, crops))
            bits = torch.zeros(len(crops))
        distortion = self._codec.distortion
        losses = [distortion.against(x)(cropped(output, x.shape[2:])) for x, output in zip(crops, outputs, strict=True)]
        return Step(torch.stack(losses).mean(), bits, losses[0].new_zeros(()))

    def _lengths(self, inputs: list[Inputs]) -> Tensor:
        positions = torch.tensor([z[0, ..., 0].numel() for z, _, _ in inputs for _ in z], device="cpu")
        return packet_bits(self.quantizer, inputs) * _POSITIONS / positions

    @torch.no_grad()
    def _quantizer_inputs(self, samples: Samples) -> Iterable[Inputs]:
        return [(self._latents(call.args[0].split(1)), None, None) for call in samples]

    def _latents(self, crops: Iterable[Tensor]) -> Tensor:
        return torch.cat([self._encoder(self._codec.padded(x)) for x in crops]).movedim(1, -1)

    def _draft(self, x: Tensor) -> Draft:
        return Draft(JudgedSource(self._codec, x), self._codec.codings[0], 0)

    def _decoded(self, x: Tensor) -> Tensor:
        """Return the decoder's padded output for the file of ``x``, with its graph."""
        outputs = []

        def decoder(*latents: Any) -> Tensor:
            with torch.enable_grad():
                outputs.append(self._decoder(*latents))
            return outputs[-1].detach().clone()

        self._draft(x).decoded(decoder)
        return outputs[-1]

    def _weights(self, train: str) -> list[nn.Parameter]:
        """One module may hold both networks, so a pass shows which weights each uses."""
        codec = self._codec
        x = codec.like.new_zeros(1, self._form.channels, *codec.geometry.strides)
        of_encoder = _used_by(codec.model, lambda: self._encoder(codec.padded(x)))
        of_decoder = _used_by(codec.model, lambda: self._decoded(x))
        chosen = {"bottleneck": of_encoder - of_decoder, "decoder": of_decoder - of_encoder}
        weights = chosen.get(train, of_encoder | of_decoder)
        if not weights:
            raise ValueError(f"train={train!r} finds no weights of its own in the codec's networks.")
        return [weight for weight in codec.model.parameters() if weight in weights]


def _used_by(model: nn.Module, run: Callable[[], Tensor]) -> set[nn.Parameter]:
    frozen = [weight for weight in model.parameters() if weight.is_floating_point() and not weight.requires_grad]
    try:
        for weight in frozen:
            weight.requires_grad_()
        with torch.enable_grad():
            output = run()
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        if not output.requires_grad:
            return set()
        gradients = torch.autograd.grad(output, weights, torch.ones_like(output), allow_unused=True)
    finally:
        for weight in frozen:
            weight.requires_grad_(False)
    return {weight for weight, gradient in zip(weights, gradients, strict=True) if gradient is not None}
