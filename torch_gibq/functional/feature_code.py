"""The code for features whose statistics do not change: a mean, a step and a table for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gibq.coding.dither import dither_levels, dither_offsets
from torch_gibq.coding.feature_arrays import FeatureArrays
from torch_gibq.coding.request import Request

from .gradients import smooth_bits, straight_through
from .grid_coder import Conditions, GridCoder, Symbols, check_reach


@dataclass(frozen=True)
class FeatureCode:
    """Quantizes float32 rows of shape (samples, positions, features). Fitting makes one, and a layer keeps it.

    ::

        rows -> the sent features -> (value - mean) / step -> coder -> bytes
        rows <- the others' means <- value * step + mean  <- coder <-'
    """

    coder: GridCoder
    mean: Tensor
    """The mean of every feature."""
    sent: Tensor
    """The features that are sent, in coding order. The remaining tensors have one entry for each of them."""
    step: Tensor
    deviation: Tensor
    tables: Tensor
    seed: int | None
    """The seed of the dither, or ``None`` if values are rebuilt at centroids."""

    @property
    def spread(self) -> Tensor:
        """Each sent feature's deviation, in steps."""
        return self.deviation / self.step

    def quantize(self, rows: Tensor, request: Request, new_dither: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the values, the symbols and each sample's bits. The first and the last are differentiable."""
        chosen, known = self.select(rows), self.conditions(request, new_dither)
        scaled = self.scale(chosen, request)
        symbols = self.coder.search(scaled, known)
        integers, slopes = symbols.integers, smooth_bits(scaled, self.spread)
        if known.used is not None:
            integers, slopes = integers * known.used, slopes * known.used
        bits = straight_through(self.coder.code_lengths(symbols, known).sum((1, 2)), slopes.sum((1, 2)))
        values = straight_through(self._values(symbols, known), chosen)
        return self._scatter(values, self.mean), self._scatter(integers, torch.zeros_like(self.mean)), bits

    def round(self, rows: Tensor, request: Request, new_dither: bool) -> Tensor:
        """Return the values of :meth:`quantize` alone."""
        chosen, known = self.select(rows), self.conditions(request, new_dither)
        symbols = self.coder.search(self.scale(chosen.detach(), request), known)
        return self._scatter(straight_through(self._values(symbols, known), chosen), self.mean)

    def encode(self, rows: Tensor, request: Request) -> list[bytes]:
        scaled, known = self.scale(self.select(rows), request), self.conditions(request)
        check_reach(scaled)
        return self.coder.encode(self.coder.search(scaled, known), known)

    def decode(self, payloads: Sequence[bytes], request: Request) -> Tensor:
        known = self.conditions(request)
        symbols = self.coder.decode(payloads, known, request.positions, len(self.sent))
        return self._scatter(self._values(symbols, known), self.mean)

    @property
    def num_symbols(self) -> int:
        """How many symbols :meth:`quantize` gives for a position."""
        return self.mean.shape[0]

    def dequantize(self, symbols: Tensor, request: Request) -> Tensor:
        """Return the values that the symbols of :meth:`quantize` stand for."""
        known = self.conditions(request)
        return self._scatter(self._values(self.coder.with_states(self.select(symbols), known), known), self.mean)

    def as_arrays(self, is_capped: bool = False) -> FeatureArrays:
        model, grid = self.coder.model, self.coder.grid.arrays(self.coder.search_costs)
        tensors = (self.mean, self.sent, self.step, self.spread, self.tables, model.cdf, model.centroids)
        fields: list[Any] = [*(tensor.numpy(force=True) for tensor in tensors), grid.cells, grid.kind, grid.states]
        fields += [self.coder.machine(len(self.sent)), self.seed, is_capped]
        return FeatureArrays(*fields)

    def select(self, rows: Tensor) -> Tensor:
        """Return the sent features, in coding order."""
        return rows.gather(-1, self.sent.expand(*rows.shape[:-1], -1))

    def scale(self, chosen: Tensor, request: Request) -> Tensor:
        """Return the sent features in steps from their means, and 0 for those under the mask."""
        scaled, wanted = (chosen - self._sent_mean) / self.step, self._wanted(request)
        return scaled if wanted is None else torch.where(wanted, scaled, 0.0)

    def conditions(self, request: Request, new_dither: bool = False) -> Conditions:
        """With ``new_dither``, the dither is drawn at random, as for training, and not derived from the seed."""
        wanted, device, dither = self._wanted(request), self.mean.device, None
        if self.seed is not None and new_dither:
            shape = (request.samples, request.positions, self.sent.shape[0])
            dither = torch.rand(shape, device=device, dtype=torch.float32) - 0.5
        elif self.seed is not None:
            element = torch.arange(request.positions, device=device)[:, None] * self.mean.shape[0] + self.sent
            dither = dither_offsets(dither_levels(self.seed, request.counter, element).float())
        used = None if wanted is None else self.coder.grid.widen(wanted.expand(-1, -1, self.sent.shape[0]))
        return Conditions(self.tables, dither, used)

    @property
    def _sent_mean(self) -> Tensor:
        return self.mean.index_select(0, self.sent)

    def _wanted(self, request: Request) -> Tensor | None:
        mask = request.mask
        return mask if mask is None or mask.shape[-1] == 1 else self.select(mask)

    def _values(self, symbols: Symbols, known: Conditions) -> Tensor:
        return self.coder.values(symbols, known) * self.step + self._sent_mean

    def _scatter(self, chosen: Tensor, rest: Tensor) -> Tensor:
        return rest.expand(*chosen.shape[:-1], -1).scatter(-1, self.sent.expand_as(chosen), chosen)
