"""The coder of the image codecs that were saved at format 2. They keep reading and writing their own files."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from torch_gibq.coding.files.latent_codes import (
    OCTAVES,
    LatentCode,
    Sent,
    next_payload,
    octave_index,
    read_with_scales,
    write_with_scales,
)
from torch_gibq.coding.files.regions import Rate
from torch_gibq.layers.conditional import ConditionalQuantizer

from .coders import USUAL_AMPLIFICATION, LatentCoder

_PARTS = ("amplification", "predictors", "quantizers")
"""At format 2, these belonged to the codec itself."""
_GROUPS = 4
_GROUP_BITS = 40
_SIDE = 3
_MOST_CHANNELS = 512
_ROUNDING_NOISE = 1 / 12
_DEGREES_OF_FREEDOM = 8

CodeGroup = Callable[[slice, Tensor, Tensor | None], Sent]
"""From some channels, their scales and their means, to what is written or read for them."""


class Predictor(nn.Module):
    """Predicts each of four groups of channels from the decoded groups before it, in floats."""

    kernel: Tensor
    narrowing: Tensor
    """The factor on the scales of each channel."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        channels = channels if channels <= _MOST_CHANNELS else 0
        self.register_buffer("kernel", torch.zeros(channels, channels, _SIDE, _SIDE, dtype=torch.float32))
        self.register_buffer("narrowing", torch.ones(channels, dtype=torch.float32))

    @property
    def groups(self) -> list[slice]:
        return [slice(first, None, _GROUPS) for first in range(min(_GROUPS, len(self.narrowing)))]

    @property
    def is_in_use(self) -> bool:
        return bool((self.narrowing < 1).any())

    def pays(self, values: Tensor, scales: Tensor, step: Tensor | float) -> bool:
        """Estimate whether it shortens this latent's code."""
        own = (self.narrowing < 1).nonzero()[:, 0]
        means = conv2d((values / step).round() * step, self.kernel[own].to(values), padding=_SIDE // 2)
        plain = _estimated_bits(values[:, own] / step, scales[:, own] / step)
        narrowed = scales[:, own] * self.narrowing[own, None, None]
        predicted = _estimated_bits((values[:, own] - means) / step, narrowed / step)
        return bool(plain - predicted > _GROUP_BITS * len(self.groups))

    def code_groups(self, scales: Tensor, code_group: CodeGroup) -> Sent:
        first, *later = self.groups
        parts = [code_group(first, scales[:, first], None)]
        decoded = scales.new_zeros(scales.shape)
        decoded[:, first] = parts[0].values
        for group in later:
            means = conv2d(decoded, self.kernel[group].to(decoded), padding=_SIDE // 2)
            parts.append(code_group(group, scales[:, group] * self.narrowing[group, None, None], means))
            decoded[:, group] = parts[-1].values
        tables = [each for part in parts for each in part.tables]
        payloads = [each for part in parts for each in part.payloads]
        return Sent(decoded, tables, payloads, [each for part in parts for each in part.passes])


class Version2Coder(LatentCoder):
    """Has tables for each octave of the step, and a :class:`Predictor` for each latent."""

    def __init__(self, quantizer: ConditionalQuantizer, channels: Sequence[int]) -> None:
        super().__init__(USUAL_AMPLIFICATION)
        self.predictors: Any = nn.ModuleList(map(Predictor, channels))
        self.quantizers: Any = nn.ModuleList(copy.deepcopy(quantizer) for _ in OCTAVES)

    @property
    def code(self) -> LatentCode:
        return _Version2Code(self.amplification.tolist(), self.predictors, self.quantizers)


@dataclass(frozen=True)
class _Version2Code(LatentCode):
    predictors: Any
    quantizers: Any

    amplified_reach: ClassVar[float] = math.inf
    floors_densities: ClassVar[bool] = False

    def write(self, index: int, y: Tensor, scales: Tensor, rate: Rate) -> Sent:
        def write_group(group: slice, scales: Tensor, means: Tensor | None) -> Sent:
            return write_with_scales(self.quantizers[octave_index(rate.level)].code, y[:, group], scales, means, rate)

        predictor = self.predictors[index]
        if not predictor.is_in_use:
            return write_group(slice(None), scales, None)
        pays = predictor.pays(y.detach(), scales, rate.steps_for(scales))
        sent = predictor.code_groups(scales, write_group) if pays else write_group(slice(None), scales, None)
        return sent._replace(payloads=[b"\1" if pays else b"", *sent.payloads])

    def read(self, index: int, payloads: Iterator[bytes], scales: Tensor, rate: Rate) -> Sent:
        def read_group(group: slice, scales: Tensor, means: Tensor | None) -> Sent:
            code = self.quantizers[octave_index(rate.level)].code
            return read_with_scales(code, next_payload(payloads), scales, means, rate)

        predictor = self.predictors[index]
        if predictor.is_in_use and next_payload(payloads):
            return predictor.code_groups(scales, read_group)
        return read_group(slice(None), scales, None)


def rename_parts(state: dict[str, Any], prefix: str) -> None:
    """Move the parts of an old codec's checkpoint into this coder."""
    for name in list(state):
        if name.startswith(tuple(prefix + part for part in _PARTS)):
            state[f"{prefix}coders.version_2.{name.removeprefix(prefix)}"] = state.pop(name)


def coder_of_pickle(state: dict[str, Any]) -> Version2Coder:
    """Return the coder within the attributes of an old codec."""
    modules = state["_modules"]
    coder = Version2Coder(modules["quantizers"][0], ())
    coder.amplification = state["_buffers"]["amplification"]
    coder.predictors = modules["predictors"]
    coder.quantizers = modules["quantizers"]
    return coder


def _estimated_bits(errors: Tensor, deviations: Tensor) -> Tensor:
    """Return the code length under Student's t, up to a constant for each value. Both arguments are in steps."""
    variance = deviations.square() + _ROUNDING_NOISE
    distance = (errors.square() + _ROUNDING_NOISE) / (_DEGREES_OF_FREEDOM * variance)
    return (variance.log2() + (_DEGREES_OF_FREEDOM + 1) * (1 + distance).log2()).sum() / 2
