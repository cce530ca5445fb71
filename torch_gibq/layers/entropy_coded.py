"""The base of the variable-rate quantizers: it stores a :class:`FixedCode`, and a subclass names the grid."""

from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torch_gibq._checks import as_indices, check_shape
from torch_gibq._plain_checks import check_amount, check_choice, check_count
from torch_gibq._tensors import moved
from torch_gibq.coding.capped_search import check_grid
from torch_gibq.coding.codes.capped import CappedCode
from torch_gibq.coding.codes.fixed import FixedCode
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, STORED_WIDTH, EntropyModel
from torch_gibq.coding.grid_coder import Coded, GridCoder, count_contexts
from torch_gibq.coding.grids import Grid
from torch_gibq.coding.levels import OPENING_SYMBOLS
from torch_gibq.coding.request import Request
from torch_gibq.coding.scales import SCALES
from torch_gibq.coding.tokens import MAX_STEPS
from torch_gibq.fitting.budget import (
    Fit,
    Goal,
    expected_squared_error,
    fit_code,
    follow_drift,
    scale_classes,
    why_off_budget,
)
from torch_gibq.fitting.summary import Data, Needs, Summary
from torch_gibq.fitting.tables import gaussian_bank
from torch_gibq.fitting.warnings import warn_if_squared_error_suffers, warn_of_few_rows, warn_of_spending
from torch_gibq.functional.gradients import smooth_bits, straight_through, with_noise_that_follows
from torch_gibq.theory.allocation import RULES

from .quantizer import Quantized, Quantizer

_MOST_OWN_TABLES = 1024
_MOST_OWN_ROWS = 2048
_STANDBY_SPREAD = 0.16
_UNSENT_STEP = 8
"""The stored step of a feature that is not sent, in deviations. It matters only to an average of two fits."""

SelfT = TypeVar("SelfT", bound="EntropyCodedQuantizer")


