"""The sets of points that values are rounded to. A grid knows geometry and search, and holds no state.

Values come in steps, as float32 (samples, positions, features). Each gets a *symbol*, the integer that is sent,
and a *state*: 0 or 1, which the receiver works out from the earlier symbols and which picks a row of the table.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq.coding.entropy_model import EntropyModel, look_up
from torch_gibq.coding.range_coder import ContextMachine
from torch_gibq.search.grid_kinds import D4, INTEGERS, TRELLIS, GridArrays
from torch_gibq.search.lattice import nearest_d4, parity
from torch_gibq.search.trellis import trellis_grids, trellis_points, trellis_search
from torch_gibq.search.trellis_codes import NEXT_STATES, PRICED_SYMBOLS

STRETCH = 512
"""How many values a trellis runs through before it starts again, which costs about a bit each time.

Stretches are searched side by side, so this bounds the sequential steps of a thread and of an exported graph.
"""


@dataclass(frozen=True)
class Grid:
    """The integers, and the base of all other grids."""

    kind: ClassVar[int] = INTEGERS
    contexts: ClassVar[int] = 1
    """How many states there are."""
    ideal_error: ClassVar[float | None] = None
    """The squared error in steps, if the grid is so near Shannon's curve that bits can be planned on that."""

    def machine(self, features: int) -> ContextMachine:
        """Return the machine that gives the receiver each symbol's state."""
        return ContextMachine()

    def search_costs(self, model: EntropyModel) -> Tensor | None:
        """Return what :meth:`search` needs to know of the tables, or ``None`` if it only looks for near points."""
        return None

    def arrays(self, costs: Tensor | None) -> GridArrays:
        """Describe the grid for the compiled loops."""
        return GridArrays(self.kind, (torch.zeros(0).float() if costs is None else costs).flatten().numpy(force=True))

    def search(
        self, values: Tensor, tables: Tensor, costs: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the symbols and their states. A value that is not sent has a negative table."""
        return values.round(), None

    def states_of(self, symbols: Tensor, used: Tensor | None) -> Tensor | None:
        """Return the states that :meth:`search` gave with these symbols."""
        return None

    def points(self, symbols: Tensor, states: Tensor | None) -> Tensor:
        """Return the integer grid points that the symbols stand for."""
        return symbols

    def cell_edges(self, magnitudes: Tensor) -> Tensor:
        """Return where each symbol ends and the next begins, in periods, with a first dimension for the states."""
        return (magnitudes + 0.5).expand(self.contexts, -1)

    def period(self, like: Tensor) -> Tensor | float:
        """Return the length after which the grid repeats, along each of the features on the last dimension."""
        return 1.0

    def widen(self, used: Tensor) -> Tensor:
        """Extend the choice of features to those that can only be sent together with them."""
        return used

    def order(self, resolution: Tensor) -> Tensor:
        """Return the features to send in coding order, given each one's deviation in steps, or 0 to leave it out."""
        return resolution.nonzero()[:, 0]


@dataclass(frozen=True)
class PricedGrid(Grid):
    """The integers, where a value takes the farther neighbour if that saves enough bits."""

    error_per_bit: ClassVar[float] = 0.12
    """The squared error, in steps, that the search trades for one bit."""
    rounding_error: ClassVar[float] = 1 / 12
    """The mean squared error at high rates, in steps."""
    unit: ClassVar[float] = 1.0
    """The step at which the error is about that of rounding to whole numbers."""

    def search_costs(self, model: EntropyModel) -> Tensor:
        """Return the offset and the price of each small symbol, (tables, contexts, symbols, 2)."""
        symbols = torch.arange(-PRICED_SYMBOLS, PRICED_SYMBOLS + 1).float()
        tables, states = torch.arange(len(model.cdf))[:, None, None], torch.arange(self.contexts)[:, None]
        offsets = model.centroid_offsets(self.points(symbols, states), tables)
        prices = self.error_per_bit * model.code_lengths(symbols, self.contexts * tables + states)
        return torch.stack([offsets, prices], -1)

    def search(
        self, values: Tensor, tables: Tensor, costs: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        assert costs is not None
        first, lower = tables.clamp(min=0) * costs.shape[2] + PRICED_SYMBOLS, values.floor()

        def cost(symbols: Tensor) -> Tensor:
            cells = 2 * (first + symbols.clamp(-PRICED_SYMBOLS, PRICED_SYMBOLS).long())
            error = (values - symbols - look_up(costs, cells)).square()
            return (error if weights is None else weights * error) + look_up(costs, cells + 1)

        return lower + (cost(lower + 1) < cost(lower)), None


@dataclass(frozen=True)
class D4Grid(Grid):
    """Blocks of four features on the lattice D4. A block's sum is even, so its last symbol is sent halved."""

    kind: ClassVar[int] = D4
    contexts: ClassVar[int] = 2

    def machine(self, features: int) -> ContextMachine:
        # Its state is 2 * place + parity: the place in the block, and the parity of the block's sum so far.
        counting = [(2 * (state // 2 + 1) + state % 2, 2 * (state // 2 + 1) + 1 - state % 2) for state in range(6)]
        return ContextMachine((*counting, (0, 0), (0, 0)), (0,) * 7 + (1,), features)

    def search(
        self, values: Tensor, tables: Tensor, costs: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        blocks, singles = _blocks_of_four(values)
        points = torch.cat([nearest_d4(blocks).flatten(-2), singles.round()], -1)
        period = self.period(values)
        is_odd = parity(points) * (period - 1)
        return (points - is_odd) / period, is_odd.long()

    def states_of(self, symbols: Tensor, used: Tensor | None) -> Tensor:
        blocks, singles = _blocks_of_four(symbols)
        last = parity(parity(blocks[..., :3]).sum(-1, keepdim=True))
        return torch.cat([pad(last, (3, 0)).flatten(-2), torch.zeros_like(singles)], -1).long()

    def points(self, symbols: Tensor, states: Tensor | None) -> Tensor:
        return symbols * self.period(symbols) + (0 if states is None else states)

    def period(self, like: Tensor) -> Tensor:
        return 1 + (torch.arange(like.shape[-1], device=like.device) % 4 == 3).float()

    def widen(self, used: Tensor) -> Tensor:
        blocks, singles = _blocks_of_four(used)
        return torch.cat([blocks.any(-1, keepdim=True).expand_as(blocks).flatten(-2), singles], -1)

    def order(self, resolution: Tensor) -> Tensor:
        return resolution.argsort(descending=True, stable=True)[: int(resolution.count_nonzero())]


@dataclass(frozen=True)
class TrellisGrid(PricedGrid):
    """Two interleaved grids, between which a trellis of ``states`` switches. It restarts every ``stretch`` values."""

    states: int
    stretch: int

    kind: ClassVar[int] = TRELLIS
    error_per_bit: ClassVar[float] = 0.35
    contexts: ClassVar[int] = 2
    ideal_error: ClassVar[float] = error_per_bit / math.log(4)  # On Shannon's curve, a bit is worth ln 4 errors.
    rounding_error: ClassVar[float] = ideal_error
    unit: ClassVar[float] = 0.55

    def machine(self, features: int) -> ContextMachine:
        return ContextMachine(NEXT_STATES[self.states], (0, 1) * (self.states // 2), self.stretch)

    def arrays(self, costs: Tensor | None) -> GridArrays:
        return super().arrays(costs)._replace(states=self.states)

    def search(
        self, values: Tensor, tables: Tensor, costs: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        assert costs is not None
        weights = values.new_ones(1, 1) if weights is None else as_packet_rows(weights, values)
        rows = (as_packet_rows(part, values) for part in (values, tables))
        symbols, grids = trellis_search(*rows, weights, costs, self.states, self.stretch)  # type: ignore[call-arg, arg-type]
        return symbols.reshape(values.shape), grids.reshape(values.shape)

    def states_of(self, symbols: Tensor, used: Tensor | None) -> Tensor:
        used = None if used is None else used.expand_as(symbols).flatten(1)
        return trellis_grids(symbols.flatten(1), used, self.states, self.stretch).reshape(symbols.shape)

    def points(self, symbols: Tensor, states: Tensor | None) -> Tensor:
        return trellis_points(symbols, 0 if states is None else states)

    def cell_edges(self, magnitudes: Tensor) -> Tensor:
        return torch.stack([2 * magnitudes + 1, (2 * magnitudes).clamp(min=0.5)])

    def order(self, resolution: Tensor) -> Tensor:
        # Paths start in one state, and so with few choices. That costs least on features that are mostly zero.
        return resolution.argsort(stable=True)[int((resolution == 0).sum()) :]


def as_packet_rows(tensor: Tensor, like: Tensor) -> Tensor:
    """Lay out what broadcasts to ``like`` (samples, positions, features) in coding order, (1 or samples, values)."""
    whole = tensor.expand(tensor.shape[0] if tensor.dim() == 3 else 1, *like.shape[1:])
    return rearrange(whole, "sample position feature -> sample (position feature)")


def _blocks_of_four(features: Tensor) -> tuple[Tensor, Tensor]:
    blocks = features.shape[-1] // 4
    return features[..., : 4 * blocks].unflatten(-1, (blocks, 4)), features[..., 4 * blocks :]
