"""A sender that minds a distortion: it gives regions their own steps, and with effort searches for a better latent."""

import functools
import math
from collections import deque
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from torch_gibq._memory import check_memory
from torch_gibq.coding.files.base import described
from torch_gibq.coding.files.drafts import Draft, Source
from torch_gibq.coding.files.geometry import cropped
from torch_gibq.coding.files.sender import FileSender

from .base import CodecBase
from .distortions import Measure, with_gradients
from .search import search
from .slopes import SlopedDraft
from .weights import regions_for


class JudgedSource(Source):
    """Its files are judged by the codec's distortion. ``weights`` say how much that counts at each position."""

    codec: CodecBase

    def __init__(self, codec: CodecBase, x: Tensor, weights: Tensor | None = None) -> None:
        super().__init__(codec, x)
        self._weights = None if weights is None else weights.to(self.padded)
        decoder = codec.transforms.decoder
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
            factors = (self._weights / self._weights.max().clamp(min=1e-30)).sqrt()
        return lambda decoded: measure(original.lerp(decoded, factors))

    @torch.no_grad()
    def distortion_of(self, decoded: Tensor) -> float:
        return float(self.measure(decoded))


class SearchingSender(FileSender):
    codec: CodecBase

    def __init__(self, codec: CodecBase, step: float | None, effort: int) -> None:
        super().__init__(codec, step)
        self._effort = effort

    def source(self, x: Tensor, weights: Tensor | None) -> Source:
        size = x.shape[2:]
        self.codec.check_memory(size)
        if self._effort:
            geometry = self.codec.geometry
            needed = math.prod(geometry.padded_size(size)) * geometry.trials[0].graph_bytes_per_pixel
            check_memory(needed, f"a search on {described(size)}", "Cut it up, or pass effort=0.")
        return JudgedSource(self.codec, x, weights)

    def best_draft(self, source: Source, max_bytes: int | None) -> Draft:
        draft = super().best_draft(source, max_bytes)
        limit = draft.length if max_bytes is None or draft.level == self.level else max_bytes
        [best] = deque(islice(improvements(draft, limit), self._effort + 1), maxlen=1)
        return best


def improvements(draft: Draft, limit: int) -> Iterator[Draft]:
    """Yield the best draft within a length for an effort of 0, 1, 2 and so on."""
    yield draft
    source = draft.source
    coding, _, rate, *_ = draft.packet
    code = source.codec.code(coding)
    attempt = functools.partial(SlopedDraft, source, coding, rate.level)
    step = code.step * rate.steps_for(source.latent)
    # A trellis answers any nudge with another path, which is noise enough.
    yield from search(attempt(source.latent), attempt, step, limit, adds_noise=code.only_rounds)
