"""The ways to code a model's latents. A codec has one or more for its main latents, and each file names its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch_gibq._arrays import (
    Array,
    arange,
    as_numpy,
    cast,
    converted,
    detached,
    flatten,
    from_numpy,
    full,
    largest_magnitude,
    on_cpu,
)
from torch_gibq.coding.codes.conditional import ConditionalCode, Prediction
from torch_gibq.coding.codes.context import ContextCode
from torch_gibq.coding.codes.entropy import EntropyCode
from torch_gibq.coding.grid_coder import Coded, GridCoder
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.rates import LEVELS_PER_OCTAVE, step_of
from torch_gibq.coding.request import Request
from torch_gibq.coding.side_information import Reader, write_unary
from torch_gibq.coding.steady_tables import count_chunks, steady_tables
from torch_gibq.errors import PacketError

from .regions import Rate

OCTAVES = range(-3, 5)
"""Each of these octaves of the step has an amplification of its own."""
AMPLIFIED_VARIANCES = (0.02, 0.15, 1.0)
"""Each weight of an amplification acts on the values whose predicted variance is about one of these, or less."""


class Sent(NamedTuple):
    """One latent, less the model's means, as it was written or read."""

    values: Array
    tables: Sequence[Array]
    """What the two ends chose from the model's scales, and so may disagree on."""
    payloads: Sequence[bytes] = ()
    passes: Sequence[tuple[GridCoder, Coded]] = ()
    """What the sender's search found."""


@dataclass(frozen=True)
class DensityCode:
    """Rounds each channel of a latent about its median. Each channel has a table of its own."""

    code: EntropyCode
    median: Array
    scale: Array

    def compress(self, z: Array) -> list[bytes]:
        if not math.isfinite(largest_magnitude(z)):
            raise ValueError("the model's side information holds NaN or infinite values.")
        return self.code.encode(z, self.prior(len(z), z.shape[2:]))

    def decompress(self, payloads: Sequence[bytes], size: Sequence[int]) -> Array:
        return self.code.decode(payloads, self.prior(len(payloads), size))

    def prior(self, samples: int, size: Sequence[int]) -> Prior:
        channels = len(self.median)
        by_channel = (self.median, self.scale, arange(channels, self.median))
        median, scale, tables = (each.reshape(channels, *[1] * len(size)) for each in by_channel)
        return Prior((samples, channels, *size), median, 1.0, scale, tables)


@dataclass(frozen=True)
class LatentCode:
    """Codes the ``index``-th main latent of one input, given the scales that the model expects."""

    amplification: list[list[float]]
    """A decoder that was trained on noise shrinks narrow values. Centroids are shrunk already, so this undoes it."""

    amplified_reach: ClassVar[float] = 1.0
    """Only so much of a value is amplified, which spares the large ones that unusual inputs have at narrow scales."""
    floors_densities: ClassVar[bool] = True

    @property
    def only_rounds(self) -> bool:
        """Whether, at a step of one, it gives the very values that the model's own rounding does."""
        return False

    @property
    def step(self) -> float:
        """How far plain rounding would step for the error that it has at a step of one."""
        return 1.0

    def write(self, index: int, y: Array, scales: Array, rate: Rate) -> Sent:
        raise NotImplementedError

    def read(self, index: int, payloads: Iterator[bytes], scales: Array, rate: Rate) -> Sent:
        raise NotImplementedError

    def amplified(self, values: Array, scales: Array, level: int) -> Array:
        weights = self.amplification[octave_index(level)]
        if not any(weights):
            return values
        variance = scales * scales
        gain = 1.0
        for weight, knee in zip(weights, AMPLIFIED_VARIANCES, strict=True):
            gain = gain + weight * knee / (variance + knee)
        within = values.clip(-self.amplified_reach, self.amplified_reach)
        return within * gain + (values - within)


@dataclass(frozen=True)
class ScaleCode(LatentCode):
    """Believes the model's scales, and needs no calibration."""

    code: ConditionalCode

    @property
    def only_rounds(self) -> bool:
        return self.code.coder.search_costs is None

    def write(self, index: int, y: Array, scales: Array, rate: Rate) -> Sent:
        return write_with_scales(self.code, y, scales, None, rate)

    def read(self, index: int, payloads: Iterator[bytes], scales: Array, rate: Rate) -> Sent:
        return read_with_scales(self.code, next_payload(payloads), scales, None, rate)


