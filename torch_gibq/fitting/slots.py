"""Chooses the coefficients that a quantizer is offered, and makes the rows to fit it on."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .decomposition import Decomposition

_CANDIDATE_MARGIN = 3.0
"""Coefficients this far below the Gaussian water level are still offered bits, as heavy tails come cheaper."""
_DOUBT = 4.0
"""Over the number of rows, this is how far the log of a deviation is taken to be uncertain."""
_FEWEST_ROWS = 256
_MOST_ELEMENTS = 1 << 25


def candidates(
    decompositions: Sequence[Decomposition], bits: float, keeps_all_channels: bool
) -> tuple[list[Tensor], float]:
    """Return the flat indices of each part's coefficients that may deserve some of ``bits``, strongest first.

    With ``keeps_all_channels``, vectors and tokens offer every direction, in case new data are large in one.
    The variance below which no bits are expected is returned too.
    """
    variance = torch.cat([each.variance.flatten() for each in decompositions])
    occurrences = torch.cat([each.sample.occurrences.expand_as(each.variance).flatten() for each in decompositions])
    noise = 1e-12 * float(variance.max())
    level = _water_level(variance, occurrences, bits)
    chosen = []
    for each in decompositions:
        ranked, order = each.variance.flatten().sort(descending=True, stable=True)
        least = noise if keeps_all_channels and not each.sample.layout.grid else max(noise, level / _CANDIDATE_MARGIN)
        chosen.append(order[: max(1, int((ranked > least).sum()))])
    return chosen, level / _CANDIDATE_MARGIN


def rows_like_new_data(decompositions: Sequence[Decomposition], chosen: Sequence[Tensor]) -> Tensor:
    """Return standardized values of the chosen coefficients, (rows, all chosen).

    Among few rows, a coefficient is chosen partly because its own values happen to be large. It then borrows those of
    similar coefficients, which also gives more rows. Random factors stand for the doubt about each deviation.
    """
    longest = max(_FEWEST_ROWS, *(len(each.standardized) for each in decompositions))
    count = min(longest, max(_FEWEST_ROWS // 4, _MOST_ELEMENTS // sum(map(len, chosen))))
    columns = []
    random = torch.Generator().manual_seed(0)
    for each, own in zip(decompositions, chosen, strict=True):
        values = each.standardized.flatten(1)
        sources = [own]
        if len(values) < _FEWEST_ROWS:
            order = each.smooth_variance.flatten().argsort(descending=True, stable=True)
            rank = order.argsort()[own]
            live = max(1, int(each.smooth_variance.count_nonzero()))
            sources = [order[(rank + shift + 1) % live] for shift in range(-(-count // len(values)))]
        rows = torch.cat([values[:count, source] for source in sources])
        rows = rows[torch.arange(count) % len(rows)]
        columns.append(rows * (min(1, _DOUBT / len(values)) * torch.randn(rows.shape, generator=random)).exp())
    return torch.cat(columns, 1)


def _water_level(variance: Tensor, occurrences: Tensor, bits: float) -> float:
    """Return the error at which Gaussian coefficients take ``bits`` in all."""
    is_live = (variance > 0) & (occurrences > 0)
    heights, order = (0.5 * variance[is_live].log2()).sort(descending=True)
    counts = occurrences[is_live][order]
    return 4.0 ** float((((counts * heights).cumsum(0) - bits) / counts.cumsum(0)).max())
