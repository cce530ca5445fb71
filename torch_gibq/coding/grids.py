"""The sets of points that values are rounded to. A grid knows geometry and search, and holds no state.

Values come in steps, as float32 with the samples first and the features last. Each gets a *symbol*, the integer that
is sent, and a *state*: 0 or 1, which the receiver works out from the earlier symbols and which picks a table's row.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from torch_gibq._arrays import Array, arange, cast, expand, flatten, from_numpy, full, is_numpy, look_up, namespace
from torch_gibq.search import grid_kinds
from torch_gibq.search.lattice import nearest_d4, parity
from torch_gibq.search.trellis_codes import NEXT_STATES, PRICED_SYMBOLS, STATE_COUNTS, trellis_points

from .entropy_model import EntropyModel
from .prior import in_coding_order
from .range_coder import ContextMachine

if TYPE_CHECKING:
    from torch import Tensor

STRETCH = 512
"""How many values a trellis runs through before it starts again, which costs about a bit each time.

Stretches are searched side by side, so this bounds the sequential steps of a thread and of an exported graph.
"""


@dataclass(frozen=True)
class Grid:
    """The integers, and the base of all other grids."""

    contexts: ClassVar[int] = 1
    """How many states there are."""
    error_per_bit: ClassVar[float] = 0.0
    """The squared error, in steps, that the search trades for one bit."""
    ideal_error: ClassVar[float | None] = None
    """The squared error in steps, if the grid is so near Shannon's curve that bits can be planned on that."""
    rounding_error: ClassVar[float] = 1 / 12
    """The mean squared error at high rates, in steps."""
    unit: ClassVar[float] = 1.0
    """The step at which the error is about that of rounding to whole numbers."""

    def search(self, values: Array, tables: Array, costs: Array, weights: Array) -> tuple[Array, Array | None]:
        """Return the symbols and their states. A value that is not sent has a negative table."""
        return values.round(), None

    def search_costs(self, model: EntropyModel) -> Array | None:
        """Return what :meth:`search` needs to know of the tables, or ``None`` if it only looks for near points."""
        return None

    def points(self, symbols: Array, states: Array) -> Array:
        """Return the integer grid points that the symbols stand for."""
        return symbols

    def machine(self, features: int) -> ContextMachine:
        """Return the machine that gives the range coder each symbol's state."""
        return ContextMachine()

    def states_of(self, symbols: Array, used: Array | None) -> Array | None:
        """Return the states that :meth:`search` gave with these symbols, in operations that can be exported."""
        return None

    def period(self, like: Array) -> Array | float:
        """Return the length after which the grid repeats, along each of the features on the last dimension."""
        return 1.0

    def widen(self, used: Array) -> Array:
        """Extend the choice of features to those that can only be sent together with them."""
        return used

    def cell_edges(self, magnitudes: "Tensor") -> "Tensor":
        """For fitting: where each symbol ends and the next begins, in periods, with the states first."""
        return (magnitudes + 0.5).expand(self.contexts, -1)

    def order(self, resolution: "Tensor") -> "Tensor":
        """For fitting: the features to send in coding order, given each one's spread, or 0 to leave it out."""
        return resolution.nonzero()[:, 0]


@dataclass(frozen=True)
class PricedGrid(Grid):
    """The integers, where a value takes the farther neighbour if that saves enough bits."""

    error_per_bit: ClassVar[float] = 0.12

    def search(self, values: Array, tables: Array, costs: Array, weights: Array) -> tuple[Array, Array | None]:
        cell_of_zero = tables.clip(min=0) * costs.shape[2] + PRICED_SYMBOLS

        def cost(symbols: Array) -> Array:
            cells = 2 * (cell_of_zero + cast(symbols.clip(-PRICED_SYMBOLS, PRICED_SYMBOLS), "int64"))
            error = (values - symbols - look_up(costs, cells)) ** 2
            if weights is not None:
                error = weights * error
            return error + look_up(costs, cells + 1)

        lower = namespace(values).floor(values)
        return lower + (cost(lower + 1) < cost(lower)), None

    def search_costs(self, model: EntropyModel) -> Array:
        """Return the offset and the price of each small symbol, (tables, contexts, symbols, 2)."""
        symbols = from_numpy(np.arange(-PRICED_SYMBOLS, PRICED_SYMBOLS + 1, dtype=np.float32), model.cdf)
        tables = arange(len(model.cdf), model.cdf)[:, None, None]
        states = cast(arange(self.contexts, model.cdf)[:, None], "int8")
        offsets = model.centroid_offsets(self.points(symbols, states), tables)
        prices = self.error_per_bit * model.code_lengths(symbols, self.contexts * tables + states)
        return namespace(prices).stack([offsets, prices], -1)


