"""The file of a latent that a search has moved, with the slopes of its bits and of its distortion."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gibq.coding.files.drafts import Draft
from torch_gibq.coding.files.geometry import cropped
from torch_gibq.coding.files.latent_codes import Sent
from torch_gibq.coding.files.packet import Coding
from torch_gibq.coding.files.passes import Setting, Writer
from torch_gibq.coding.files.regions import Rate
from torch_gibq.errors import warn
from torch_gibq.functional.gradients import bits_with_slope, smooth_bits

from .distortions import with_gradients
from .probing import channels_last_if_possible


class SlopedDraft(Draft):
    """The source is a ``JudgedSource``, and ``latent`` takes the place of its encoder's output."""

    source: Any
    writer: "_SlopedWriter"

    def __init__(self, source: Any, coding: Coding, level: int, latent: Tensor) -> None:
        with with_gradients():
            self.latent = latent.detach().clone().requires_grad_()
        super().__init__(source, coding, level)

    @functools.cached_property
    def distortion(self) -> float:
        return self._run.loss.item()

    @property
    def rebuilt(self) -> Tensor:
        """What the decoder was given."""
        return self._run.latent.detach()

    @functools.cached_property
    def distortion_slope(self) -> Tensor:
        slope = _slope(self._run.loss, self._run.latent)
        self._run = self._run._replace(loss=self._run.loss.detach())  # The graph holds the decoder's activations.
        return slope

    @functools.cached_property
    def bits_slope(self) -> Tensor:
        return _slope(self.writer.bits, self.latent)

    def _written(self, coding: Coding, rate: Rate) -> tuple[Writer, Any]:
        codec = self.source.codec
        writer = _SlopedWriter(codec.setting(coding, rate))
        with codec.running(), with_gradients():
            return writer, codec.write_latents(writer, self.source.padded, self.latent)

    @functools.cached_property
    def _run(self) -> "_Run":
        """One run of the decoder gives both the receiver's output and the way back to the latent."""
        tap = _DecoderTap(self.source.codec.transforms.decoder)
        decoded = self.decoded(tap)
        with with_gradients():
            decoded = decoded.clone()
            if tap.output is not None:
                # The values are the receiver's. The gradient is the decoder's, as if nothing had been clamped.
                unclamped = cropped(tap.output, self.source.size)
                decoded = decoded + (unclamped - unclamped.detach())
            loss = self.source.measure(decoded)
        if not loss.requires_grad and self.source.codec.distortion.needs_gradient:
            warn("There is no gradient from the distortion back to the latent, so effort gains nothing.")
        return _Run(self.latent if tap.latent is None else tap.latent, loss)


class _SlopedWriter(Writer):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.bits: Tensor | float = 0.0
        """A number whose slope is that of the bits."""

    def _side_payload(self, code: Any, z: Tensor) -> bytes:
        if z.requires_grad and not self.setting.has_side_latents:
            prior = code.prior(1, z.shape[2:])
            self.bits = self.bits + smooth_bits(z - prior.mean, prior.spread).sum()
        with torch.no_grad():
            return super()._side_payload(code, z)

    def _code(self, index: int, centred: Tensor, scales: Tensor) -> Sent:
        sent = super()._code(index, centred, scales)
        if centred.requires_grad:
            self.bits = self.bits + sum(bits_with_slope(coder, coded).sum() for coder, coded in sent.passes)
        return sent


class _Run(NamedTuple):
    latent: Tensor
    loss: Tensor


class _DecoderTap:
    """Takes the place of a decoder for one run, and keeps its graph, which the model would not."""

    def __init__(self, decoder: Any) -> None:
        self._decoder = decoder
        self.latent: Tensor | None = None
        self.output: Tensor | None = None

    def __call__(self, latent: Tensor, *side: Tensor) -> Tensor:
        with with_gradients():
            self.latent = latent.detach().clone().requires_grad_()
            copies = [each.clone() for each in side]  # A graph cannot hold a tensor from inference mode.
            output = channels_last_if_possible(lambda each: self._decoder(each, *copies), self.latent)
        self.output = output
        return output.detach().clone()


def _slope(loss: Any, latent: Tensor) -> Tensor:
    """It is zero where no gradient leads back, as from a detector that found nothing."""
    if not (isinstance(loss, Tensor) and loss.requires_grad):
        return torch.zeros_like(latent)
    with with_gradients():
        [slope] = torch.autograd.grad(loss, latent, materialize_grads=True)
    return slope.nan_to_num(0, 0, 0)
