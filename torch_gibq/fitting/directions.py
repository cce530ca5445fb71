"""The directions of an input that a projection keeps for a target."""

import numpy as np
from torch import Tensor

from torch_gibq._plain_checks import check_choice
from torch_gibq.theory.cca import cca, critical_betas, gib_powers, prediction_axes
from torch_gibq.theory.information import reverse_waterfill
from torch_gibq.theory.moments import Moments

OBJECTIVES = ("mi", "mse")


def task_directions(moments: Moments, objective: str, beta: float | None = None) -> tuple[Tensor, Tensor]:
    """Return directions that give features of unit variance, best first, and the power each should get."""
    check_choice("objective", objective, OBJECTIVES)
    if not moments.has_target:
        raise ValueError("fitting needs targets. Pass y, or batches of (x, y).")
    axes = cca(moments) if objective == "mi" else prediction_axes(moments)
    if len(axes.values) == 0:
        raise ValueError("x predicts nothing of y: one of them is constant, or there is only one class.")
    if objective == "mse":
        return axes.directions, axes.values
    powers = gib_powers(axes.values, beta)
    if not powers.any():
        first = float(critical_betas(axes.values)[0])
        raise ValueError(f"beta={beta} keeps no feature. Raise it above the first critical beta, {first:.6g}.")
    return axes.directions, powers


def expected_squared_error(moments: Moments, objective: str, count: int) -> float:
    """Return how much of the target's variance the best ``count`` directions leave, at a mean of one bit each."""
    directions = task_directions(moments, objective)[0][:count]
    explained = np.sort((directions @ moments.cov_xy).square().sum(1).numpy())[::-1].copy()
    kept = explained @ (1 - 4.0 ** -reverse_waterfill(explained, len(explained)))
    return 1 - float(kept / moments.cov_y.trace())
