"""The base of the variable-rate quantizers: it stores a :class:`FeatureCode`, and a subclass names the grid."""

from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torch_gibq._checks import as_indices, check_amount, check_choice, check_count, check_shape
from torch_gibq._tensors import moved
from torch_gibq.coding.entropy_model import STORED_WIDTH, EntropyModel
from torch_gibq.coding.feature_arrays import FeatureArrays
from torch_gibq.coding.request import Request
from torch_gibq.coding.scales import NUM_CENTROIDS, OPENING_SYMBOLS, SCALES
from torch_gibq.coding.tokens import MAX_STEPS
from torch_gibq.fitting.budget import Fit, Goal, fit_code, follow_drift, scale_classes, why_off_budget
from torch_gibq.fitting.summary import Data, Needs, Summary
from torch_gibq.fitting.tables import gaussian_bank
from torch_gibq.fitting.warnings import warn_of_few_rows, warn_of_spending
from torch_gibq.functional.capped_code import CappedCode
from torch_gibq.functional.feature_code import FeatureCode
from torch_gibq.functional.grid_coder import GridCoder, count_contexts
from torch_gibq.functional.grids import Grid
from torch_gibq.theory.allocation import RULES

from .quantizer import Quantized, Quantizer

_MOST_OWN_TABLES = 1024
_MOST_OWN_ROWS = 2048
_STANDBY_SPREAD = 0.16
_UNSENT_STEP = 8
"""The stored step of a feature that is not sent, in deviations. It matters only to an average of two fits."""

QuantizerT = TypeVar("QuantizerT", bound="EntropyCodedQuantizer")


