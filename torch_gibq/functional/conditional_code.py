"""The code for values whose scales a network predicts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gibq.coding.side_information import Reader, write_unary
from torch_gibq.coding.steady_tables import count_chunks, places_of, safe_shifts, shifted_tables

from .gradients import smooth_bits, straight_through
from .grid_coder import Conditions, GridCoder, Symbols, check_reach
from .grids import PricedGrid

_LEAST_WEIGHT = 0.5


class Coded(NamedTuple):
    """What the sender chose, or the receiver found."""

    symbols: Symbols
    known: Conditions
    shifts: Tensor


@dataclass(frozen=True)
class ConditionalCode:
    """Quantizes float32 (samples, values) that are given in steps from their means.

    ``spread`` is the predicted deviation of each value, in steps. A payload is the shifts of its tables, and then
    the range code.
    """

    coder: GridCoder
    cells: int

    @property
    def grid(self) -> PricedGrid:
        return self.coder.grid  # type: ignore[return-value]

    def search(self, scaled: Tensor, spread: Tensor, weights: Tensor | None = None) -> Coded:
        scaled, spread = scaled.detach(), spread.detach()
        known, shifts = self._conditions(spread)
        if weights is not None:
            scaled, weights = self._drawn_in(scaled, spread, weights.detach())
            weights = weights[:, None]
        return Coded(self.coder.search(scaled[:, None], known, weights), known, shifts)

    def with_states(self, integers: Tensor, spread: Tensor) -> Coded:
        """Return what :meth:`search` gave, from its integers alone."""
        known, shifts = self._conditions(spread.detach())
        return Coded(self.coder.with_states(integers[:, None], known), known, shifts)

    def values(self, coded: Coded) -> Tensor:
        return self.coder.values(coded.symbols, coded.known)[:, 0]

    def bits(self, coded: Coded, scaled: Tensor, spread: Tensor) -> Tensor:
        """Return each sample's ideal length, with the gradient of a smooth density that noise has widened."""
        exact = self.coder.code_lengths(coded.symbols, coded.known).sum((1, 2))
        exact = exact + 8 * ((coded.shifts + 1).sum(1) / 8).ceil()
        if not (scaled.requires_grad or spread.requires_grad):
            return exact
        noise = self.grid.rounding_error
        widened = (spread.clamp(0, 1e9).square() + noise).sqrt()
        distance = (scaled.clamp(-1e9, 1e9).square() + noise).sqrt()
        return straight_through(exact, (widened.log2() + smooth_bits(distance, widened, 0)).sum(1))

    def encode(self, scaled: Tensor, spread: Tensor, weights: Tensor | None = None) -> tuple[list[bytes], Coded]:
        for tensor in (scaled, spread):
            if tensor.numel() and not all(map(math.isfinite, tensor.aminmax())):
                raise ValueError("cannot compress NaN or infinite values, scales or means.")
        check_reach(scaled)
        coded = self.search(scaled, spread, weights)
        parts = zip(coded.shifts.numpy(force=True), self.coder.encode(coded.symbols, coded.known), strict=True)
        return [write_unary(shifts) + payload for shifts, payload in parts], coded

    def decode(self, payloads: Sequence[bytes | None], spread: Tensor) -> Coded:
        """A payload that is ``None`` stands for no symbols at all."""
        size, readers = spread.shape[1], [None if payload is None else Reader(payload) for payload in payloads]
        shifts = np.zeros((len(readers), count_chunks(size, self.cells)), np.int64)
        for own, reader in zip(shifts, readers, strict=True):
            own[:] = 0 if reader is None else reader.unary(len(own), self.cells)
        moved = torch.from_numpy(shifts).to(spread.device)
        known = Conditions(shifted_tables(places_of(spread, self.cells), moved, size)[:, None])
        symbols = self.coder.decode([b"" if reader is None else reader.rest() for reader in readers], known, 1, size)
        return Coded(symbols, known, moved)

    def _conditions(self, spread: Tensor) -> tuple[Conditions, Tensor]:
        places = places_of(spread, self.cells)
        shifts = safe_shifts(places)
        return Conditions(shifted_tables(places, shifts, spread.shape[1])[:, None]), shifts

    def _drawn_in(self, scaled: Tensor, spread: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The search looks only at near points, so a value of little weight first moves towards its cheapest one."""
        pull = self.grid.error_per_bit / math.log(4) / spread.square().clamp(min=1e-6)
        kept = weights.clamp(min=_LEAST_WEIGHT)
        return scaled * (weights * (kept + pull) / (kept * (weights + pull))).nan_to_num(0), kept
