"""The ways to code a model's main latents. A codec holds one or more, and each file names the one that wrote it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq._tensors import cpu_by_default
from torch_gibq.coding.rates import LEVELS_PER_OCTAVE
from torch_gibq.coding.request import Request
from torch_gibq.coding.side_information import Reader, write_unary
from torch_gibq.coding.steady_tables import LEAST_TOLERANCE, cells_for, count_chunks, steady_tables
from torch_gibq.errors import PacketError
from torch_gibq.functional.gradients import bits_with_slope
from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.layers.context import ContextQuantizer

from .regions import Rate

OCTAVES = range(-3, 5)
"""Each of these octaves of the step has an amplification of its own."""
AMPLIFIED_VARIANCES = (0.02, 0.15, 1.0)
"""Each weight of an amplification acts on the values whose predicted variance is about one of these, or less."""
USUAL_AMPLIFICATION = (0.5, 0.5, 0.0)


class Sent(NamedTuple):
    """One latent, less the model's means, as it was written or read."""

    values: Tensor
    tables: Sequence[Tensor]
    """What the two ends chose from the model's scales, and so may disagree on."""
    payloads: Sequence[bytes] = ()
    bits: Tensor | float = 0.0
    """For a latent that needs a gradient, a number whose slope is that of the bits."""


class LatentCoder(nn.Module):
    """Codes the ``index``-th main latent of one input, given the scales that the model expects."""

    amplification: Tensor
    """A decoder that was trained on noise shrinks narrow values. Centroids are shrunk already, so this undoes it."""
    amplified_reach = 1.0
    """Only so much of a value is amplified, which spares the large ones that unusual inputs have at narrow scales."""
    floors_densities = True

    def __init__(self, amplification: Sequence[float] = (0.0, 0.0, 0.0)) -> None:
        super().__init__()
        self.register_buffer("amplification", torch.tensor(amplification).float().repeat(len(OCTAVES), 1))

    @property
    def only_rounds(self) -> bool:
        """Whether, at a step of one, it gives the very values that the model's own rounding does."""
        return False

    @property
    def step(self) -> float:
        """How far plain rounding would step for the error that it has at a step of one."""
        return 1.0

    def write(self, index: int, y: Tensor, scales: Tensor, rate: Rate) -> Sent:
        raise NotImplementedError

    def read(self, index: int, payloads: Iterator[bytes], scales: Tensor, rate: Rate) -> Sent:
        raise NotImplementedError

    def amplified(self, values: Tensor, scales: Tensor, level: int) -> Tensor:
        weights = self.amplification[octave_index(level)].tolist()
        if not any(weights):
            return values
        variance = scales.detach().square()
        gain: Tensor | float = 1.0
        for weight, knee in zip(weights, AMPLIFIED_VARIANCES, strict=True):
            gain = gain + weight * knee / (variance + knee)
        within = values.clamp(-self.amplified_reach, self.amplified_reach)
        return within * gain + (values - within)


class ScaleCoder(LatentCoder):
    """Believes the model's scales, and needs no calibration."""

    def __init__(self, quantizer: ConditionalQuantizer) -> None:
        super().__init__(USUAL_AMPLIFICATION if quantizer.states else (0.0, 0.0, 0.0))
        self.quantizer = quantizer

    @property
    def only_rounds(self) -> bool:
        return not self.quantizer.states

    def write(self, index: int, y: Tensor, scales: Tensor, rate: Rate) -> Sent:
        return write_with_scales(self.quantizer, y, scales, None, rate)

    def read(self, index: int, payloads: Iterator[bytes], scales: Tensor, rate: Rate) -> Sent:
        return read_with_scales(self.quantizer, next_payload(payloads), scales, None, rate)