@dataclass(frozen=True)
class PredictedCode(LatentCode):
    """Has a context code for each main latent.

    If a hyperprior gives the scales, the predictor takes them as hints. They are first made the same at both ends, with
    so many ``cells`` (see ``steady_tables``).
    """

    codes: tuple[ContextCode, ...]
    cells: int | None

    @property
    def only_rounds(self) -> bool:
        return self.codes[0].only_rounds

    @property
    def step(self) -> float:
        code = self.codes[0]
        return code.step * step_of(code.level) / code.coder.grid.unit

    def write(self, index: int, y: Array, scales: Array, rate: Rate) -> Sent:
        code = self.codes[index]
        if not math.isfinite(largest_magnitude(y)):
            raise ValueError("the model's latent holds NaN or infinite values.")
        hints, shifts = (None, None) if self.cells is None else hints_for(scales, self.cells)
        passes = code.search(_as_rows(y), _request(code, scales, rate, hints))
        code.check(passes)
        [payload] = code.write(passes)
        opening = b"" if shifts is None else write_unary(as_numpy(shifts[0]))
        values = _as_latent(code.values(passes), scales)
        return Sent(values, _listed(hints), [opening + payload], [(code.coder, coded) for coded in passes])

    def read(self, index: int, payloads: Iterator[bytes], scales: Array, rate: Rate) -> Sent:
        code = self.codes[index]
        reader = Reader(next_payload(payloads))
        hints = None
        if self.cells is not None:
            shifts = reader.unary(count_chunks(math.prod(scales.shape), self.cells), self.cells)
            hints, _ = hints_for(scales, self.cells, from_numpy(shifts[None], code.mean))
        rows = code.decode([reader.rest()], _request(code, scales, rate, hints))
        return Sent(_as_latent(rows, scales), _listed(hints))


def hints_for(scales: Array, cells: int, shifts: Array | None = None) -> tuple[Array, Array]:
    """Return the hints as rows, and the shifts that make them safe."""
    return steady_tables(_as_rows(detached(scales)), cells, shifts)


def octave_index(level: int) -> int:
    nearest = (level + LEVELS_PER_OCTAVE // 2) // LEVELS_PER_OCTAVE
    return OCTAVES.index(min(max(nearest, OCTAVES[0]), OCTAVES[-1]))


def write_with_scales(code: ConditionalCode, y: Array, scales: Array, means: Array | None, rate: Rate) -> Sent:
    passes = code.search(y, _prediction(code, scales, means, rate))
    code.check(passes)
    [coded] = passes
    values = cast(code.values(passes), scales.dtype)
    return Sent(values, [coded.prior.tables], code.write(passes), [(code.coder, coded)])


def read_with_scales(code: ConditionalCode, payload: bytes, scales: Array, means: Array | None, rate: Rate) -> Sent:
    passes = code.read([payload], _prediction(code, scales, means, rate))
    return Sent(cast(code.values(passes), scales.dtype), [passes[0].prior.tables])


def next_payload(payloads: Iterator[bytes]) -> bytes:
    payload = next(payloads, None)
    if payload is None:
        raise PacketError("the model asks for more latents than it holds")
    return payload


def _prediction(code: ConditionalCode, scales: Array, means: Array | None, rate: Rate) -> Prediction:
    step = code.coder.grid.unit * rate.steps_for(scales)
    return Prediction(full((1,), 0, scales) if means is None else means, step, cast(scales / step, "float32"))


def _request(code: ContextCode, like: Array, rate: Rate, hints: Array | None) -> Request:
    shape = tuple(like.shape[2:])
    return Request(1, math.prod(shape), shape=shape, levels=from_numpy(rate.levels_at(shape), code.mean), hints=hints)


def _as_rows(latent: Array) -> Array:
    return on_cpu(flatten(latent, 2).swapaxes(1, 2), "float32")


def _as_latent(rows: Array, like: Array) -> Array:
    return converted(rows.swapaxes(1, 2).reshape(like.shape), like)


def _listed(hints: Array | None) -> list[Array]:
    return [] if hints is None else [hints]
