"""Ways to use a radio link: packets at a rate that follows the channel, and uncoded analog values."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .radio import Radio, frame_sizes

_TRIAL_FRAMES = 200


class Codec(NamedTuple):
    """A sender and a receiver, each over all the samples of a part of the data, ``"trial"`` or ``"test"``."""

    send: Callable[[str, int], Sequence[bytes]]
    """Gives packets of at most so many bytes."""
    error: Callable[[str, Sequence[bytes | None]], float]


class Projection(NamedTuple):
    """The features that the quantizer gets, in which squared error is what the task loses."""

    trial: Tensor
    test: Tensor
    error: Callable[[Tensor], float]
    """Gives the error on the test data from estimates of their features."""


class Point(NamedTuple):
    scheme: str
    snr: float
    error: float
    max_bytes: int | None = None
    bits_per_symbol: int | None = None
    code_rate: float | None = None
    lost: float | None = None


class Digital:
    """Sends a codec's packets in the frames that serve its trial data best at each signal-to-noise ratio."""

    def __init__(self, codec: Codec, radio: Radio, most_bytes: int) -> None:
        self.codec = codec
        self.radio = radio
        self.most_bytes = most_bytes
        self._packets = functools.cache(codec.send)
        self._trial_error = functools.cache(self._error_without_noise)

    def best_size(self, snr: float) -> int | None:
        """Go down from the capacity until frames no longer fail, and take the least expected error."""
        expected = {}
        for size in reversed(frame_sizes(self.radio, snr, self.most_bytes)):
            if (lost := failure_rate(self.radio, size, snr)) < 1:
                expected[size] = lost * self._trial_error(None) + (1 - lost) * self._trial_error(size)
            if not lost:
                break
        return min(expected, key=expected.__getitem__, default=None)

    def measure(self, name: str, snr: float, size: int | None) -> Point:
        if size is None:
            return Point(name, snr, self.codec.error("test", [None] * len(self._packets("test", 0))), lost=1.0)
        arrived = self.radio.send(self._packets("test", size), size, snr)
        width = self.radio.bits_per_symbol(size) or 0
        lost = arrived.count(None) / len(arrived)
        return Point(name, snr, self.codec.error("test", arrived), size, width, self.radio.code_rate(size, width), lost)

    def _error_without_noise(self, size: int | None) -> float:
        packets = self._packets("trial", size or 0)
        return self.codec.error("trial", packets if size else [None] * len(packets))


@functools.cache
def failure_rate(radio: Radio, size: int, snr: float) -> float:
    """A few frames come first, since most sizes under the capacity still lose them all."""
    frames = [bytes(row) for row in torch.randint(256, (_TRIAL_FRAMES, size)).tolist()]
    if not any(radio.send(frames[: _TRIAL_FRAMES // 20], size, snr)):
        return 1.0
    return radio.send(frames, size, snr).count(None) / _TRIAL_FRAMES


def analog_estimate(projection: Projection, radio: Radio, snr: float) -> Tensor:
    """Send the strongest features as the symbols' real and imaginary parts, with the best linear code.

    The power of each is what gives the least squared error on a Gaussian channel. Spare symbols repeat them.
    """
    mean = projection.trial.mean(0)
    deviation = projection.trial.std(0)
    order = deviation.argsort(descending=True)[: min(2 * radio.uses, max(1, int(deviation.count_nonzero())))]
    noise = 10 ** (-snr / 10) / 2
    ranked = deviation[order].clamp(min=1e-30)
    level = (radio.uses + noise * torch.arange(1, len(order) + 1)) / ranked.cumsum(0)
    count = int((level * ranked > noise).sum())
    chosen = order[:count]
    repeats = 2 * radio.uses // count
    amplitude = ((level[count - 1] * ranked[:count] - noise) / repeats).sqrt()

    values = ((projection.test - mean)[:, chosen] / ranked[:count] * amplitude).repeat(1, repeats)
    symbols = torch.view_as_complex(pad(values, (0, 2 * radio.uses - values.shape[1])).unflatten(1, (-1, 2)))
    received, variance = radio.carry(symbols, snr)
    parts = torch.view_as_real(received).flatten(1), (2 / variance).repeat_interleave(2, 1)
    seen, trust = (part[:, : count * repeats].unflatten(1, (repeats, count)) for part in parts)
    standard = amplitude * (seen * trust).sum(1) / (1 + amplitude.square() * trust.sum(1))
    return mean.repeat(len(values), 1).index_add(1, chosen, standard * ranked[:count])
