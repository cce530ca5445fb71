"""One input at the sender, and the files that it could be written as."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gibq.coding.rates import LevelSearch
from torch_gibq.fitting.warnings import warn

from .base import CodecBase
from .distortions import Measure, with_gradients
from .geometry import cropped
from .packet import Coding, FilePacket
from .passes import Replay, Writer
from .probing import channels_last_if_possible
from .regions import Rate, regions_for


class NoRoomError(ValueError):
    """Even the coarsest step gives too long a file."""


class Source:
    """One input, ready to be written in any way.

    Args:
        x: A batch of one.
        weights: How much the error counts at each of its positions.
    """

    def __init__(self, codec: CodecBase, x: Tensor, weights: Tensor | None = None) -> None:
        self.codec = codec
        self.size = tuple(x.shape[2:])
        self.padded = codec.padded(x)
        encoder, decoder = codec.transforms
        with codec.running():
            self.latent = None if encoder is None else encoder(self.padded)
        self._weights = None if weights is None else weights.to(self.padded)
        self.regions: np.ndarray | None = None
        if weights is not None:
            self.regions = regions_for(weights, codec.geometry)
        elif self.latent is not None and decoder is not None:
            self.regions = codec.distortion.regions(decoder, self.latent, self.size, codec.geometry.at(self.size).grid)

    @functools.cached_property
    def measure(self) -> Measure:
        with with_gradients():
            original = cropped(self.padded, self.size).clone()
            measure = self.codec.distortion.against(original)
            if self._weights is None:
                return measure
            factors = (self._weights / self._weights.max()).sqrt()
        return lambda decoded: measure(original.lerp(decoded, factors))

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
    """The file of a source in one coding and at one level. Given a ``latent`` for the encoder's, it has slopes too."""

    def __init__(self, source: Source, coding: Coding, level: int, latent: Tensor | None = None) -> None:
        codec = source.codec
        self.source = source
        rate = Rate(level, source.regions)
        writer = Writer(codec.setting(coding, rate))
        if latent is None:
            self.latent: Any = source.latent
            with codec.running():
                self._layout = codec.write_latents(writer, source.padded, source.latent)
        else:
            with codec.running(), with_gradients():
                self.latent = latent.detach().clone().requires_grad_()
                self._layout = codec.write_latents(writer, source.padded, self.latent)
        self.writer = writer
        self.packet = FilePacket(coding, source.size, rate, writer.table_check, writer.payloads)
        self.length = len(self.packet.write(key=0))
        self._has_slopes = latent is not None

    @property
    def level(self) -> int:
        return self.packet.rate.level

    def decoded(self, decoder: Any = None) -> Tensor:
        """Return what the receiver gets."""
        codec = self.source.codec
        with codec.running():
            padded = codec.read_latents(Replay(self.writer.answers), self._layout, decoder)
        return codec.finished(padded, self.source.size)

    @functools.cached_property
    def distortion(self) -> float:
        if self._has_slopes:
            return self._run.loss.item()
        with torch.no_grad():
            return float(self.source.measure(self.decoded()))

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


class _Run(NamedTuple):
    latent: Tensor
    loss: Tensor


class _DecoderTap:
    """Takes the place of a decoder for one run, and keeps its graph, which the model would not."""

    def __init__(self, decoder: Any) -> None:
        self._decoder = decoder
        self.latent: Tensor | None = None
        self.output: Tensor | None = None

    def __call__(self, latent: Tensor) -> Tensor:
        with with_gradients():
            self.latent = latent.detach().clone().requires_grad_()
            output = channels_last_if_possible(self._decoder, self.latent)
        self.output = output
        return output.detach().clone()


def _slope(loss: Any, latent: Tensor) -> Tensor:
    """It is zero where no gradient leads back, as from a detector that found nothing."""
    if not (isinstance(loss, Tensor) and loss.requires_grad):
        return torch.zeros_like(latent)
    with with_gradients():
        [slope] = torch.autograd.grad(loss, latent, materialize_grads=True)
    return slope.nan_to_num(0, 0, 0)
