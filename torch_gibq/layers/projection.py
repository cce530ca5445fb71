"""The linear encoder of the Gaussian information bottleneck."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._checks import check_amount, check_choice, check_count, check_shape
from torch_gibq._precision import precise_linear
from torch_gibq.fitting.directions import OBJECTIVES, task_directions
from torch_gibq.fitting.ridge import fit_ridge
from torch_gibq.fitting.summary import Needs, Summary

from .base import Layer


class GIBProjection(Layer[None]):
    """Projects on the directions of the input that say most about a target.

    ``fit(x, y)`` gives uncorrelated, zero-mean features, the most useful first. Features beyond those that
    carry information are zero. ``weight`` and ``bias`` are ordinary parameters and can be trained further.

    Args:
        in_features: Size of the input along ``dim``.
        out_features: Number of features to keep.
        beta: The bottleneck's trade-off. A canonical direction with eigenvalue ``l`` gets the variance
            ``(beta (1 - l) - 1) / l`` if that is positive; ``None`` is the limit, ``(1 - l) / l``.
        objective: ``"mi"`` for mutual information, by CCA. ``"mse"`` for regression error, by the principal
            axes of the linear prediction of ``y``; an error in a feature then costs the same in ``y``.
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

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        beta: float | None = None,
        objective: str = "mi",
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dim, device, dtype)
        self.in_features, self.out_features = in_features, out_features
        self.beta, self.objective = beta, objective
        self._finish_init()
        precise = torch.promote_types(self._like.dtype, torch.float32)
        self.weight = nn.Parameter(torch.zeros(out_features, in_features, device=device, dtype=precise))
        self.bias = nn.Parameter(torch.zeros(out_features, device=device, dtype=precise))

    def forward(self, x: Any) -> Tensor:
        x = self._checked_input(x)
        centred = self._moved_by_origin(x.movedim(self.dim, -1), -1)
        return precise_linear(centred, self.weight, self.bias, -1).movedim(-1, self.dim).to(x.dtype).contiguous()

    def _needs(self) -> Needs:
        return Needs(self.in_features, regression=True)

    def _fit(self, summary: Summary) -> dict[str, Any]:
        moments = fit_ridge(summary, type(self).__name__).moments
        directions, powers = task_directions(moments, self.objective, self.beta)
        weight = (directions * powers.sqrt()[:, None])[: self.out_features]
        weight = nn.functional.pad(weight, (0, 0, 0, self.out_features - len(weight)))
        return {"weight": weight, "bias": -weight @ moments.mean_x}

    def _check_settings(self) -> None:
        check_count("in_features", self.in_features)
        check_count("out_features", self.out_features)
        check_choice("objective", self.objective, OBJECTIVES)
        if self.beta is not None:
            check_amount("beta", self.beta)
            if self.objective != "mi":
                raise ValueError(f"beta={self.beta} only has a meaning with objective='mi'. Leave it out.")

    def _prepare(self) -> None:
        check_shape("weight", self.weight, self.out_features, self.in_features)
        check_shape("bias", self.bias, self.out_features)