class ContextCoder(LatentCoder):
    """Has a :class:`ContextQuantizer` for each main latent.

    If a hyperprior gives the scales, the predictor takes them as hints. They are first made the same at both ends, as
    long as they differ by less than ``tolerance`` (see ``steady_tables``).
    """

    hint_cells: Tensor

    def __init__(self, quantizers: Sequence[ContextQuantizer], tolerance: float | None = None) -> None:
        super().__init__()
        self.quantizers: Any = nn.ModuleList(quantizers)
        self.register_buffer("hint_cells", torch.tensor(0.0 if tolerance is None else float(cells_for(tolerance))))

    @property
    def cells(self) -> int | None:
        cells = float(self.hint_cells.nan_to_num())
        if cells < 2 or any(each.is_rotated for each in self.quantizers):  # A rotated channel has no scale of its own.
            return None
        return round(min(cells, cells_for(LEAST_TOLERANCE)))

    @property
    def only_rounds(self) -> bool:
        return not self.quantizers[0].states

    @property
    def step(self) -> float:
        return self.quantizers[0].step

    @cpu_by_default()
    def write(self, index: int, y: Tensor, scales: Tensor, rate: Rate) -> Sent:
        code = self.quantizers[index].code
        if not y.isfinite().all():
            raise ValueError("the model's latent holds NaN or infinite values.")
        hints, shifts = (None, None) if self.cells is None else hints_for(scales, self.cells)
        passes = code.search(_as_rows(y), _request(scales, rate, hints))
        code.check(passes)
        [payload] = code.write(passes)
        opening = b"" if shifts is None else write_unary(shifts[0].numpy())
        bits = sum(bits_with_slope(code.coder, coded).sum() for coded in passes) if y.requires_grad else 0.0
        return Sent(_as_latent(code.values(passes), scales), _listed(hints), [opening + payload], bits)

    @cpu_by_default()
    def read(self, index: int, payloads: Iterator[bytes], scales: Tensor, rate: Rate) -> Sent:
        reader = Reader(next_payload(payloads))
        hints = None
        if self.cells is not None:
            shifts = reader.unary(count_chunks(scales.numel(), self.cells), self.cells)
            hints, _ = hints_for(scales, self.cells, torch.from_numpy(shifts)[None])
        rows = self.quantizers[index].code.decode([reader.rest()], _request(scales, rate, hints))
        return Sent(_as_latent(rows, scales), _listed(hints))


def hints_for(scales: Tensor, cells: int, shifts: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the hints as rows, and the shifts that make them safe."""
    return steady_tables(_as_rows(scales.detach()), cells, shifts)


def octave_index(level: int) -> int:
    nearest = (level + LEVELS_PER_OCTAVE // 2) // LEVELS_PER_OCTAVE
    return OCTAVES.index(min(max(nearest, OCTAVES[0]), OCTAVES[-1]))


def write_with_scales(
    quantizer: ConditionalQuantizer, y: Tensor, scales: Tensor, means: Tensor | None, rate: Rate
) -> Sent:
    code = quantizer.code
    passes = code.search(y, quantizer.prediction(y, scales.detach(), means, step=rate.steps_for(scales)))
    code.check(passes)
    bits = bits_with_slope(code.coder, passes[0]).sum() if y.requires_grad else 0.0
    return Sent(code.values(passes).to(scales.dtype), [passes[0].prior.tables], code.write(passes), bits)


def read_with_scales(
    quantizer: ConditionalQuantizer, payload: bytes, scales: Tensor, means: Tensor | None, rate: Rate
) -> Sent:
    code = quantizer.code
    passes = code.read([payload], quantizer.prediction(scales, scales, means, step=rate.steps_for(scales)))
    return Sent(code.values(passes).to(scales.dtype), [passes[0].prior.tables])


def next_payload(payloads: Iterator[bytes]) -> bytes:
    payload = next(payloads, None)
    if payload is None:
        raise PacketError("the model asks for more latents than it holds")
    return payload


def _request(like: Tensor, rate: Rate, hints: Tensor | None) -> Request:
    shape = like.shape[2:]
    return Request(1, shape.numel(), shape=tuple(shape), levels=rate.levels_for(like), hints=hints)


def _as_rows(latent: Tensor) -> Tensor:
    return latent.flatten(2).mT.cpu().float().contiguous()


def _as_latent(rows: Tensor, like: Tensor) -> Tensor:
    return rows.mT.reshape(like.shape).to(like).contiguous()


def _listed(hints: Tensor | None) -> list[Tensor]:
    return [] if hints is None else [hints]
