"""Figures 3 to 5: rules that share a budget among the features of a dithered scalar quantizer."""

import torch

from torch_gibq import GIBProjection, RateAllocatedECDQ, TaskCodec, allocate_bits
from torch_gibq.recipes.regression.evaluation import evaluate
from torch_gibq.theory.cca import critical_betas
from torch_gibq.theory.information import ACCOUNTINGS, dithered_rate, task_distortion_bound

from .problems import GaussianProblem
from .store import Row
from .study import Study, grid

INPUTS = 100
TARGETS = 70

_BUDGETS = range(50, 251, 25)
_LATENT_SIZES = range(10, TARGETS + 1, 10)
_LATENT_SIZE_BUDGETS = (70, 90, 120)
_HEAT_MAP_BUDGETS = range(50, 101, 10)
_JUST_ABOVE = 1 + 1e-6


def rules_by_budget(study: Study) -> list[Row]:
    """Figure 3: the four rules on all features."""
    rules = ("mi", "gib", "reverse_waterfilling", "entropy")
    points = grid(accounting=ACCOUNTINGS, rule=rules, budget=study.thin(_BUDGETS), latent_size=[TARGETS])
    return study.average(scalar_codec, study.gaussian_trials(INPUTS, TARGETS, study.settings.trials), points)


def rules_by_latent_size(study: Study) -> list[Row]:
    """Figure 4: the rules on the first features only."""
    rules = ("mi", "mi_truncated", "gib", "reverse_waterfilling")
    sizes = study.thin(_LATENT_SIZES)
    points = grid(accounting=ACCOUNTINGS, budget=_LATENT_SIZE_BUDGETS, rule=rules, latent_size=sizes)
    return study.average(scalar_codec, study.gaussian_trials(INPUTS, TARGETS, study.settings.trials), points)


def bits_by_feature(study: Study) -> list[Row]:
    """Figure 5: where the MI rule puts its bits, and the GIB rule when it is offered as many features."""
    points = grid(accounting=ACCOUNTINGS, rule=("mi", "gib"), budget=study.thin(_HEAT_MAP_BUDGETS))
    return study.average(matched_codec, study.gaussian_trials(INPUTS, TARGETS, study.settings.trials), points)


def scalar_codec(problem: GaussianProblem, accounting: str, rule: str, budget: float, latent_size: int) -> Row:
    """``mi`` shares the budget among the features it is given; ``mi_truncated`` loses the bits of the others."""
    if rule == "mi_truncated":
        budget -= float(allocate_bits(problem.eigenvalues, budget, accounting=accounting)[latent_size:].sum())
        rule = "mi"
    beta = None if rule == "mi" else problem.largest_beta(latent_size)
    return _measure(problem, accounting, rule, budget, latent_size, beta)


def matched_codec(problem: GaussianProblem, accounting: str, rule: str, budget: float) -> Row:
    """The GIB rule gets the least beta at which the bottleneck holds every feature that the MI rule sends."""
    size = TARGETS
    beta = None
    if rule == "gib":
        size = int(allocate_bits(problem.eigenvalues, budget, accounting=accounting).count_nonzero())
        beta = float(critical_betas(problem.eigenvalues)[size - 1]) * _JUST_ABOVE
    return _measure(problem, accounting, rule, budget, size, beta)


def _measure(problem: GaussianProblem, accounting: str, rule: str, bits: float, size: int, beta: float | None) -> Row:
    layer = RateAllocatedECDQ(size, bits, rule=rule, accounting=accounting, beta=beta if rule == "gib" else None)
    codec = TaskCodec(GIBProjection(INPUTS, size, beta=beta), layer, TARGETS).fit(problem.moments)
    result = evaluate(codec, problem.task.test)

    sdr = torch.zeros(TARGETS).index_copy(0, layer.sent, 12 * layer.spread.square())
    nominal = sdr.clamp(min=1).log2() / 2
    return {
        "bits": result.bits,
        "nominal_bits": float(nominal.sum()),
        "active_features": result.active_features,
        "nmse": result.nmse,
        "bound_nmse": task_distortion_bound(problem.moments, result.bits or 0),
        # A packet cannot be divided among its features, so their real shares are entropies.
        "bits_by_feature": (nominal if accounting == "nominal" else dithered_rate(sdr)).tolist(),
    }
