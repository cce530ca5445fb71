"""Finds the file of one input: the coder and the step that suit it, and with effort the best latent at that step."""

import functools
from collections import deque
from collections.abc import Iterator
from itertools import islice

from torch_gibq.coding.grids import PricedGrid
from torch_gibq.coding.rates import step_of

from .drafts import Draft, NoRoomError, Source
from .packet import Coding, FilePacket
from .search import search


def best_file(source: Source, level: int | None, max_bytes: int | None, effort: int) -> FilePacket:
    draft = plain_file(source, level, max_bytes)
    limit = draft.length if max_bytes is None or draft.level == level else max_bytes
    [best] = deque(islice(improvements(draft, limit), effort + 1), maxlen=1)
    return best.packet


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
        if source.codec.coder(coding).only_rounds:
            return draft if draft.level == rounded.level and draft.length < rounded.length else rounded
        try:
            draft = source.fitting(coding, None, rounded.length)
        except NoRoomError:
            return rounded
    return min(rounded, draft, key=lambda each: each.distortion)


def improvements(draft: Draft, limit: int) -> Iterator[Draft]:
    """Yield the best draft within a length for an effort of 0, 1, 2 and so on."""
    yield draft
    coding, _, rate, *_ = draft.packet
    coder = draft.source.codec.coder(coding)
    attempt = functools.partial(Draft, draft.source, coding, rate.level)
    step = coder.step * rate.steps_for(draft.latent)
    # A trellis answers any nudge with another path, which is noise enough.
    yield from search(attempt(draft.latent), attempt, step, limit, adds_noise=coder.only_rounds)


def _beats_rounding(draft: Draft) -> bool:
    """Judge by the latent's error and the length, which spares a usual input any run of the decoder."""
    rounded = Draft(draft.source, Coding.ROUNDING, draft.level)
    more_error = (draft.writer.squared_error - rounded.writer.squared_error) / step_of(draft.level) ** 2
    return 8 * (rounded.length - draft.length) >= max(0, more_error / PricedGrid.error_per_bit)
