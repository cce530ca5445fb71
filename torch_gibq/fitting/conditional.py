"""Fits the bank of a :class:`ConditionalCode` to a stream of values and their predicted scales."""

import functools
from collections.abc import Iterable

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq._arrays import largest_magnitude
from torch_gibq._ranks import from_all_ranks, from_first_rank
from torch_gibq._tensors import fitting_mode
from torch_gibq.coding.codes.entropy import EntropyCode
from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import STRETCH, Grid
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.tokens import check_steps
from torch_gibq.errors import warn

from .reservoir import Reservoir, joint_sample
from .tables import fit_bank_near, refit, searched_bank

ENOUGH_VALUES = 1 << 21
_FEWEST_VALUES = 1 << 13
_ROUNDS = 4


def fit_conditional(grid: Grid, batches: Iterable[tuple[Tensor, Tensor]], distributed: bool) -> EntropyModel:
    """Each batch holds values in steps from their means, and their predicted deviations in steps."""

    def sample() -> tuple[Tensor, int]:
        reservoir = Reservoir(ENOUGH_VALUES // STRETCH, 2 * ENOUGH_VALUES, 1)
        for scaled, spread in batches:
            pairs = torch.stack([scaled.flatten(), spread.flatten().clamp(min=1e-9)]).detach().cpu()
            if not pairs.isfinite().all():
                raise ValueError("the values, scales or means hold NaN or inf. Remove those.")
            check_steps(largest_magnitude(pairs[0]))
            pairs = pad(pairs, (0, -pairs.shape[1] % STRETCH))
            reservoir.add(rearrange(pairs, "part (row place) -> row (part place)", place=STRETCH))
        return reservoir.rows(), reservoir.seen

    rows = joint_sample(*zip(*from_all_ranks(sample, distributed), strict=True))
    if not len(rows):
        raise ValueError("the data are empty. Pass at least one batch.")
    scaled, spread = rows[:, None].chunk(2, -1)
    count = int(spread.count_nonzero())
    if count < _FEWEST_VALUES:
        warn(f"The tables are fitted on only {count} values, so they gain little. Give {_FEWEST_VALUES} or more.")

    @fitting_mode()
    def fitted() -> EntropyModel:
        start = searched_bank(grid)
        prior = Prior.from_deviation(torch.zeros_like(scaled), 1.0, spread)._replace(used=spread > 0)
        estimator = functools.partial(fit_bank_near, start)
        code, _ = refit(EntropyCode(GridCoder.of(grid, start)), scaled, prior, estimator, _ROUNDS)
        return code.coder.model

    return from_first_rank(fitted, distributed)
