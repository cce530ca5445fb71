"""The code for packets that may not exceed a length."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_gibq._tensors import holds_values, is_exporting
from torch_gibq.coding.capped_coder import CappedCoder, read_openings
from torch_gibq.coding.entropy_model import look_up
from torch_gibq.coding.request import Request
from torch_gibq.coding.scales import (
    HIGHEST_LEVEL,
    HIGHEST_RANK,
    LOWEST_RANK,
    OPENING_SYMBOLS,
    STEP_FACTORS,
    TABLE_OF_RANK,
)

from .feature_code import FeatureCode
from .gradients import smooth_bits, straight_through, with_noise_that_follows

_EMPTY = HIGHEST_LEVEL + 1
_FACTORS, _TABLE_OF_RANK = [*STEP_FACTORS.tolist(), 0.0], TABLE_OF_RANK.tolist()
_CODERS: "weakref.WeakValueDictionary[int, CappedCoder]" = weakref.WeakValueDictionary()
"""A compiled graph can hold only tensors and numbers, so it names its coder by a key."""


@dataclass(frozen=True)
class CappedCode(FeatureCode):
    """Like :class:`FeatureCode`, but each packet scales all steps by the factor that makes it fit its room."""

    capped: CappedCoder
    key: int

    @classmethod
    def of(cls, code: FeatureCode) -> "CappedCode":
        """Build it from a code on the CPU whose bank has the tables for a packet's opening."""
        grid, model = code.coder.grid, code.coder.model
        arrays = (model.cdf.numpy(), model.centroids.contiguous().numpy(), code.spread.numpy())
        capped = CappedCoder(grid.arrays(code.coder.search_costs), grid.machine(len(code.sent)), *arrays)
        _CODERS[id(capped)] = capped
        return cls(code.coder, code.mean, code.sent, code.step, code.deviation, code.tables, None, capped, id(capped))

    def quantize(self, rows: Tensor, request: Request, new_dither: bool) -> tuple[Tensor, Tensor, Tensor]:
        chosen = self.select(rows)
        scaled = self.scale(chosen, request)
        if is_exporting():
            raise ValueError("a capped quantizer searches in a compiled loop, which no graph holds. Use gibq.export.")
        assert request.room is not None
        choose = _choose if holds_values(scaled) else _choose_as_one_operation
        steps, symbols, openings, lengths = choose(
            scaled.detach(), self.conditions(request).used, request.room, self.key
        )
        values, bits = straight_through(self._from_steps(steps), chosen), 8 * lengths
        if scaled.requires_grad:
            values = values + with_noise_that_follows(scaled, steps) * self.step
            bits = straight_through(bits, smooth_bits(scaled, self.spread).sum((1, 2)))
        symbols = [self._scatter(symbols, torch.zeros_like(self.mean)), openings.expand(-1, request.positions, -1)]
        return self._scatter(values, self.mean), torch.cat(symbols, -1), bits

    @property
    def num_symbols(self) -> int:
        """Two more tell of the packet: the shift of its tables, and its level or ``_EMPTY``."""
        return self.mean.shape[0] + OPENING_SYMBOLS

    def dequantize(self, symbols: Tensor, request: Request) -> Tensor:
        shift, level = symbols[:, :1, -OPENING_SYMBOLS:].long().split(1, -1)
        ranks = symbols.new_tensor(self.capped.feature_ranks.tolist(), dtype=torch.long) + shift
        tables = look_up(ranks.new_tensor(_TABLE_OF_RANK), ranks.clamp(LOWEST_RANK, HIGHEST_RANK) - LOWEST_RANK)
        factor = look_up(symbols.new_tensor(_FACTORS), level.clamp(-HIGHEST_LEVEL, _EMPTY) + HIGHEST_LEVEL)
        known = self.conditions(request)._replace(tables=tables)
        steps = self.coder.values(self.coder.with_states(self.select(symbols), known), known) * factor
        return self._scatter(self._from_steps(steps), self.mean)

    def round(self, rows: Tensor, request: Request, new_dither: bool) -> Tensor:
        return self.quantize(rows, request, new_dither)[0]

    def encode(self, rows: Tensor, request: Request) -> list[bytes]:
        arrays = map(_array, (self.scale(self.select(rows), request), self.conditions(request).used, request.room))
        return self.capped.encode(self.capped.choose(*arrays))

    def decode(self, payloads: Sequence[bytes], request: Request) -> Tensor:
        steps = self.capped.decode(payloads, _array(self.conditions(request).used), request.positions)
        return self._scatter(self._from_steps(torch.from_numpy(steps).to(self.mean.device)), self.mean)

    def _from_steps(self, steps: Tensor) -> Tensor:
        return (steps * self.step + self._sent_mean).nan_to_num()


def _array(tensor: Tensor | None) -> np.ndarray:
    return None if tensor is None else tensor.numpy(force=True)  # type: ignore[return-value]


def _choose(scaled: Tensor, used: Tensor | None, room: Tensor, key: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    choice = _CODERS[key].choose(_array(scaled), _array(used), _array(room))
    shifts, levels = read_openings(choice.symbols, choice.usual_levels)
    openings = np.stack([shifts, np.where(choice.lengths > 0, levels, _EMPTY)], 1)[:, None]
    steps, symbols, shared, lengths = (
        torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(scaled.device)
        for array in (choice.values, choice.symbols[:, OPENING_SYMBOLS:], openings, choice.lengths)
    )
    return steps.view(scaled.shape), symbols.view(scaled.shape), shared, lengths


def _blank_choice(scaled: Tensor, *_: object) -> tuple[Tensor, ...]:
    samples = scaled.shape[0]
    return tuple(map(scaled.new_empty, (scaled.shape, scaled.shape, (samples, 1, OPENING_SYMBOLS), (samples,))))


_choose_as_one_operation = torch.library.custom_op("torch_gibq::choose_capped", _choose, mutates_args=())
_choose_as_one_operation.register_fake(_blank_choice)
