"""What the variable-rate quantizers share: a step for each feature, integer tables and the range coder."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ..coding import range_coder
from ..coding.dither import DITHER_CONTEXTS, dither_contexts, dither_levels, dither_offsets
from ..coding.range_coder import CodingModel, ContextMachine
from ..coding.tables import are_valid_tables, code_lengths
from ..coding.tokens import MAGNITUDE_BITS
from ..theory.allocation import RULES
from ..theory.checks import check_amount, check_choice, check_count, check_indices, check_shape
from . import budget
from .centroids import NUM_CENTROIDS, centroid_offsets
from .quantizer import Quantized, Quantizer, Request, straight_through
from .steps import Curves, measure_curves, real_resolutions
from .summary import Data, Relevance, Summary

MAX_STEPS = 2.0 ** (MAGNITUDE_BITS - 1)
"""How many steps from its mean a value may lie. ``forward`` saturates there, and ``compress`` refuses."""
_TAIL_WEIGHT = 8  # Degrees of freedom of the Student's t that lends the rate its gradient.

QuantizerT = TypeVar("QuantizerT", bound="EntropyCodedQuantizer")


class EntropyCodedQuantizer(Quantizer):
    """A quantizer on a grid, scaled per feature, whose indices are range coded.

    ::

        z -> (z - mean) / step -> _search -> symbols -> range coder
                                                |
        mean + step * (point - dither, or centroid) <- _points

    A subclass supplies the grid. Only the features in ``sent`` take part; the others come out as their means.
    """

    _settings: ClassVar[tuple[str, ...]] = ("bits", "rule", "dither", "checksum")
    _table_rounds: ClassVar[int] = 1
    """Rounds of quantizing and refitting the tables; more than one if the search reads them."""

    mean: Tensor
    sent: Tensor
    step: Tensor
    spread: Tensor
    table_index: Tensor
    cdf: Tensor
    centroids: Tensor
    seed: Tensor

    def __init__(
        self,
        num_features: int,
        bits: float,
        rule: str,
        dither: bool,
        seed: int,
        checksum: bool,
        dim: int,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(num_features, checksum, dim, device, dtype)
        self.bits, self.rule, self.dither = bits, rule, dither
        for name, dimensions, kind in (
            ("mean", 1, torch.float32),
            ("sent", 1, torch.int64),
            ("step", 1, torch.float32),
            ("spread", 1, torch.float32),  # Each sent feature's deviation, in steps.
            ("table_index", 1, torch.int64),
            ("cdf", 3, torch.int32),
            ("centroids", 2, torch.float32),
        ):
            self.register_buffer(name, torch.zeros((0,) * dimensions, dtype=kind, device=device))
        with self._naming_errors():
            check_count("seed", seed, -(1 << 63), (1 << 63) - 1)
        self.register_buffer("seed", torch.tensor(seed, dtype=torch.int64, device=device))

    @property
    def active_features(self) -> int:
        """How many features are sent."""
        return self.sent.shape[0]

    def rebudget(self: QuantizerT, x: Data, *, distributed: bool = True) -> QuantizerT:
        self._require_fitted()
        summary = self._summarize(x, None, distributed)
        return self._revise(lambda draft: draft._refit(summary), distributed)

    # The grid, which subclasses define.

    def _machine(self) -> ContextMachine:
        return ContextMachine()

    def _search(self, scaled: Tensor, dither: Tensor | None, used: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return the symbols of ``scaled`` (dither included), and what the machine adds to their contexts."""
        raise NotImplementedError

    def _points(self, symbols: Tensor, states: Tensor | None) -> Tensor:
        """The integer grid points that the symbols stand for."""
        return symbols

    def _spread_dither(self, offsets: Tensor) -> Tensor:
        """Stretch uniform ``offsets`` over one period of the grid."""
        return offsets

    def _widen(self, used: Tensor) -> Tensor:
        """Extend the choice of features to those that can only be sent together with them."""
        return used

    def _order(self, resolution: Tensor) -> Tensor:
        """The features to send, in coding order."""
        return resolution.nonzero()[:, 0]

    def _curves(self, standardized: Tensor) -> Curves:
        """What each feature's bits would buy."""
        return measure_curves(standardized, self.dither)

    def _planner(self, summary: Summary, live: Tensor, relevance: Relevance | None) -> budget.Planner:
        """Return a function from bits per row to the resolution of each ``live`` feature."""
        mean, variance = summary.moments.mean_x[live], summary.moments.var_x[live]
        curves = self._curves((summary.rows[:, live] - mean.float()) / variance.sqrt().float())
        beta = getattr(self, "beta", None)
        return lambda bits: real_resolutions(curves, bits, self.rule, variance, relevance, beta)

    # Quantizing and coding.

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        chosen, used = self._select(rows), self._used(request)
        scaled = self._scale(chosen, request)
        dither = self._dither(request, fresh=self.training)
        symbols, states = self._symbols(scaled.detach(), dither, used)
        values = straight_through(self._values(symbols, states, dither), chosen)

        # The tables give the exact length but no useful slope, so a smooth density lends its own.
        width = (_TAIL_WEIGHT - 2) * (self.spread.float().square() + 1 / 12)
        smooth = (_TAIL_WEIGHT + 1) / math.log(2) * _log_hypot(scaled * width.rsqrt())
        lengths = code_lengths(symbols, self._slots(states, dither), self.cdf)
        if used is not None:
            lengths, smooth, symbols = lengths * used, smooth * used, symbols * used
        bits = straight_through(lengths.sum((1, 2)), smooth.sum((1, 2)))
        symbols = self._scatter(symbols, torch.zeros_like(self.mean))
        return Quantized(self._scatter(values, self.mean), symbols, bits, rows.new_zeros(()))

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        chosen, dither = self._select(rows), self._dither(request, fresh=self.training)
        symbols, states = self._symbols(self._scale(chosen.detach(), request), dither, self._used(request))
        return self._scatter(straight_through(self._values(symbols, states, dither), chosen), self.mean)

    def _encode(self, rows: Tensor, request: Request) -> list[bytes]:
        scaled = self._scale(self._select(rows), request)
        if scaled.numel() and (farthest := max(map(abs, scaled.aminmax()))) > MAX_STEPS:
            raise self._error(
                f"a value lies {float(farthest):.3g} steps from its feature's mean, and the limit is "
                f"{MAX_STEPS:.3g}. Clamp the input, or fit on data like it."
            )
        return self._encode_scaled(scaled, request)

    def _encode_scaled(self, scaled: Tensor, request: Request) -> list[bytes]:
        dither, used = self._dither(request), self._used(request)
        symbols, _ = self._symbols(scaled, dither, used)
        return range_coder.encode(symbols, self._contexts(request, dither, used), self._model())

    def _decode(self, packets: Sequence[bytes], request: Request) -> Tensor:
        dither = self._dither(request)
        decoded = range_coder.decode(packets, self._contexts(request, dither, self._used(request)), self._model())
        symbols, states = (part.to(self.mean.device) for part in decoded)
        return self._scatter(self._values(symbols, states, dither), self.mean)

    @property
    def _sent_mean(self) -> Tensor:
        return self.mean.index_select(0, self.sent).float()

    def _select(self, rows: Tensor) -> Tensor:
        return rows.gather(-1, self.sent.expand(*rows.shape[:-1], -1))

    def _scatter(self, chosen: Tensor, rest: Tensor) -> Tensor:
        return rest.float().expand(*chosen.shape[:-1], -1).scatter(-1, self.sent.expand_as(chosen), chosen)

    def _wanted(self, request: Request) -> Tensor | None:
        mask = request.mask
        return mask if mask is None or mask.shape[-1] == 1 else self._select(mask)

    def _used(self, request: Request) -> Tensor | None:
        wanted = self._wanted(request)
        return None if wanted is None else self._widen(wanted.expand(-1, -1, self.active_features))

    def _scale(self, chosen: Tensor, request: Request) -> Tensor:
        scaled, wanted = (chosen - self._sent_mean) / self.step.float(), self._wanted(request)
        return scaled if wanted is None else torch.where(wanted, scaled, 0.0)

    def _dither(self, request: Request, *, fresh: bool = False) -> Tensor | None:
        if not self.dither:
            return None
        device = self.mean.device
        if fresh:
            shape = (request.samples, request.positions, self.active_features)
            return torch.rand(shape, device=device, dtype=torch.float32) - 0.5
        element = torch.arange(request.positions, device=device)[:, None] * self.num_features + self.sent
        return dither_offsets(dither_levels(self.seed, request.counter, element))

    def _symbols(self, scaled: Tensor, dither: Tensor | None, used: Tensor | None) -> tuple[Tensor, Tensor | None]:
        scaled = scaled.nan_to_num().clamp(-MAX_STEPS, MAX_STEPS)
        return self._search(scaled if dither is None else scaled + self._spread_dither(dither), dither, used)

    def _values(self, symbols: Tensor, states: Tensor | None, dither: Tensor | None) -> Tensor:
        points = self._points(symbols, states)
        if dither is None:
            points = points + centroid_offsets(points, self.table_index, self.centroids.float())
        else:
            points = points - self._spread_dither(dither)
        return points * self.step.float() + self._sent_mean

    @property
    def _state_stride(self) -> int:
        return DITHER_CONTEXTS if self.dither else 1

    @property
    def _num_contexts(self) -> int:
        return self._state_stride + max(self._machine().state_context)

    def _slots(self, states: Tensor | None, dither: Tensor | None) -> Tensor:
        slots = self.table_index * self._num_contexts
        slots = slots if dither is None else slots + dither_contexts(dither)
        return slots if states is None else slots + states

    def _contexts(self, request: Request, dither: Tensor | None, used: Tensor | None) -> Tensor:
        shape = (1, request.positions, self.active_features)
        contexts = self.sent.new_zeros(shape, dtype=torch.int8) if dither is None else dither_contexts(dither)
        return contexts if used is None else torch.where(used, contexts, range_coder.SKIPPED)

    def _model(self) -> CodingModel:
        return CodingModel(self.cdf, self.table_index, self._machine())

    def _shared_state(self) -> list[Tensor]:
        real = [self.mean.float(), self.step.float(), self.centroids.float()]
        return [*real, self.sent, self.table_index, self.cdf, self.seed]

    # Fitting.

    def _needs(self) -> dict[str, Any]:
        return {"width": self.num_features, "diagonal": True, "rows": 1 << 15}

    def _fit(self, summary: Summary) -> None:
        budget.allocate(self, summary)

    def _refit(self, summary: Summary) -> None:
        budget.follow_drift(self, summary)

    def _meet_budget(self, summary: Summary) -> None:
        budget.rescale_to_budget(self, summary)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_amount("bits", self.bits)
        check_choice("rule", self.rule, RULES)
        check_choice("dither", self.dither, (False, True))
        if self.bits < self._checksum_bits:
            raise ValueError(f"the checksum alone takes {self._checksum_bits} bits, but bits is {self.bits}.")

    def _check_state(self) -> None:
        if not self.fitted:
            return
        check_shape("mean", self.mean, self.num_features)
        check_indices("sent", self.sent, self.num_features, distinct=True)
        for name in ("step", "spread", "table_index"):
            check_shape(name, getattr(self, name), self.active_features)
        check_indices("table_index", self.table_index, len(self.cdf))
        check_shape("centroids", self.centroids, len(self.cdf), NUM_CENTROIDS)
        if not are_valid_tables(self.cdf) or self.cdf.shape[1] != self._num_contexts:
            raise ValueError(f"'cdf' must hold {self._num_contexts} rising coding tables for each feature.")
        if not ((self.step.float() > 0) & (self.spread.float() > 0)).all():
            raise ValueError("'step' and 'spread' must be positive.")
        # No packet can hold a point beyond 4 * MAX_STEPS, so whatever decodes is then finite.
        reach = 8 * MAX_STEPS * self.step.float() + self._sent_mean.abs()
        if not reach.isfinite().all() or (self.centroids.abs() > MAX_STEPS).any():
            raise ValueError("the grid is too large for float32. Scale the features down.")


def _log_hypot(x: Tensor) -> Tensor:
    """``log(sqrt(1 + x ** 2))``, finite for every finite ``x``."""
    return 0.5 * x.clamp(-1e18, 1e18).square().log1p()
