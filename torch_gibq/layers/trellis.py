"""Entropy-coded trellis quantization."""

import math

import torch
from torch import Tensor

from ..coding.range_coder import ContextMachine
from ..coding.tables import code_lengths, look_up
from ..search.lattice import parity
from ..search.trellis import STATE_COUNTS, cheapest_path, next_states
from ..theory.checks import check_choice
from .centroids import centroid_offsets
from .entropy_coded import EntropyCodedQuantizer
from .steps import Curves, shannon_curves

_ERROR_PER_BIT = 0.35
"""The squared error, in steps, that the search trades for one bit."""
_RATED_SYMBOLS = 32
"""The search gives all symbols beyond this magnitude one code length; by then lengths hardly change."""
_PIECE_ELEMENTS = 1 << 16


class TrellisQuantizer(EntropyCodedQuantizer):
    """Quantizes all features of a position together, for rates within a few percent of Shannon's bound.

    Two grids interleave: the even multiples of a feature's step, and the odd multiples with zero. The parity
    of each index moves a state machine that picks the next feature's grid, and Viterbi's search finds the
    indices with the least error plus code length. Decoding is as quick as for a scalar quantizer.

    The gain grows with the number of features sent, and needs about eight to appear. There is no dither, so
    train and eval mode agree.

    Args:
        num_features: Size of the input along ``dim``.
        states: Size of the trellis, a power of two from 4 to 256. More states cost time and save bits.
        bits, rule, checksum, dim: As for :class:`RateAllocatedECDQ`.

    Example:
        >>> z = torch.randn(4000, 16)
        >>> len(TrellisQuantizer(16, bits=32).fit(z).compress(z))
        4000
    """

    _settings = ("bits", "rule", "states", "checksum")
    _table_rounds = 2

    def __init__(
        self,
        num_features: int,
        bits: float,
        *,
        rule: str = "mi",
        states: int = 32,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, bits, rule, False, 0, checksum, dim, device, dtype)
        self.states = states
        self._finish_init()

    def _machine(self) -> ContextMachine:
        return ContextMachine(next_states(self.states), (0, 1) * (self.states // 2))

    def _points(self, symbols: Tensor, states: Tensor | int | None) -> Tensor:
        return 2 * symbols - (0 if states is None else states) * symbols.sign()

    def _search(self, scaled: Tensor, dither: Tensor | None, used: Tensor | None) -> tuple[Tensor, Tensor]:
        rows = scaled.flatten(0, 1)
        used = torch.ones_like(rows, dtype=torch.bool) if used is None else used.flatten(0, 1)
        prices = self._prices()
        if torch.compiler.is_compiling() or scaled.device.type != "cpu":
            symbols, grids = self._search_rows(rows, used, prices)
        else:  # Pieces that fit the cache.
            size = max(1, _PIECE_ELEMENTS // max(1, self.active_features))
            pieces = [
                self._search_rows(*piece, prices) for piece in zip(rows.split(size), used.split(size), strict=True)
            ]
            symbols, grids = (torch.cat(parts) for parts in zip(*pieces, strict=True))
        return symbols.view_as(scaled), grids.view_as(scaled)

    def _search_rows(self, rows: Tensor, used: Tensor, prices: Tensor | None) -> tuple[Tensor, Tensor]:
        offers = [offer for grid in (0, 1) for offer in self._offers(rows, grid, prices)]
        symbols, costs = (torch.stack(parts, -1) for parts in zip(*offers, strict=True))
        branches = cheapest_path(costs, used, self.states)
        return symbols.gather(-1, branches[..., None])[..., 0], branches // 2

    def _offers(self, rows: Tensor, grid: int, prices: Tensor | None) -> list[tuple[Tensor, Tensor]]:
        """The best even and the best odd symbol on ``grid``, each with its cost."""
        sign = 1 - 2 * (rows < 0).float()
        inner = ((rows.abs() + grid) / 2).floor()
        below, middle, above = ((inner + shift) * sign for shift in (-1, 0, 1))
        below_cost, middle_cost, above_cost = (self._cost(rows, k, grid, prices) for k in (below, middle, above))
        other, other_cost = torch.where(below_cost < above_cost, below, above), below_cost.minimum(above_cost)
        is_odd = parity(inner) > 0
        return [
            (torch.where(is_odd, other, middle), torch.where(is_odd, other_cost, middle_cost)),
            (torch.where(is_odd, middle, other), torch.where(is_odd, middle_cost, other_cost)),
        ]

    def _cost(self, rows: Tensor, symbols: Tensor, grid: int, prices: Tensor | None) -> Tensor:
        points = self._points(symbols, grid)
        if prices is None:  # Before the first tables exist, a Gaussian of the feature's spread stands in.
            return (rows - points).square() + _ERROR_PER_BIT * 0.72 * (points / self.spread).square()
        error = rows - points - centroid_offsets(points, self.table_index, self.centroids.float())
        first = (2 * self.table_index + grid) * prices.shape[-1] + _RATED_SYMBOLS
        return error.square() + look_up(prices, first + symbols.clamp(-_RATED_SYMBOLS, _RATED_SYMBOLS).long())

    def _prices(self) -> Tensor | None:
        """The code length of the small symbols under each table and grid, in units of error."""
        if self.cdf.shape[0] == 0:
            return None
        symbols = torch.arange(-_RATED_SYMBOLS, _RATED_SYMBOLS + 1, device=self.cdf.device).float()
        slots = torch.arange(2 * self.cdf.shape[0], device=self.cdf.device)[:, None]
        return _ERROR_PER_BIT * code_lengths(symbols, slots, self.cdf)

    def _order(self, resolution: Tensor) -> Tensor:
        # Paths start in one state, and so with few choices. That costs least on features that are mostly zero.
        return resolution.argsort(stable=True)[int((resolution == 0).sum()) :]

    def _curves(self, standardized: Tensor) -> Curves:
        # On Shannon's curve, a bit is worth ``2 ln 2`` times the error.
        return shannon_curves(standardized.shape[1], _ERROR_PER_BIT / math.log(4))

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("states", self.states, STATE_COUNTS)
