"""Entropy-coded trellis quantization."""

from dataclasses import replace
from typing import Any, ClassVar

import torch

from torch_gibq._plain_checks import check_choice, check_count
from torch_gibq.coding.grids import STRETCH, Grid, TrellisGrid
from torch_gibq.coding.request import MAX_ELEMENTS
from torch_gibq.fitting.budget import Fit, Goal
from torch_gibq.fitting.summary import Summary
from torch_gibq.search.trellis_codes import STATE_COUNTS

from .entropy_coded import EntropyCodedQuantizer


class TrellisQuantizer(EntropyCodedQuantizer):
    """Quantizes the values of a packet together, for rates within a few percent of Shannon's bound.

    Two grids interleave: the even multiples of a feature's step, and the odd multiples with zero. The parity
    of each index moves a state machine that picks the next feature's grid, and Viterbi's search finds the
    indices with the least error plus code length. Decoding is as quick as for a scalar quantizer.

    The gain grows with the number of values sent, and needs about eight to appear. There is no dither, so
    train and eval mode agree.

    Args:
        num_features: Size of the input along ``dim``.
        states: Size of the trellis, a power of two from 4 to 256. More states cost time and save bits.
        bits, cap, rule, checksum, dim: As for :class:`RateAllocatedECDQ`.

    Example:
        >>> z = torch.randn(4000, 16)
        >>> len(TrellisQuantizer(16, bits=32).fit(z).compress(z))
        4000
    """

    name = "trellis"
    short_packet_options: ClassVar[dict[str, Any]] = {"states": 128}
    _settings = ("bits", "cap", "rule", "states", "checksum")
    _fit_results = (*EntropyCodedQuantizer._fit_results, "stretch")

    def __init__(
        self,
        num_features: int,
        bits: float,
        *,
        cap: bool = False,
        rule: str | None = None,
        states: int = 32,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.states = states
        self.stretch = STRETCH
        super().__init__(
            num_features, bits, cap=cap, rule=rule, dither=False, checksum=checksum, dim=dim, device=device, dtype=dtype
        )

    @property
    def grid(self) -> Grid:
        return TrellisGrid(self.states, self.stretch)

    def _goal(self) -> Goal:
        return replace(super()._goal(), grid=TrellisGrid(self.states))

    def _stored(self, fit: Fit, summary: Summary) -> dict[str, Any]:
        return {**super()._stored(fit, summary), "stretch": STRETCH}

    def _check_settings(self) -> None:
        check_choice("states", self.states, STATE_COUNTS)
        check_count("stretch", self.stretch, most=MAX_ELEMENTS)
        super()._check_settings()
