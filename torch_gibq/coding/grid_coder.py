"""A grid joined to an entropy model. Given a prior, it turns values into symbols and bytes, and back."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_gibq._arrays import Array, as_numpy, cast, detached, flatten, from_numpy, namespace

from .dither import DITHER_CONTEXTS, dither_contexts
from .entropy_model import EntropyModel
from .grids import Grid
from .prior import Prior, in_coding_order
from .range_coder import ContextMachine, Decoder, Encoder
from .tokens import MAX_STEPS

_LEAST_WEIGHT = 0.5


class Coded(NamedTuple):
    """The symbols of one pass over a batch, with the prior that gives them their meaning."""

    prior: Prior
    symbols: Array
    """The integers that are sent, held as float32."""
    states: Array | None
    """The grid's state at each symbol, if it has any."""
    original: Array = None
    """The values that the symbols stand for. Only the sender has them."""
    original_steps: Array = None
    """Those values in steps from their means."""


@dataclass(frozen=True)
class GridCoder:
    grid: Grid
    model: EntropyModel
    search_costs: Array | None

    @classmethod
    def of(cls, grid: Grid, model: EntropyModel) -> "GridCoder":
        return cls(grid, model, grid.search_costs(model))

    def search(self, values: Array, prior: Prior, weights: Array | None = None) -> Coded:
        """Choose the symbols. A grid that trades error for bits multiplies each error by its weight."""
        steps = prior.in_steps(values)
        targets = prior.on_grid(detached(steps))
        if weights is not None:
            targets, weights = self._drawn_in(targets, detached(prior.spread), detached(weights))
        targets = namespace(targets).nan_to_num(targets).clip(-MAX_STEPS, MAX_STEPS)
        if prior.dither is not None:
            targets = targets + prior.dither * self.grid.period(targets)
        symbols, states = self.grid.search(targets, prior.skipping(prior.tables), self.search_costs, weights)
        return Coded(prior, symbols, states, values, steps)

    def from_symbols(self, symbols: Array, prior: Prior) -> Coded:
        return Coded(prior, symbols, self.grid.states_of(symbols, prior.used))

    def write(self, encoder: Encoder, coded: Coded) -> None:
        encoder.write(as_numpy(flatten(coded.symbols)), *self._range_arguments(coded.prior))

    def read(self, decoder: Decoder, prior: Prior) -> Coded:
        decoded = decoder.read(*self._range_arguments(prior))
        symbols, states = (from_numpy(array.reshape(prior.shape), prior.tables) for array in decoded)
        return Coded(prior, symbols, states)

    def steps(self, coded: Coded) -> Array:
        """Return what the receiver makes of the symbols, in steps from the means."""
        prior = coded.prior
        points = self.grid.points(coded.symbols, coded.states)
        if prior.dither is None:
            return prior.from_grid(points + self.model.centroid_offsets(points, prior.tables))
        return prior.from_grid(points - prior.dither * self.grid.period(points))

    def values(self, coded: Coded) -> Array:
        """Return what the receiver makes of the symbols."""
        return coded.prior.from_steps(self.steps(coded))

    def code_lengths(self, coded: Coded) -> Array:
        """Return the bits of each symbol."""
        lengths = self.model.code_lengths(coded.symbols, self.rows(coded.prior, coded.states))
        return coded.prior.zero_if_unused(lengths)

    def rows(self, prior: Prior, states: Array | None = None) -> Array:
        """Return the row of each symbol among those of all tables."""
        rows = prior.tables * self.model.contexts
        if prior.dither is not None:
            rows = rows + cast(dither_contexts(prior.dither), "int64")
        if states is not None:
            rows = rows + states * self._rows_per_state
        return rows

    def machine(self, features: int) -> ContextMachine:
        """Return the grid's machine, with each context counted in rows of these tables."""
        machine = self.grid.machine(features)
        if self._rows_per_state == 1:
            return machine
        return machine._replace(state_context=tuple(self._rows_per_state * state for state in machine.state_context))

    @property
    def _rows_per_state(self) -> int:
        return self.model.contexts // self.grid.contexts

    def _range_arguments(self, prior: Prior) -> tuple[np.ndarray, np.ndarray, ContextMachine]:
        """Return each symbol's row, the rows themselves, and the machine that adds the grid's states."""
        rows = prior.skipping(cast(self.rows(prior), "int32"))
        return as_numpy(in_coding_order(rows, prior.shape)), self.model.cdf_rows(), self.machine(prior.shape[-1])

    def _drawn_in(self, targets: Array, spread: Array, weights: Array) -> tuple[Array, Array]:
        """The search looks only at near points, so a value of little weight first moves towards its cheapest one."""
        pull = self.grid.error_per_bit / math.log(4) / (spread * spread).clip(min=1e-6)
        kept = weights.clip(min=_LEAST_WEIGHT)
        factor = weights * (kept + pull) / (kept * (weights + pull))
        return targets * namespace(factor).nan_to_num(factor), kept


def count_contexts(grid: Grid, dither: bool) -> int:
    """Return how many rows each table needs."""
    return grid.contexts * (DITHER_CONTEXTS if dither else 1)
