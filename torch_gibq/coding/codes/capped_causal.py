"""The causal code whose every frame has a limit on its bytes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_gibq._arrays import Array, arange, as_numpy, cast, from_numpy, full
from torch_gibq.coding.grid_coder import Coded
from torch_gibq.coding.rates import exact_steps
from torch_gibq.coding.request import Request
from torch_gibq.coding.scales import tables_for

from .capped import CappedCode
from .causal import CausalCode, real_frames
from .channels import Choice
from .fixed import FixedCode


@dataclass(frozen=True)
class CappedCausalCode(CausalCode):
    """Each residual is a sample of a :class:`CappedCode`, and so are the arrays of its pass.

    A payload of several frames takes a byte from each of them in turn, so a link may pad that too.
    """

    room: int
    """The most bytes of a frame."""

    @functools.cached_property
    def fixed_code(self) -> FixedCode:
        """The code of a usual residual."""
        zeros = full(self.mean.shape, 0, cast(self.mean, "float32"))
        step = zeros + self.step * float(exact_steps(np.array(self.level)))
        spread = np.exp2(as_numpy(self._usual_octaves).clip(-30, 30)).astype(np.float32)
        deviation = cast(from_numpy(spread, step), "float64") * step
        return FixedCode(
            self.coder, zeros, arange(len(zeros), zeros), step, deviation, tables_for(deviation / step), None
        )

    def search(self, values: Array, request: Request) -> list[Coded]:
        room = np.full(request.samples, self.room)
        if request.room is not None:
            room = np.minimum(room, request.room // _count_frames(request).clip(min=1))
        return self._search_at(values, _choice(request._replace(room=room)))

    def search_frames(self, residuals: Array, choice: Choice) -> Coded:
        request = choice.request
        room = np.repeat(request.room, request.positions) * _real(request).ravel()  # type: ignore[arg-type]
        rows = cast(residuals, "float32").reshape(len(room), 1, len(self.mean))
        [coded] = self._frames.search(rows, Request(len(room), 1, room=room))
        return _with_choice(coded, choice)

    def check(self, passes: Sequence[Coded]) -> None:
        """The steps grow with the values, so none is too large."""

    def write(self, passes: Sequence[Coded]) -> list[bytes]:
        request = passes[0].prior.choice.request
        frames = np.array(self.write_frames(passes), object).reshape(request.samples, request.positions)
        return [_interleaved(own[real]) for own, real in zip(frames, _real(request), strict=True)]

    def write_frames(self, passes: Sequence[Coded]) -> list[bytes]:
        return self._frames.write([_with_opening(passes[0])])

    def read(self, payloads: Sequence[bytes], request: Request) -> list[Coded]:
        frames = np.full((request.samples, request.positions), b"", object)
        for own, real, payload in zip(frames, _real(request), payloads, strict=True):
            count = int(real.sum())
            own[real] = [payload[first::count] for first in range(count)]
        [coded] = self._frames.read(frames.ravel().tolist(), Request(frames.size, 1))
        return [_with_choice(coded, _choice(request))]

    def bits(self, passes: Sequence[Coded]) -> Array:
        request = passes[0].prior.choice.request
        return self._frames.bits([_with_opening(passes[0])]).reshape(request.samples, request.positions).sum(1)

    def symbols(self, passes: Sequence[Coded]) -> Array:
        request = passes[0].prior.choice.request
        symbols = self._frames.symbols([_with_opening(passes[0])])
        return symbols.reshape(request.samples, request.positions, self.num_symbols)

    def dequantize(self, symbols: Array, request: Request) -> Array:
        rows = symbols.reshape(request.samples * request.positions, 1, self.num_symbols)
        coded = self._frames.from_symbols(rows, Request(len(rows), 1))
        return self.values([_with_choice(coded, _choice(request))])

    @functools.cached_property
    def _frames(self) -> CappedCode:
        return CappedCode.of(self.fixed_code, self.room)


def _choice(request: Request) -> Choice:
    return Choice(request, np.zeros(request.samples, np.int64))


def _with_choice(coded: Coded, choice: Choice) -> Coded:
    return coded._replace(prior=coded.prior._replace(choice=choice._replace(frames=coded.prior.choice)))


def _with_opening(coded: Coded) -> Coded:
    """Undo :func:`_with_choice`."""
    return coded._replace(prior=coded.prior._replace(choice=coded.prior.choice.frames))


def _real(request: Request) -> np.ndarray:
    real = real_frames(request)
    return np.ones((request.samples, request.positions), np.bool_) if real is None else real


def _count_frames(request: Request) -> np.ndarray:
    return _real(request).sum(1)


def _interleaved(frames: Sequence[bytes]) -> bytes:
    longest = max(map(len, frames), default=0)
    payload = bytearray(len(frames) * longest)
    for first, frame in enumerate(frames):
        payload[first :: len(frames)] = frame.ljust(longest, b"\0")
    return bytes(payload).rstrip(b"\0")
