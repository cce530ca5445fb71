"""The linear encoder of the Gaussian information bottleneck."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._checks import as_features, check_dim, check_shape
from torch_gibq._plain_checks import check_amount, check_choice, check_count
from torch_gibq._precision import precise_linear
from torch_gibq.fitting.directions import OBJECTIVES, expected_squared_error, task_directions
from torch_gibq.fitting.ridge import fit_ridge
from torch_gibq.fitting.summary import Data, Needs, Summary, summarize
from torch_gibq.fitting.warnings import warn_if_squared_error_suffers
from torch_gibq.functional.origin import from_origin, stored_origin

from .stored import StoredModule


class GIBProjection(StoredModule[None]):
    """Projects on the directions of the input that say most about a target.

    ``fit(x, y)`` gives uncorrelated, zero-mean features, the most useful first; ``calibrate`` deals them out
    evenly if a ``VMIVQ`` takes them. Features beyond those that carry information are zero. ``weight`` and ``bias``
    are ordinary parameters and can be trained further.

    Args:
        in_features: Size of the input along ``dim``.
        out_features: Number of features to keep.
        beta: The bottleneck's trade-off. A canonical direction with eigenvalue ``l`` gets the variance
            ``(beta (1 - l) - 1) / l`` if that is positive; ``None`` is the limit, ``(1 - l) / l``.
        objective: ``"mi"`` for mutual information, by CCA. ``"mse"`` for regression error, by the principal
            axes of the linear prediction of ``y``; an error in a feature then costs the same in ``y``. The
            default is ``"mi"``, with a warning if that costs much of the squared error of real targets.
        dim: Where the features lie.

    Shape:
        ``(batch, ..., in_features, ...)`` to ``(batch, ..., out_features, ...)``, in the input's dtype.

    Example:
        >>> x = torch.randn(1000, 8)
        >>> GIBProjection(8, 2).fit(x, x[:, :2] + torch.randn(1000, 2))(x).shape
        torch.Size([1000, 2])

    Reference:
        Chechik, Globerson, Tishby and Weiss, "Information bottleneck for Gaussian variables".
    """

    _structure = ("in_features", "out_features")
    _settings = ("beta", "objective")
    _fit_results = ("has_origin",)

    origin: Tensor
    has_default_aim = False
    """Whether it aims for information only because nothing else was asked for."""

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        beta: float | None = None,
        objective: str | None = None,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(device, dtype)
        check_dim(type(self).__name__, dim)
        self.in_features = in_features
        self.out_features = out_features
        self.beta = beta
        self.objective = "mi" if objective is None else objective
        self.has_default_aim = objective is None and beta is None
        self.dim = dim
        self.has_origin = False
        self._finish_init()
        precise = torch.promote_types(self._like.dtype, torch.float32)
        self.weight = nn.Parameter(torch.zeros(out_features, in_features, device=device, dtype=precise))
        self.bias = nn.Parameter(torch.zeros(out_features, device=device, dtype=precise))

    def fit(self, x: Data, y: Any = None, *, targets: str = "auto", distributed: bool = True) -> "GIBProjection":
        """Set the layer up from data, which are given as for a quantizer's ``fit``, and return it."""
        with self._named_errors():
            self._check_settings()
            needs = Needs(self.in_features, regression=True)
            summary = summarize(x, y, needs, dim=self.dim, distributed=distributed, targets=targets)
        return self.fit_summary(summary, distributed)

    def fit_summary(self, summary: Summary, distributed: bool = False) -> "GIBProjection":
        """Like :meth:`fit`, from data that have been read already."""
        return self._assign_fit(lambda: self._fit(summary), distributed)

    def forward(self, x: Any) -> Tensor:
        self._require_fitted()
        x = as_features(type(self).__name__, x, self.in_features, self.dim, self._like.device, self.has_origin)
        rows = x.movedim(self.dim, -1)
        if self.has_origin:
            rows = from_origin(rows, self.origin)
        return precise_linear(rows, self.weight, self.bias, -1).movedim(-1, self.dim).to(x.dtype).contiguous()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, dim={self.dim}"

    def _fit(self, summary: Summary) -> dict[str, Any]:
        moments = fit_ridge(summary, type(self).__name__).moments
        directions, powers = task_directions(moments, self.objective, self.beta)
        if self.has_default_aim and self.objective == "mi" and not summary.has_labels:
            errors = (expected_squared_error(moments, objective, self.out_features) for objective in ("mi", "mse"))
            warn_if_squared_error_suffers(type(self).__name__, "objective", *errors)
        weight = (directions * powers.sqrt()[:, None])[: self.out_features]
        weight = nn.functional.pad(weight, (0, 0, 0, self.out_features - len(weight)))
        return {"weight": weight, "bias": -weight @ moments.mean_x, **stored_origin(summary.origin, self.in_features)}

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        return {"origin": (2, self.in_features)}

    def _check_settings(self) -> None:
        check_count("in_features", self.in_features)
        check_count("out_features", self.out_features)
        check_choice("has_origin", self.has_origin, (False, True))
        check_choice("objective", self.objective, OBJECTIVES)
        if self.beta is not None:
            check_amount("beta", self.beta)
            if self.objective != "mi":
                raise ValueError(f"beta={self.beta} only has a meaning with objective='mi'. Leave it out.")

    def _prepare(self) -> None:
        self._check_buffer_shapes()
        check_shape("weight", self.weight, self.out_features, self.in_features)
        check_shape("bias", self.bias, self.out_features)