class EntropyCodedQuantizer(Quantizer[FixedCode]):
    """A quantizer on a grid, scaled for each feature, whose symbols are range coded.

    Features that get no bits are not sent, and come out as their means. A narrow layer refines the bank's tables
    into one for each feature, which follows skewed and sparse features. A wide one uses the bank as it is, and
    so does a capped one, whose steps change from packet to packet.
    """

    is_fixed_rate = False

    _settings: ClassVar[tuple[str, ...]] = ("bits", "cap", "rule", "dither", "checksum")
    _fit_results: ClassVar[tuple[str, ...]] = (*Quantizer._fit_results, "seed", "tables")
    _watched = ("header", "mean", "deviation", "step_size", "order", "probabilities", "centroids")

    has_default_aim = False
    """Whether it aims for information only because nothing else was asked for."""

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
        rule: str | None = None,
        dither: bool = True,
        seed: int = 0,
        checksum: bool = False,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(num_features, checksum, dim, device, dtype)
        self.bits = bits
        self.cap = cap
        self.rule = "mi" if rule is None else rule
        self.has_default_aim = rule is None
        # Under a cap the step follows the input, so no dither could make the error independent of it.
        self.dither = False if cap else dither
        self.seed = seed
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

    def rebudget(self: SelfT, x: Data, *, keep_values: bool = False, distributed: bool = True) -> SelfT:
        code = moved(self._require_fitted(), "cpu")
        if keep_values and not self.can_drift:
            return self
        # Only a feature's own table can follow it while its grid stays.
        keep_values = keep_values and self._has_own_tables and self.tables is None
        summary = self._summarize(x, None, distributed, origin=self.origin.cpu().double().sum(0))

        def followed() -> dict[str, Any]:
            state = self._stored(follow_drift(code, summary, self._goal(), keeps_means=keep_values), summary)
            if keep_values:
                del state["centroids"]
            return state

        return self._assign_fit(followed, distributed)

    def scale_steps(self, factor: float) -> None:
        """Multiply all steps, and learn nothing else. Unlike :meth:`rebudget`, this cannot overfit a small sample."""
        self._require_fitted()
        # The bank has a table for the new spread. A feature's own table stays, and so does the spread that it is for.
        names = ("step_size", "deviation") if self._has_own_tables else ("step_size",)
        self._assign({name: factor * getattr(self, name) for name in names})

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        code = self._prepared
        coded = self._search(rows, request)
        bits = code.bits([coded])
        if self.can_drift:  # A capped packet has its length whatever the input, and a price would only crush that.
            bits = straight_through(bits, smooth_bits(coded.original_steps, coded.prior.spread).sum((1, 2)))
        return Quantized(self._values(coded), code.symbols([coded]), bits, rows.new_zeros(()))

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        return self._values(self._search(rows, request))

    def _search(self, rows: Tensor, request: Request) -> Coded:
        code = self._prepared
        if self.training and code.seed is not None:
            shape = (request.samples, request.positions, code.sent.shape[0])
            request = request._replace(dither=torch.rand(shape, device=rows.device, dtype=torch.float32) - 0.5)
        return code.search(rows, request)[0]

    def _values(self, coded: Coded) -> Tensor:
        code = self._prepared
        steps = code.coder.steps(coded)
        values = straight_through(coded.prior.from_steps(steps), coded.original)
        if coded.prior.zoom is not None and values.requires_grad:
            spread = coded.prior.zero_if_unused(code.spread.expand_as(steps))
            values = values + with_noise_that_follows(coded.original_steps, steps, spread) * code.step
        return code.join([values])

    def _shared_state(self) -> list[Tensor]:
        code = self._prepared
        model = code.coder.model
        state = [code.mean, code.step, model.centroids, code.sent, code.tables, model.cdf]
        state.append(code.sent.new_tensor(self.seed))
        return [*state, code.deviation] if self.cap else state

    def _needs(self) -> Needs:
        return Needs(self.num_features, rows=self.summary_rows)

    def _goal(self) -> Goal:
        seed = self.seed if self.dither else None
        return Goal(self.grid, self.frame.payload_bits(self.bits), self.rule, seed, self._has_own_tables, self.cap)

    def _fit(self, summary: Summary) -> dict[str, Any]:
        goal = self._goal()
        name = type(self).__name__
        fit = fit_code(summary, goal)
        warn_of_few_rows(name, summary.moments.count)
        if not goal.is_nominal or not len(fit.code.sent):
            warn_of_spending(name, fit.bits, goal.bits, why_off_budget(fit, summary, goal))
        has_values = summary.moments.has_target and not summary.has_labels
        if self.has_default_aim and self.rule == "mi" and has_values and not goal.is_nominal:
            errors = (expected_squared_error(summary, replace(goal, rule=rule)) for rule in ("mi", "mse"))
            warn_if_squared_error_suffers(name, "rule", *errors)
        return self._stored(fit, summary)

    @property
    def _has_own_tables(self) -> bool:
        most = min(_MOST_OWN_TABLES, _MOST_OWN_ROWS // count_contexts(self.grid, self.dither))
        return not self.cap and self.num_features <= most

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
        code = fit.code
        sent = code.sent
        deviation = summary.moments.var_x.sqrt().float().clamp(1e-30, 1e30).index_copy(0, sent, code.deviation)
        probabilities = code.coder.model.probabilities()
        centroids = code.coder.model.centroids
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

    def _prepare(self) -> FixedCode:
        self._check_buffer_shapes(**self._shapes_of_listed_tables())
        sent = self.order.argsort(stable=True)[int((self.order <= 0.5).sum()) :]
        mean = self.mean.float()
        step = self.step_size.float()[sent]
        deviation = self.deviation.float()[sent]
        if not ((step > 0) & (deviation > 0)).all():
            raise ValueError("'step_size' and 'deviation' must be positive.")
        # No packet can hold a point beyond 4 * MAX_STEPS, so whatever decodes is then finite.
        if not (8 * MAX_STEPS * step + mean[sent].abs()).isfinite().all() or (self.centroids.abs() > MAX_STEPS).any():
            raise ValueError("the grid is too large for float32. Scale the features down.")

        model, tables = self._tables(sent, step, deviation)
        seed = self.seed if self.dither else None
        code = FixedCode(GridCoder.of(self.grid, model), mean, sent, step, deviation, tables, seed)
        room = self.frame.room(None, 1)
        return code if room is None else CappedCode.of(code, int(room[0]))

    def _tables(self, sent: Tensor, step: Tensor, deviation: Tensor) -> tuple[EntropyModel, Tensor]:
        """Return the tables, and the number of each sent feature's."""
        if self.tables is None and self._has_own_tables:
            model = EntropyModel.from_probabilities(self.probabilities[sent], self.centroids[sent])
            return model, torch.arange(len(sent))
        model = EntropyModel.from_probabilities(self.probabilities, self.centroids)
        if self.tables is None:
            return model, scale_classes(self.grid, deviation, step)
        tables = as_indices("tables", self.tables, len(self.probabilities))
        check_shape("tables", tables, len(sent))
        return model, tables

    def _shapes_of_listed_tables(self) -> dict[str, tuple[int, ...]]:
        """A fit of format 1 may have any number of tables."""
        if self.tables is None:
            return {}
        usual = self._blank_buffers()
        return {name: (len(self.probabilities), *usual[name][1:]) for name in ("probabilities", "centroids")}

    def _check_settings(self) -> None:
        super()._check_settings()
        check_amount("bits", self.bits)
        check_choice("rule", self.rule, RULES)
        check_choice("dither", self.dither, (False, True))
        check_choice("cap", self.cap, (False,) if self.dither else (False, True))
        check_count("seed", self.seed, -(1 << 63), (1 << 63) - 1)
        self.frame.payload_bits(self.bits)
        if self.cap:
            check_grid(self.grid)
