"""Finds the file of each input: its segments, and the coder and the step that suit each of them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_gibq._arrays import Array
from torch_gibq.coding.frame import read_max_bytes
from torch_gibq.coding.grids import PricedGrid
from torch_gibq.coding.rates import step_of
from torch_gibq.coding.request import MaxBytes
from torch_gibq.errors import warn

from .base import FileCodec
from .drafts import Draft, NoRoomError, Source
from .inputs import check_input
from .packet import Coding
from .regions import level_of
from .segments import Segments, segments_for

_FAR_OVER_BUDGET = 1.5


class FileSender:
    """Serves one call of ``compress``."""

    def __init__(self, codec: FileCodec, step: float | None) -> None:
        self.codec = codec
        self.level = None if step is None else level_of(step)
        self._key = functools.cache(codec.key)
        self._key(codec.codings[0])  # A codec that has no key is refused before the work.

    def write(self, inputs: Sequence[Array], max_bytes: MaxBytes, weights: Sequence[Array] = ()) -> list[bytes]:
        """Return the file of each input. ``weights`` has a map or ``None`` for each."""
        limits: list[Any] = [None] * len(inputs)
        if max_bytes is not None:
            limits = np.broadcast_to(read_max_bytes(max_bytes, len(inputs)), len(inputs)).tolist()
        maps = weights or [None] * len(inputs)
        files = list(map(self._file, inputs, limits, maps))
        for x, file, own_map in zip(inputs, files, maps, strict=True):
            if self.level is None and max_bytes is None and own_map is None:
                self._warn_if_over_budget(x.shape[-1], len(file))
        return files

    def source(self, x: Array, weights: Array | None) -> Source:
        self.codec.check_memory(x.shape[2:])
        return Source(self.codec, x)

    def best_draft(self, source: Source, max_bytes: int | None) -> Draft:
        return plain_file(source, self.level, max_bytes)

    def _warn_if_over_budget(self, samples: int, length: int) -> None:
        """Images differ widely in their bytes, but people count on the rate of audio."""
        budget = self.codec.kbps
        if budget is None or self.codec.sample_rate is None:
            return
        kbps = 8 * length / (1000 * math.ceil(samples / self.codec.sample_rate))
        if kbps > _FAR_OVER_BUDGET * budget:
            warn(
                f"A file takes {kbps:.3g} kbit/s, and the codec was fitted for {budget:.3g}. Its sound is unlike "
                "that of the fit. Fit on such sounds too, or pass max_bytes."
            )

    def _file(self, x: Array, max_bytes: int | None, weights: Array | None) -> bytes:
        self.codec.check_size(x.shape[2:])
        check_input(x, self.codec.form)
        segments = segments_for(x.shape[2:], self.codec.geometry)
        if segments is None:
            return self._whole(self.source(x, weights), max_bytes)
        return self._in_segments(x, max_bytes, weights, segments)

    def _whole(self, source: Source, max_bytes: int | None) -> bytes:
        packet = self.best_draft(source, max_bytes).packet
        return packet.write(self._key(packet.coding))

    def _in_segments(self, x: Array, max_bytes: int | None, weights: Array | None, segments: Segments) -> bytes:
        """Under a limit, each segment gets the share that it takes at one step, so that all keep one quality."""

        def source_in(window: slice) -> Source:
            return self.source(x[..., window], None if weights is None else weights[..., window])

        windows = segments.windows
        if max_bytes is None:
            return segments.write([self._whole(source_in(window), None) for window in windows])

        room = max_bytes - segments.overhead(max_bytes)
        needs = [plain_file(source_in(window), self.level, None).length for window in windows]
        floor = min(min(needs), room // len(windows)) // 2  # Headers do not shrink with the rest.
        files = []
        for index, window in enumerate(windows):
            left = len(windows) - index
            share = (needs[index] - floor + 1) / (sum(needs[index:]) - left * (floor - 1))
            try:
                files.append(self._whole(source_in(window), max(0, floor + int(share * (room - left * floor)))))
            except NoRoomError:
                raise NoRoomError(f"max_bytes is {max_bytes}, too few for its {len(windows)} segments.") from None
            room -= len(files[-1])
        return segments.write(files)


def plain_file(source: Source, level: int | None, max_bytes: int | None) -> Draft:
    """Use the codec's best coder, unless the model's own rounding does better on this input."""
    coding, *fallbacks = source.codec.codings
    draft = source.fitting(coding, level, max_bytes)
    if not fallbacks:
        return draft
    if coding != Coding.CONTEXT or not _beats_rounding(draft):
        draft = _tried_against_rounding(draft, level, max_bytes)
    if max_bytes is None or (level is not None and level >= 0) or draft.level == level:
        return draft
    # A decoder may like no step better than its own, so if the limit has room for that, it is tried too.
    own = Draft(source, Coding.ROUNDING, 0)
    return own if own.length <= max_bytes and own.distortion < draft.distortion else draft


def _tried_against_rounding(draft: Draft, level: int | None, max_bytes: int | None) -> Draft:
    source = draft.source
    coding = draft.packet.coding
    try:
        rounded = source.fitting(Coding.ROUNDING, level, max_bytes)
    except NoRoomError:
        return draft
    if max_bytes is None or rounded.level == level:  # It has the step that was asked for, so it sets the length.
        if source.codec.code(coding).only_rounds:
            return draft if draft.level == rounded.level and draft.length < rounded.length else rounded
        try:
            draft = source.fitting(coding, None, rounded.length)
        except NoRoomError:
            return rounded
    return min(rounded, draft, key=lambda each: each.distortion)


def _beats_rounding(draft: Draft) -> bool:
    """Judge by the latent's error and the length, which spares a usual input any run of the decoder."""
    rounded = Draft(draft.source, Coding.ROUNDING, draft.level)
    more_error = (draft.writer.squared_error - rounded.writer.squared_error) / step_of(draft.level) ** 2
    return 8 * (rounded.length - draft.length) >= max(0, more_error / PricedGrid.error_per_bit)
