"""Finds the file of one input: the coder and the step that suit it, and with effort the best latent at that step."""

import functools
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gibq.coding.rates import LevelSearch
from torch_gibq.fitting.warnings import warn

from .distortions import Measure, with_gradients
from .geometry import cropped
from .packet import Coding, FilePacket
from .passes import Replay, Writer
from .probing import channels_last_if_possible
from .regions import Rate, regions_for
from .search import search

Codec = Any
"""A ``LatentCodec``, which imports this module."""


class NoRoomError(ValueError):
    """Even the coarsest step gives too long a file."""


class Source:
    """One input, ready to be written in any way.

    Args:
        x: A batch of one.
        weights: How much the error counts at each of its positions.
    """

    def __init__(self, codec: Codec, x: Tensor, weights: Tensor | None = None) -> None:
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
        elif self.latent is not None:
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

    def decoded(self, decoder: Any = None) -> Tensor:
        """Return what the receiver gets."""
        codec = self.source.codec
        with codec.running():
            return codec.finished(
                codec.read_latents(Replay(self.writer.answers), self._layout, decoder), self.source.size
            )

    @functools.cached_property
    def distortion(self) -> float:
        """One run of the decoder gives both the receiver's output and the way back to the latent."""
        if not self._has_slopes:
            with torch.no_grad():
                return float(self.source.measure(self.decoded()))
        tap = _DecoderTap(self.source.codec.transforms.decoder)
        decoded = self.decoded(tap)
        with with_gradients():
            decoded = decoded.clone()
            if tap.output is not None:
                # The values are the receiver's. The gradient is the decoder's, as if nothing had been clamped.
                unclamped = cropped(tap.output, self.source.size)
                decoded = decoded + (unclamped - unclamped.detach())
            self._loss: Any = self.source.measure(decoded)
        if not self._loss.requires_grad and self.source.codec.distortion.needs_gradient:
            warn("There is no gradient from the distortion back to the latent, so effort gains nothing.")
        self._rebuilt = self.latent if tap.latent is None else tap.latent
        return self._loss.item()

    @property
    def rebuilt(self) -> Tensor:
        """What the decoder was given."""
        return self._rebuilt.detach()

    @functools.cached_property
    def distortion_slope(self) -> Tensor:
        self.distortion  # noqa: B018 (this runs the decoder)
        loss, self._loss = self._loss, None
        return _slope(loss, self._rebuilt)

    @functools.cached_property
    def bits_slope(self) -> Tensor:
        return _slope(self.writer.bits, self.latent)


def best_file(source: Source, level: int | None, max_bytes: int | None, effort: int) -> FilePacket:
    draft = plain_file(source, level, max_bytes)
    limit = draft.length if max_bytes is None or level == draft.packet.rate.level else max_bytes
    return improved(draft, limit, effort).packet


def improved(draft: Draft, limit: int, effort: int) -> Draft:
    [best] = deque(islice(improvements(draft, limit), effort + 1), maxlen=1)
    return best


def improvements(draft: Draft, limit: int) -> Iterator[Draft]:
    """Yield the best draft within a length for an effort of 0, 1, 2 and so on."""
    yield draft
    coding, _, rate, *_ = draft.packet
    coder = draft.source.codec.coder(coding)
    attempt = functools.partial(Draft, draft.source, coding, rate.level)
    step = coder.step * rate.steps_for(draft.latent)
    # A trellis answers any nudge with another path, which is noise enough.
    yield from search(attempt(draft.latent), attempt, step, limit, adds_noise=coder.only_rounds)


def plain_file(source: Source, level: int | None, max_bytes: int | None) -> Draft:
    """Use the codec's best coder, unless the model's own rounding does better on this input."""
    coding, *fallbacks = source.codec.codings
    if not fallbacks:
        return source.fitting(coding, level, max_bytes)
    if coding == Coding.CONTEXT:
        draft = source.fitting(coding, level, max_bytes)
        rounded = Draft(source, Coding.ROUNDING, draft.packet.rate.level)
        if draft.length <= rounded.length:
            return draft
    rounded = source.fitting(Coding.ROUNDING, level, max_bytes)
    if source.codec.coder(coding).only_rounds:
        return rounded
    try:
        draft = source.fitting(coding, None, rounded.length)
    except NoRoomError:
        return rounded
    return draft if draft.distortion < rounded.distortion else rounded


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
