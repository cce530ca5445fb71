"""A grid joined to an entropy model: from values in steps to symbols and bytes, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gibq.coding import range_coder
from torch_gibq.coding.dither import DITHER_CONTEXTS, dither_contexts
from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.range_coder import SKIPPED, ContextMachine
from torch_gibq.coding.tokens import MAX_STEPS, check_steps

from .grids import Grid, as_packet_rows


class Conditions(NamedTuple):
    """What both ends know about each value. All three broadcast to (samples, positions, features)."""

    tables: Tensor
    dither: Tensor | None = None
    """It is uniform between -1/2 and 1/2. Without it, values are rebuilt at centroids."""
    used: Tensor | None = None
    """Which values are sent; by default all."""

    def skipping(self, indices: Tensor) -> Tensor:
        return indices if self.used is None else torch.where(self.used, indices, SKIPPED)


class Symbols(NamedTuple):
    integers: Tensor
    """What is sent, held as floats."""
    states: Tensor | None


@dataclass(frozen=True)
class GridCoder:
    """Quantizes and codes float32 values of shape (samples, positions, features), which are given in steps."""

    grid: Grid
    model: EntropyModel
    search_costs: Tensor | None

    @classmethod
    def of(cls, grid: Grid, model: EntropyModel) -> "GridCoder":
        return cls(grid, model, grid.search_costs(model))

    def search(self, scaled: Tensor, known: Conditions, weights: Tensor | None = None) -> Symbols:
        """Choose the symbols. A grid that trades error for bits multiplies each error by its weight."""
        scaled = scaled.detach().nan_to_num().clamp_(-MAX_STEPS, MAX_STEPS)
        if known.dither is not None:
            scaled = scaled + known.dither * self.grid.period(scaled)
        return Symbols(*self.grid.search(scaled, known.skipping(known.tables), self.search_costs, weights))

    def with_states(self, integers: Tensor, known: Conditions) -> Symbols:
        return Symbols(integers, self.grid.states_of(integers, known.used))

    def values(self, symbols: Symbols, known: Conditions) -> Tensor:
        """Return what the receiver makes of the symbols, in steps."""
        points = self.grid.points(*symbols)
        if known.dither is None:
            return points + self.model.centroid_offsets(points, known.tables)
        return points - known.dither * self.grid.period(points)

    def code_lengths(self, symbols: Symbols, known: Conditions) -> Tensor:
        lengths = self.model.code_lengths(symbols.integers, self.rows(known, symbols.states))
        return lengths if known.used is None else lengths * known.used

    def encode(self, symbols: Symbols, known: Conditions) -> list[bytes]:
        integers = symbols.integers
        return range_coder.encode(integers.flatten(1).numpy(force=True), *self._arguments(known, integers))

    def decode(self, payloads: Sequence[bytes], known: Conditions, positions: int, features: int) -> Symbols:
        like = torch.empty(len(payloads), positions, features, device="meta")
        decoded = range_coder.decode(payloads, *self._arguments(known, like))
        return Symbols(*(torch.from_numpy(part).view(like.shape).to(known.tables.device) for part in decoded))

    def rows(self, known: Conditions, states: Tensor | None = None) -> Tensor:
        """Return the row of each symbol among those of all tables."""
        rows = known.tables * self.model.contexts
        rows = rows if known.dither is None else rows + dither_contexts(known.dither).long()
        return rows if states is None else rows + states * self._state_stride

    def machine(self, features: int) -> ContextMachine:
        """Return the grid's machine, with each context counted in rows of these tables."""
        machine, stride = self.grid.machine(features), self._state_stride
        if stride == 1:
            return machine
        return machine._replace(state_context=tuple(stride * state for state in machine.state_context))

    @property
    def _state_stride(self) -> int:
        return self.model.contexts // self.grid.contexts

    def _arguments(self, known: Conditions, like: Tensor) -> tuple[np.ndarray, np.ndarray, ContextMachine]:
        rows = as_packet_rows(known.skipping(self.rows(known).int()), like)
        return rows.numpy(force=True), self.model.cdf.flatten(0, 1).numpy(force=True), self.machine(like.shape[-1])


def count_contexts(grid: Grid, dither: bool) -> int:
    """Return how many rows each table needs."""
    return grid.contexts * (DITHER_CONTEXTS if dither else 1)


def check_reach(scaled: Tensor) -> None:
    """Raise ``ValueError`` if a value in steps is too large to code."""
    if scaled.numel():
        check_steps(float(max(map(abs, scaled.aminmax()))))