class EntropyCodedQuantizer(Quantizer[FeatureCode]):
    """A quantizer on a grid, scaled for each feature, whose symbols are range coded.

    Features that get no bits are not sent, and come out as their means. A narrow layer refines the bank's tables
    into one for each feature, which follows skewed and sparse features. A wide one uses the bank as it is, and
    so does a capped one, whose steps change from packet to packet.
    """

    is_fixed_rate = False

    _settings: ClassVar[tuple[str, ...]] = ("bits", "cap", "rule", "dither", "checksum")
    _fit_results: ClassVar[tuple[str, ...]] = (*Quantizer._fit_results, "seed", "tables")
    _watched = ("header", "mean", "deviation", "step_size", "order", "probabilities", "centroids")

    mean: Tensor
    deviation: Tensor
    step_size: Tensor
    order: Tensor
    """Each feature's place in the coding order, counted from 1, or 0 if it is not sent."""
    probabilities: Tensor
    centroids: Tensor

    def __init__(
        self,
        num_features: int,
        bits: float,
        *,
        cap: bool = False,
        rule: str = "mi",
        dither: bool = True,
        seed: int = 0,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, checksum, dim, device, dtype)
        # Under a cap the step follows the input, so no dither could make the error independent of it.
        self.bits, self.cap, self.rule, self.dither, self.seed = bits, cap, rule, False if cap else dither, seed
        self.tables: list[int] | None = None
        """The table of each sent feature, where it does not follow from the rest, as after a fit of format 1."""
        self._finish_init()

    @classmethod
    def for_budget(
        cls, num_features: int, bits: float, *, rule: str, rows: int, positions: float = 1.0, **options: Any
    ) -> Quantizer[Any]:
        if "dither" in cls._settings:
            # Centroids need fewer bits than dither, but the paper's nominal count only has a meaning with dither.
            options.setdefault("dither", options.get("accounting") == "nominal")
        return cls(num_features, bits, rule=rule, **options)

    @property
    def grid(self) -> Grid:
        """The points that values are rounded to."""
        raise NotImplementedError

    @property
    def active_features(self) -> int:
        return self._prepared.sent.shape[0] if self.fitted else 0

    @property
    def standby_features(self) -> Tensor | None:
        return self.deviation < _STANDBY_SPREAD * self.step_size

    @property
    def sent(self) -> Tensor:
        """The features that are sent, in coding order."""
        return self._require_fitted().sent

    @property
    def step(self) -> Tensor:
        """The step of each sent feature."""
        return self._require_fitted().step

    @property
    def spread(self) -> Tensor:
        """The deviation of each sent feature, in steps."""
        return self._require_fitted().spread

    def rebudget(self: QuantizerT, x: Data, *, distributed: bool = True) -> QuantizerT:
        return self._follow_drift(x, distributed, keeps_values=False)

    def settle(self, x: Data) -> None:
        if not self.cap:  # A cap holds anyway. Only a feature's own table can follow it while its grid stays.
            self._follow_drift(x, False, keeps_values=self._has_own_tables and self.tables is None)

    def _follow_drift(self: QuantizerT, x: Data, distributed: bool, *, keeps_values: bool) -> QuantizerT:
        code = moved(self._require_fitted(), "cpu")
        summary = self._summarize(x, None, distributed, origin=self.origin.cpu().double().sum(0))

        def followed() -> dict[str, Any]:
            stored = self._stored(follow_drift(code, summary, self._goal(), keeps_means=keeps_values), summary)
            return {**stored, "centroids": self.centroids.cpu().clone()} if keeps_values else stored

        return self._set_from(followed, distributed)

    def as_arrays(self) -> FeatureArrays:
        if type(self.grid).__module__ != Grid.__module__:  # The compiled loops know no other grids.
            super().as_arrays()
        return self._require_fitted().as_arrays(self.cap)

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        return Quantized(*self._prepared.quantize(rows, request, self.training), rows.new_zeros(()))

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        return self._prepared.round(rows, request, self.training)

    def _encode(self, rows: Tensor, request: Request) -> list[bytes]:
        return self._prepared.encode(rows, request)

    def _decode(self, payloads: Sequence[bytes], request: Request) -> Tensor:
        return self._prepared.decode(payloads, request)

    @property
    def _num_symbols(self) -> int:
        return self._prepared.num_symbols

    def _dequantize(self, symbols: Tensor, request: Request) -> Tensor:
        return self._prepared.dequantize(symbols.float(), request)

    def _usual_row(self) -> Tensor:
        return self._prepared.mean

    def _shared_state(self) -> list[Tensor]:
        code, model = self._prepared, self._prepared.coder.model
        return [
            code.mean,
            code.step,
            model.centroids,
            code.sent,
            code.tables,
            model.cdf,
            code.sent.new_tensor(self.seed),
            *[code.deviation] * self.cap,
        ]

    def _needs(self) -> Needs:
        return Needs(self.num_features, rows=self.summary_rows)

    def _goal(self) -> Goal:
        seed = self.seed if self.dither else None
        return Goal(self.grid, self.frame.payload_bits(self.bits), self.rule, seed, self._has_own_tables, self.cap)

    def _fit(self, summary: Summary) -> dict[str, Any]:
        goal, name = self._goal(), type(self).__name__
        fit = fit_code(summary, goal)
        warn_of_few_rows(name, summary.moments.count)
        if not goal.is_nominal or not len(fit.code.sent):
            warn_of_spending(name, fit.bits, goal.bits, why_off_budget(fit, summary, goal))
        return self._stored(fit, summary)

    @property
    def _has_own_tables(self) -> bool:
        return not self.cap and self.num_features <= min(
            _MOST_OWN_TABLES, _MOST_OWN_ROWS // count_contexts(self.grid, self.dither)
        )

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        tables = self.num_features if self._has_own_tables else len(SCALES) + OPENING_SYMBOLS * self.cap
        return {
            **super()._blank_buffers(),
            **dict.fromkeys(("mean", "deviation", "step_size", "order"), (self.num_features,)),
            "probabilities": (tables, count_contexts(self.grid, self.dither), STORED_WIDTH),
            "centroids": (tables, NUM_CENTROIDS),
        }

    def _stored(self, fit: Fit, summary: Summary) -> dict[str, Any]:
        """Spread a code over buffers that have an entry for every feature."""
        code, sent = fit.code, fit.code.sent
        deviation = summary.moments.var_x.sqrt().float().clamp(1e-30, 1e30).index_copy(0, sent, code.deviation)
        probabilities, centroids = code.coder.model.probabilities(), code.coder.model.centroids
        if self._has_own_tables:
            unsent = gaussian_bank(self.grid, self.dither).probabilities()[0].expand(len(deviation), -1, -1)
            probabilities = unsent.index_copy(0, sent, probabilities)
            centroids = torch.zeros(len(deviation), NUM_CENTROIDS, dtype=torch.float32).index_copy(0, sent, centroids)
        return {
            "mean": code.mean,
            "deviation": deviation,
            "step_size": (_UNSENT_STEP * deviation).index_copy(0, sent, code.step),
            "order": torch.zeros_like(deviation).index_copy(0, sent, torch.arange(len(sent)).float() + 1),
            "probabilities": probabilities,
            "centroids": centroids,
            "tables": None,
        }

    def _prepare(self) -> FeatureCode:
        for name, shape in self._blank_buffers().items():
            if self.tables is not None and name in ("probabilities", "centroids"):
                shape = (len(self.probabilities), *shape[1:])
            check_shape(name, getattr(self, name), *shape)
        sent = self.order.argsort(stable=True)[int((self.order <= 0.5).sum()) :]
        mean, step, deviation = self.mean.float(), self.step_size.float()[sent], self.deviation.float()[sent]
        if not ((step > 0) & (deviation > 0)).all():
            raise ValueError("'step_size' and 'deviation' must be positive.")
        # No packet can hold a point beyond 4 * MAX_STEPS, so whatever decodes is then finite.
        if not (8 * MAX_STEPS * step + mean[sent].abs()).isfinite().all() or (self.centroids.abs() > MAX_STEPS).any():
            raise ValueError("the grid is too large for float32. Scale the features down.")

        probabilities, centroids = self.probabilities, self.centroids
        if self.tables is not None:
            tables = as_indices("tables", self.tables, len(probabilities))
            check_shape("tables", tables, len(sent))
        elif self._has_own_tables:
            probabilities, centroids, tables = probabilities[sent], centroids[sent], torch.arange(len(sent))
        else:
            tables = scale_classes(self.grid, deviation, step)
        coder = GridCoder.of(self.grid, EntropyModel.from_probabilities(probabilities, centroids))
        code = FeatureCode(coder, mean, sent, step, deviation, tables, self.seed if self.dither else None)
        return CappedCode.of(code) if self.cap else code

    def _check_settings(self) -> None:
        super()._check_settings()
        check_amount("bits", self.bits)
        check_choice("rule", self.rule, RULES)
        check_choice("dither", self.dither, (False, True))
        check_choice("cap", self.cap, (False,) if self.dither else (False, True))
        check_count("seed", self.seed, -(1 << 63), (1 << 63) - 1)
        self.frame.payload_bits(self.bits)
