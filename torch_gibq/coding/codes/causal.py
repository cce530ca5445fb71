"""The code for sequences whose frames are sent as they come."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_gibq._arrays import Array, as_numpy, cast, expand, from_numpy, full, map_tensors, namespace
from torch_gibq.coding.context.history import History
from torch_gibq.coding.context.tables import tables_for_context
from torch_gibq.coding.grid_coder import Coded
from torch_gibq.coding.levels import GAIN_TABLE
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.range_coder import SKIPPED, ContextMachine
from torch_gibq.coding.rates import LEVELS_PER_OCTAVE, exact_steps
from torch_gibq.coding.request import Request

from .channels import ChannelCode, Choice, levels_in, with_levels, zero_unless

_WIDENINGS = np.arange(-16, 25)
"""By so many half octaves may a frame's tables be wider than usual."""
_LEVELS_PER_GAIN = LEVELS_PER_OCTAVE // 2
_GAIN_REACH = 64


@dataclass(frozen=True)
class CausalCode(ChannelCode):
    """Codes what is left of each frame after a prediction from the rebuilt frames before it.

    ::

        frame --(-)--> residual -> grid -> symbols -> rebuilt residual --(+)--> rebuilt frame
                 ^                                                        ^          |
                 +------------------------- prediction -------------------+-- History

    No table depends on an earlier frame, so a lost packet cannot derail a later one. Each frame opens with a *gain*
    instead, the half octaves by which its residual is wider than usual. A masked frame is rebuilt as its prediction.
    The channels are sorted from the weakest, and the grid starts again at each frame.
    """

    weights: Array
    """Those of a :class:`History`."""

    @property
    def num_symbols(self) -> int:
        """Two more tell of the frame's tables and of its step."""
        return len(self.mean) + 2

    @functools.cached_property
    def on_arrays(self) -> "CausalCode":
        """The same code in numpy, whose small operations are several times quicker."""
        return map_tensors(self, as_numpy)

    def write(self, passes: Sequence[Coded]) -> list[bytes]:
        [coded] = passes
        choice = coded.prior.choice
        encoder = self._open_encoder(choice)
        encoder.write(choice.frames, *self._gain_arguments(choice.request))
        self.coder.write(encoder, coded)
        return encoder.finish()

    def read(self, payloads: Sequence[bytes], request: Request) -> list[Coded]:
        decoder, choice = self._open_decoder(payloads, request)
        gains, _ = decoder.read(*self._gain_arguments(request))
        coded = self.coder.read(decoder, self._prior(choice._replace(frames=gains)))
        decoder.finish()
        return [coded]

    def write_frames(self, passes: Sequence[Coded]) -> list[bytes]:
        """Return the payloads that a stream would send, for the frames of all samples."""
        [coded] = passes
        request, levels, _, gains = coded.prior.choice
        count = request.samples * request.positions
        real = real_frames(request)
        alone = Request(count, 1, None if real is None else from_numpy(real.reshape(count, 1, 1), self.mean))
        choice = Choice(alone, levels.repeat(request.positions), frames=gains.reshape(count, 1))
        return self.write([Coded(self._prior(choice), coded.symbols.reshape(count, 1, -1), None)])

    def values(self, passes: Sequence[Coded]) -> Array:
        return self.to_features(from_numpy(self.rebuilt(passes)[0], self.mean))

    def rebuilt(self, passes: Sequence[Coded]) -> tuple[np.ndarray, np.ndarray]:
        """Return the receiver's channels, and the ``past`` for a request that goes on from them."""
        [coded] = passes
        request = coded.prior.choice.request
        frames = self._residuals(coded).reshape(request.samples, request.positions, len(self.mean))
        history = self._history(request)
        for time in range(request.positions):
            frames[:, time] += history.predict()
            history.reveal(frames[:, time])
        return frames, history.past

    def symbols(self, passes: Sequence[Coded]) -> Array:
        [coded] = passes
        choice = coded.prior.choice
        gains = from_numpy(choice.frames[..., None], coded.symbols)
        return with_levels(namespace(gains).concatenate([coded.symbols, gains], 2), choice.levels)

    def dequantize(self, symbols: Array, request: Request) -> Array:
        floats = cast(symbols, "float32")
        prior = self._prior(Choice(request, levels_in(symbols), frames=as_numpy(floats[..., -2])))
        return self.values([self.coder.from_symbols(floats[..., :-2], prior)])

    def search_frames(self, residuals: Array, choice: Choice) -> Coded:
        """Choose the gains and the symbols of frames whose predictions are known."""
        gains = self._best_gains(as_numpy(residuals), choice)
        prior = self._prior(choice._replace(frames=gains))
        coded = self.coder.search(residuals, prior)
        return zero_unless(choice.is_sent, coded._replace(symbols=prior.zero_if_unused(coded.symbols)))

    def _search_at(self, values: Array, choice: Choice) -> list[Coded]:
        channels = self.to_channels(values, choice.request)
        predictions = self.on_arrays._predictions(as_numpy(channels), choice)
        return [self.search_frames(channels - from_numpy(predictions, channels), choice)]

    def _predictions(self, channels: np.ndarray, choice: Choice) -> np.ndarray:
        """Each rests on what the receiver makes of the frames before it, so those are coded here one by one."""
        request = choice.request
        real = real_frames(request)
        history = self._history(request)
        predictions = np.empty_like(channels)
        predictions[:, :1] = history.predict()[:, None]
        for time in range(request.positions - 1):
            now = slice(time, time + 1)
            alone = request._replace(positions=1, mask=None if real is None else real[:, now, None])
            coded = self.search_frames(channels[:, now] - predictions[:, now], choice._replace(request=alone))
            history.reveal(predictions[:, time] + self._residuals(coded)[:, 0])
            predictions[:, time + 1] = history.predict()
        return predictions

    def _residuals(self, coded: Coded) -> np.ndarray:
        return as_numpy(coded.prior.zero_if_unused(self.coder.values(coded))).astype(np.float64)

    def _history(self, request: Request) -> History:
        return History(self.on_arrays.weights, self._unit, (request.samples, len(self.mean)), request.past)

    def _prior(self, choice: Choice) -> Prior:
        request, levels, _, gains = choice
        shape = (request.samples, request.positions, len(self.mean))
        widening = gains.astype(np.float64) - _whole_gains(levels)
        octaves = self._usual_octaves + from_numpy(widening[..., None] / 2, self.mean)
        step = from_numpy(self.step * exact_steps(self.level + levels)[:, None, None], self.mean)
        spread = namespace(octaves).exp2(cast(octaves, "float32").clip(-30, 30))
        real = real_frames(request)
        used = None if real is None else expand(from_numpy(real[..., None], self.mean), shape)
        return Prior(
            shape, full((1,), 0, self.mean), step, spread, tables_for_context(octaves, None), used, choice=choice
        )

    def _best_gains(self, residuals: np.ndarray, choice: Choice) -> np.ndarray:
        """Return those, (samples, frames) as float32, that promise the least error plus code length."""
        bits_per_power, least_bits, gain_bits = self._gain_costs
        step = self.step * exact_steps(self.level + choice.levels)
        power = np.square(residuals / step[:, None, None])
        gains = _WIDENINGS + _whole_gains(choice.levels)
        costs = power @ bits_per_power + (least_bits + gain_bits.take(gains + _GAIN_REACH, mode="clip"))[:, None]
        best = gains[:, :1] + costs.argmin(2)
        for is_wanted in (real_frames(choice.request), None if choice.is_sent is None else choice.is_sent[:, None]):
            best = best if is_wanted is None else best * is_wanted
        return best.astype(np.float32)

    def _bits_after_level(self, passes: Sequence[Coded]) -> Array:
        request, _, _, gains = passes[0].prior.choice
        model = self.on_arrays.coder.model
        gain_bits = model.code_lengths(gains, GAIN_TABLE * model.contexts)
        real = real_frames(request)
        gain_bits = gain_bits if real is None else gain_bits * real
        return super()._bits_after_level(passes) + from_numpy(gain_bits.sum(1), self.mean)

    def _gain_arguments(self, request: Request) -> tuple[np.ndarray, np.ndarray, ContextMachine]:
        model = self.coder.model
        rows = np.full((1, request.positions), GAIN_TABLE * model.contexts)
        real = real_frames(request)
        return rows if real is None else np.where(real, rows, SKIPPED), model.cdf_rows(), ContextMachine()

    @functools.cached_property
    def _unit(self) -> float:
        return float(self.deviation.max())

    @functools.cached_property
    def _usual_octaves(self) -> Array:
        return self.octaves - self.level / LEVELS_PER_OCTAVE

    @functools.cached_property
    def _gain_costs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what a squared value and a frame of zeros cost under each widening, and the bits of each gain.

        On Shannon's curve a value costs its length under a Gaussian, which is never narrower than the error.
        """
        error = self.coder.grid.error_per_bit / math.log(4)
        octaves = as_numpy(self._usual_octaves)[:, None] + _WIDENINGS / 2
        variance = np.exp2(2 * octaves.clip(-30, 30)).clip(min=error)
        model: Any = self.on_arrays.coder.model
        gains = np.arange(-_GAIN_REACH, _GAIN_REACH + 1, dtype=np.float32)
        gain_bits = model.code_lengths(gains, GAIN_TABLE * model.contexts)
        return 1 / (math.log(4) * variance), np.log2(variance / error).sum(0) / 2, gain_bits


def real_frames(request: Request) -> np.ndarray | None:
    """Return which frames are sent, (samples, frames), unless all are. Any of its features makes a frame real."""
    return None if request.mask is None else as_numpy(request.mask).any(2)


def _whole_gains(levels: np.ndarray) -> np.ndarray:
    """Return by how many half octaves each packet's level narrows its residuals, (samples, 1)."""
    return (levels[:, None] + _LEVELS_PER_GAIN // 2) // _LEVELS_PER_GAIN
