"""Entropy-coded quantization on the D4 lattice."""

import torch
from torch import Tensor

from ..coding.range_coder import ContextMachine
from ..search.lattice import nearest_d4, parity
from .entropy_coded import EntropyCodedQuantizer


class LatticeQuantizerD4(EntropyCodedQuantizer):
    """Quantizes blocks of four features to the nearest point of D4, whose cells are rounder than cubes.

    This saves up to 0.06 bit a feature over :class:`RateAllocatedECDQ` at the same error. The sent features
    form blocks in order of their rates, each axis scaled by its own step; up to three left over are rounded
    singly. A block's sum is even, so its last coordinate is sent halved, which is how the gain reaches the bytes.

    The dither is uniform over one period of the lattice. Modulo the lattice that is the Voronoi cell, over
    which the error is therefore uniform.

    Args:
        num_features: Size of the input along ``dim``; any number.
        bits, rule, dither, seed, checksum, dim: As for :class:`RateAllocatedECDQ`.

    Example:
        >>> z = torch.randn(4000, 10)
        >>> LatticeQuantizerD4(10, bits=32).fit(z)(z).shape
        torch.Size([4000, 10])
    """

    def __init__(
        self,
        num_features: int,
        bits: float,
        *,
        rule: str = "mi",
        dither: bool = True,
        seed: int = 0,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, bits, rule, dither, seed, checksum, dim, device, dtype)
        self._finish_init()

    def _machine(self) -> ContextMachine:
        # State 2 * place + parity: the place in the block, and the parity of the block's sum so far.
        counting = [(2 * (state // 2 + 1) + state % 2, 2 * (state // 2 + 1) + 1 - state % 2) for state in range(6)]
        return ContextMachine((*counting, (0, 0), (0, 0)), (0,) * 7 + (self._state_stride,))

    def _search(self, scaled: Tensor, dither: Tensor | None, used: Tensor | None) -> tuple[Tensor, Tensor]:
        blocks, singles = self._split(scaled)
        points = torch.cat([nearest_d4(blocks).flatten(-2), singles.round()], -1)
        period = self._period()
        is_odd = parity(points) * (period - 1)
        return (points - is_odd) / period, is_odd.long() * self._state_stride

    def _points(self, symbols: Tensor, states: Tensor | None) -> Tensor:
        return symbols * self._period() + (0 if states is None else states != 0)

    def _spread_dither(self, offsets: Tensor) -> Tensor:
        return offsets * self._period()

    def _widen(self, used: Tensor) -> Tensor:
        blocks, singles = self._split(used)
        return torch.cat([blocks.any(-1, keepdim=True).expand_as(blocks).flatten(-2), singles], -1)

    def _order(self, resolution: Tensor) -> Tensor:
        return resolution.argsort(descending=True, stable=True)[: int(resolution.count_nonzero())]

    def _split(self, features: Tensor) -> tuple[Tensor, Tensor]:
        blocks = self.active_features // 4
        return features[..., : 4 * blocks].unflatten(-1, (blocks, 4)), features[..., 4 * blocks :]

    def _period(self) -> Tensor:
        """2 for the last feature of a block, and 1 for the others."""
        return 1 + (torch.arange(self.active_features, device=self.sent.device) % 4 == 3).float()