@dataclass(frozen=True)
class D4Grid(Grid):
    """Blocks of four features on the lattice D4. A block's sum is even, so its last symbol is sent halved."""

    contexts: ClassVar[int] = 2

    def search(self, values: Array, tables: Array, costs: Array, weights: Array) -> tuple[Array, Array]:
        blocks, singles = _split_blocks(values)
        points = _join_blocks(nearest_d4(blocks), singles.round())
        period = self.period(values)
        is_odd = parity(points) * (period - 1)
        return (points - is_odd) / period, cast(is_odd, "int8")

    def points(self, symbols: Array, states: Array) -> Array:
        return symbols * self.period(symbols) + states

    def machine(self, features: int) -> ContextMachine:
        # Its state is 2 * place + parity: the place in the block, and the parity of the block's sum so far.
        counting = [(state + 2, (state + 2) ^ 1) for state in range(6)]
        return ContextMachine((*counting, (0, 0), (0, 0)), (0,) * 7 + (1,), features)

    def states_of(self, symbols: Array, used: Array | None) -> Array:
        blocks, singles = _split_blocks(symbols)
        is_odd = parity(parity(blocks[..., :3]).sum(-1))
        is_last = arange(4, symbols) == 3
        return cast(_join_blocks(is_odd[..., None] * is_last, namespace(singles).zeros_like(singles)), "int8")

    def period(self, like: Array) -> Array:
        return 1 + cast(arange(like.shape[-1], like) % 4 == 3, "float32")

    def widen(self, used: Array) -> Array:
        blocks, singles = _split_blocks(used)
        return _join_blocks(expand(blocks.any(-1)[..., None], blocks.shape), singles)

    def order(self, resolution: "Tensor") -> "Tensor":
        return resolution.argsort(descending=True, stable=True)[: int(resolution.count_nonzero())]


@dataclass(frozen=True)
class TrellisGrid(PricedGrid):
    """Two interleaved grids, between which a trellis of ``states`` switches. It restarts every ``stretch`` values."""

    states: int
    stretch: int = STRETCH

    contexts: ClassVar[int] = 2
    error_per_bit: ClassVar[float] = 0.35
    ideal_error: ClassVar[float] = error_per_bit / math.log(4)  # On Shannon's curve, a bit is worth ln 4 errors.
    rounding_error: ClassVar[float] = ideal_error
    unit: ClassVar[float] = 0.55

    def search(self, values: Array, tables: Array, costs: Array, weights: Array) -> tuple[Array, Array]:
        if is_numpy(values):
            from torch_gibq.search.trellis_kernels import search as trellis_search
        else:
            from torch_gibq.search.trellis import trellis_search  # type: ignore[assignment]

        tables = in_coding_order(tables, values.shape)
        weights = full((1, 1), 1.0, values) if weights is None else in_coding_order(weights, values.shape)
        symbols, states = trellis_search(flatten(values), tables, weights, costs, self.states, self.stretch)
        return symbols.reshape(values.shape), states.reshape(values.shape)

    def points(self, symbols: Array, states: Array) -> Array:
        return trellis_points(symbols, states)

    def machine(self, features: int) -> ContextMachine:
        return ContextMachine(NEXT_STATES[self.states], (0, 1) * (self.states // 2), self.stretch)

    def states_of(self, symbols: "Tensor", used: "Tensor | None") -> "Tensor":
        from torch_gibq.search.trellis import trellis_grids

        if used is not None:
            used = used.expand_as(symbols).flatten(1)
        return trellis_grids(symbols.flatten(1), used, self.states, self.stretch).reshape(symbols.shape)

    def cell_edges(self, magnitudes: "Tensor") -> "Tensor":
        return namespace(magnitudes).stack([2 * magnitudes + 1, (2 * magnitudes).clamp(min=0.5)])

    def order(self, resolution: "Tensor") -> "Tensor":
        # Paths start in one state, and so with few choices. That costs least on features that are mostly zero.
        return resolution.argsort(stable=True)[int((resolution == 0).sum()) :]


_KINDS = {
    Grid: grid_kinds.INTEGERS,
    PricedGrid: grid_kinds.INTEGERS,
    D4Grid: grid_kinds.D4,
    TrellisGrid: grid_kinds.TRELLIS,
}


GRID_STATES = (0, 1, *STATE_COUNTS)


def grid_with(states: int) -> Grid:
    """Return a trellis. With 1 state each value is priced alone, and with 0 it is only rounded."""
    if states > 1:
        return TrellisGrid(states)
    return PricedGrid() if states else Grid()


def kind_of(grid: Grid, user: str) -> int:
    """Return the number by which compiled loops and exported files know a grid, or say that ``user`` cannot."""
    methods = ("search", "points", "machine", "period", "widen")
    for known, kind in _KINDS.items():
        if all(getattr(type(grid), name) is getattr(known, name) for name in methods):
            return kind
    raise ValueError(f"{user} cannot use the grid {type(grid).__name__}, only those of 'ecdq', 'd4' and 'trellis'.")


def _split_blocks(features: Array) -> tuple[Array, Array]:
    """Return the whole blocks of four, and the features that are left over."""
    count = features.shape[-1] // 4
    blocks = features[..., : 4 * count].reshape(*features.shape[:-1], count, 4)
    return blocks, features[..., 4 * count :]


def _join_blocks(blocks: Array, singles: Array) -> Array:
    return namespace(blocks).concatenate([flatten(blocks, -2), singles], -1)
