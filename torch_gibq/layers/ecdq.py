"""Entropy-coded dithered scalar quantization under a bit budget."""

from dataclasses import replace

import torch

from torch_gibq._plain_checks import check_amount, check_choice
from torch_gibq.coding.grids import Grid, PricedGrid
from torch_gibq.fitting.budget import Goal

from .entropy_coded import EntropyCodedQuantizer


class RateAllocatedECDQ(EntropyCodedQuantizer):
    """Rounds each feature with a step of its own, chosen so that the bits go where the task needs them.

    With the dither ``u``, which both ends derive, ``k = round(z / step + u)`` is coded given ``u`` and the
    receiver gets ``(k - u) step``. Train mode draws a new ``u`` for every value; eval mode derives it from
    ``seed``, the value's place in its sample and ``counter``. With a different counter for each packet, the
    error is uniform and independent of ``z``. Features without bits are not sent and come out as their means.

    Args:
        num_features: Size of the input along ``dim``.
        bits: Mean packet length of a sample, in bits, on data like that given to ``fit``.
        cap: Make ``bits`` a ceiling on every whole packet, for any input. Each packet then names its own step, so
            one fit serves every ``max_bytes`` below that. It turns dither off.
        rule: How ``fit(z, y)`` shares the bits: ``"mi"``, ``"gib"``, ``"mse"``, ``"reverse_waterfilling"`` or
            ``"entropy"``. Without ``y``, the first four minimise the error in ``z``. The default is ``"mi"``, with a
            warning if that costs much of the squared error of real targets.
        accounting: ``"nominal"`` makes ``bits`` the paper's count, which real packets exceed.
        dither: Without it, values are rebuilt at centroids: fewer bits, but an error that depends on ``z``.
        beta: The trade-off of ``rule="gib"``.
        seed: It decides the dither of eval mode, and is saved with the layer.
        checksum: End each packet on a CRC-32, which counts in ``bits``.
        dim: Where the features lie.

    Example:
        >>> z = torch.randn(4000, 8)
        >>> quantizer = RateAllocatedECDQ(8, bits=24).fit(z).eval()
        >>> torch.equal(quantizer.decompress(quantizer.compress(z)), quantizer(z))
        True
    """

    name = "ecdq"
    _settings = (*EntropyCodedQuantizer._settings, "accounting", "beta")

    def __init__(
        self,
        num_features: int,
        bits: float,
        *,
        cap: bool = False,
        rule: str | None = None,
        accounting: str = "real",
        dither: bool = True,
        beta: float | None = None,
        seed: int = 0,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.accounting = accounting
        self.beta = beta
        super().__init__(
            num_features,
            bits,
            cap=cap,
            rule=rule,
            dither=dither,
            seed=seed,
            checksum=checksum,
            dim=dim,
            device=device,
            dtype=dtype,
        )

    @property
    def grid(self) -> Grid:
        return PricedGrid() if self.cap else Grid()

    def _goal(self) -> Goal:
        goal = replace(super()._goal(), beta=self.beta)
        return replace(goal, bits=self.bits, is_nominal=True) if self.accounting == "nominal" else goal

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("accounting", self.accounting, ("real", "nominal"))
        if self.cap and self.accounting == "nominal":
            raise ValueError("a cap counts real bytes, so it cannot go with accounting='nominal'.")
        if self.beta is not None:
            check_amount("beta", self.beta)
            if self.rule != "gib":
                raise ValueError(f"beta={self.beta} only has a meaning with rule='gib'. Leave it out.")
