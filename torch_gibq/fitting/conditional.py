"""Fits the bank of a :class:`ConditionalCode` to a stream of values and their predicted scales."""

from collections.abc import Iterable

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq._ranks import from_all_ranks, from_first_rank
from torch_gibq._tensors import fitting_mode
from torch_gibq.coding.entropy_model import EntropyModel, tables_for
from torch_gibq.functional.grid_coder import Conditions, GridCoder, check_reach
from torch_gibq.functional.grids import STRETCH, PricedGrid

from .reservoir import Reservoir, joint_sample
from .tables import fit_bank_near, searched_bank
from .warnings import warn

ENOUGH_VALUES = 1 << 21
_FEWEST_VALUES = 1 << 13
_ROUNDS = 4


def fit_conditional(grid: PricedGrid, batches: Iterable[tuple[Tensor, Tensor]], distributed: bool) -> EntropyModel:
    """Each batch holds values in steps from their means, and their predicted deviations in steps."""

    def sample() -> tuple[Tensor, int]:
        reservoir = Reservoir(ENOUGH_VALUES // STRETCH, 2 * ENOUGH_VALUES, 1)
        for scaled, spread in batches:
            pairs = torch.stack([scaled.flatten(), spread.flatten().clamp(min=1e-9)]).detach().cpu()
            if not pairs.isfinite().all():
                raise ValueError("the values, scales or means hold NaN or inf. Remove those.")
            check_reach(pairs[0])
            pairs = pad(pairs, (0, -pairs.shape[1] % STRETCH))
            reservoir.add(rearrange(pairs, "part (row place) -> row (part place)", place=STRETCH))
        return reservoir.rows(), reservoir.seen

    rows = joint_sample(*zip(*from_all_ranks(sample, distributed), strict=True))
    if not len(rows):
        raise ValueError("the data are empty. Pass at least one batch.")
    scaled, spread = rows[:, None].chunk(2, -1)
    if (count := int(spread.count_nonzero())) < _FEWEST_VALUES:
        warn(f"The tables are fitted on only {count} values, so they gain little. Give {_FEWEST_VALUES} or more.")

    @fitting_mode()
    def fitted() -> EntropyModel:
        known, model = Conditions(tables_for(spread), used=spread > 0), searched_bank(grid)
        for _ in range(_ROUNDS):
            coder = GridCoder.of(grid, model)
            model = fit_bank_near(searched_bank(grid), coder, scaled, coder.search(scaled, known), known)
        return model

    return from_first_rank(fitted, distributed)
