"""Fits an entropy model to the symbols that a grid chose.

Estimates lean on one another, so that little data goes a long way. A table of the bank starts from a Gaussian of
its scale. A feature's own table starts from what the other features of its scale have shown.
"""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_gibq._tensors import fitting_mode
from torch_gibq.coding.entropy_model import (
    STORED_WIDTH,
    EntropyModel,
    centroid_cells,
    tables_for,
    tokenize,
)
from torch_gibq.coding.scales import NUM_CENTROIDS, SCALES
from torch_gibq.coding.tokens import NUM_TOKENS, token_cells
from torch_gibq.functional.grid_coder import Conditions, GridCoder, Symbols, count_contexts
from torch_gibq.functional.grids import Grid, PricedGrid

_SPARE_TOKENS = 16  # They give room beyond the data seen: an octave, or eight steps each way.
_ESCAPE_SHARE = 0.01
_GAUSSIAN_SAMPLES = 2.0
"""The Gaussian that a table starts from counts as this many symbols."""
_LEAST_TAIL_SAMPLES = 0.01
_BANK_SAMPLES = (4.0, 16.0, 64.0, 256.0, 1024.0, 8192.0)
"""The bank counts as one of these numbers of symbols in a feature's own table, whichever predicts best."""
_BANK_SAMPLES_IN_CENTROID = 16
_NEIGHBOURS = 5
_LEAST_KEPT = 0.5
_OPENING_SPREADS = (1.0, 4.0)
"""The deviations of a capped packet's gain and level, before any has been seen."""
_OPENING_DOUBT = 8
_SURPRISE = 0.01
"""The share of capped packets that are expected to be unlike all that were seen."""


@functools.cache
def gaussian_bank(grid: Grid, dither: bool = False) -> EntropyModel:
    """Return the bank for Gaussian values, with tails that are heavy enough for any others."""
    with fitting_mode():
        counts = torch.zeros(len(SCALES), count_contexts(grid, dither), STORED_WIDTH, dtype=torch.float64)
        probabilities, _ = _smoothed(counts, _gaussian_tables(grid, dither))
        return EntropyModel.from_probabilities(probabilities, torch.zeros(len(SCALES), NUM_CENTROIDS))


@functools.cache
def searched_bank(grid: PricedGrid) -> EntropyModel:
    """Return the bank for Gaussian values under a search that trades error for bits.

    On Shannon's curve, what is rebuilt has the values' variance less the error, so narrow values give only zeros.
    """
    with fitting_mode():
        counts = torch.zeros(len(SCALES), grid.contexts, STORED_WIDTH, dtype=torch.float64)
        probabilities, _ = _smoothed(counts, _gaussian_tables(grid, False, grid.error_per_bit / math.log(4)))
        return EntropyModel.from_probabilities(probabilities, torch.zeros(len(SCALES), NUM_CENTROIDS))


def fit_bank(coder: GridCoder, scaled: Tensor, symbols: Symbols, known: Conditions) -> tuple[EntropyModel, float]:
    """Fit a bank to values that were quantized with one.

    Returns:
        The bank, and how many more bits as many new values would cost (a leave-one-out estimate).
    """
    counts = _count(coder, symbols, known, STORED_WIDTH)[: len(SCALES)]
    probabilities, samples = _smoothed(counts, _gaussian_tables(coder.grid, known.dither is not None))
    centroids = _mean_offsets(*_sum_offsets(coder, scaled, symbols, known))[: len(SCALES)]
    return EntropyModel.from_probabilities(probabilities, centroids), _extra_bits(counts, probabilities, samples)


def fit_bank_near(
    prior: EntropyModel, coder: GridCoder, scaled: Tensor, symbols: Symbols, known: Conditions
) -> EntropyModel:
    """Like :func:`fit_bank`, but a table leaves ``prior`` only as far as its own symbols bear that out."""
    counts = _count(coder, symbols, known, STORED_WIDTH)
    expected = prior.probabilities().double()
    expected = (1 - _SURPRISE) * expected + _SURPRISE * _heavy_tailed(counts + expected)
    seen, totals = counts > 0, counts.sum(-1, keepdim=True)

    def left_out_likelihood(samples: float) -> Tensor:
        chances = (counts - 1 + samples * expected) / (totals - 1 + samples)
        return (counts * chances.where(seen, 1.0).log()).sum(-1, keepdim=True)

    # Neighbouring tables are wrong in the same way, so they choose the prior's weight together.
    scores = torch.cat([left_out_likelihood(samples) for samples in _BANK_SAMPLES], -1)
    scores = avg_pool1d(scores.permute(1, 2, 0), _NEIGHBOURS, 1, _NEIGHBOURS // 2).permute(2, 0, 1)
    weight = torch.tensor(_BANK_SAMPLES)[scores.argmax(-1, keepdim=True)]
    probabilities = ((counts + weight * expected) / (totals + weight)).where(totals > 0, prior.probabilities())
    sums, members = _sum_offsets(coder, scaled, symbols, known)
    centroids = (sums + _BANK_SAMPLES_IN_CENTROID * prior.centroids) / (members + _BANK_SAMPLES_IN_CENTROID)
    return EntropyModel.from_probabilities(probabilities, centroids)


def fit_own_tables(
    coder: GridCoder, scaled: Tensor, symbols: Symbols, known: Conditions, scale_class: Tensor
) -> tuple[EntropyModel, float]:
    """Like :func:`fit_bank`, with a table for each feature. ``scale_class`` gives its table in a bank."""
    largest = symbols.integers.abs().max() if symbols.integers.numel() else torch.zeros(())
    width = min(int(tokenize(largest)[0]) + 1 + _SPARE_TOKENS, NUM_TOKENS) + 1
    counts = _count(coder, symbols, known, width)

    def pooled(values: Tensor) -> Tensor:
        return values.new_zeros(len(SCALES), *values.shape[1:]).index_add_(0, scale_class, values)[scale_class]

    gaussian = _gaussian_tables(coder.grid, known.dither is not None)[scale_class, :, :width]
    prior, _ = _smoothed(pooled(counts) - counts, gaussian, counts)
    seen, totals = counts > 0, counts.sum(-1, keepdim=True)
    hits, expected, others = counts[seen], prior[seen], totals.expand_as(counts)[seen] - 1
    weight = max(_BANK_SAMPLES, key=lambda n: float(hits @ ((hits - 1 + n * expected) / (others + n)).log()))
    probabilities = (counts + weight * prior) / (totals + weight)

    sums, members = _sum_offsets(coder, scaled, symbols, known)
    shared = _mean_offsets(pooled(sums), pooled(members))
    centroids = (sums + _BANK_SAMPLES_IN_CENTROID * shared) / (members + _BANK_SAMPLES_IN_CENTROID)
    return EntropyModel.from_probabilities(probabilities, centroids), _extra_bits(
        counts, probabilities, totals + weight
    )


def with_opening_tables(bank: EntropyModel, openings: Tensor) -> EntropyModel:
    """Add a table for each column of ``openings``, the symbols that opened some capped packets."""
    counts = torch.stack([tokenize(column)[0].long().bincount(minlength=STORED_WIDTH) for column in openings.T])
    gaussian = _gaussian_tables(Grid(), False)[tables_for(torch.tensor(_OPENING_SPREADS))]
    own, _ = _smoothed(counts[:, None].double(), _OPENING_DOUBT * gaussian)
    own = (1 - _SURPRISE) * own + _SURPRISE * _gaussian_tables(Grid(), False)[
        tables_for(8 * torch.tensor(_OPENING_SPREADS))
    ]
    probabilities = torch.cat([bank.probabilities(), own.float().expand(-1, bank.contexts, -1)])
    return EntropyModel.from_probabilities(probabilities, pad(bank.centroids, (0, 0, 0, len(own))))


def fit_centroids(values: Tensor, points: Tensor, tables: Tensor, num_tables: int) -> Tensor:
    """Return how far the mean of each cell's values lies from its integer point, (num_tables, NUM_CENTROIDS)."""
    return _mean_offsets(*_cell_sums(values, points, tables, num_tables)).float()


def _count(coder: GridCoder, symbols: Symbols, known: Conditions, width: int) -> Tensor:
    tables, contexts, _ = coder.model.cdf.shape
    cells = coder.rows(known, symbols.states) * width + tokenize(symbols.integers)[0].long()
    cells = cells if known.used is None else cells[known.used]
    return cells.flatten().bincount(minlength=tables * contexts * width).view(tables, contexts, width).double()


def _sum_offsets(coder: GridCoder, scaled: Tensor, symbols: Symbols, known: Conditions) -> tuple[Tensor, Tensor]:
    parts = (scaled, coder.grid.points(*symbols), known.tables.expand_as(scaled))
    seen = slice(0) if known.dither is not None else ... if known.used is None else known.used  # Dither needs none.
    values, points, tables = (part[seen] for part in parts)
    return _cell_sums(values, points, tables, len(coder.model.cdf))


def _cell_sums(values: Tensor, points: Tensor, tables: Tensor, num_tables: int) -> tuple[Tensor, Tensor]:
    cells, size = centroid_cells(points, tables).flatten(), num_tables * NUM_CENTROIDS
    sums = cells.bincount((values - points).flatten().double(), size).view(num_tables, NUM_CENTROIDS).double()
    sums[:, [0, -1]] = 0
    return sums, cells.bincount(minlength=size).view(num_tables, NUM_CENTROIDS)


def _mean_offsets(sums: Tensor, members: Tensor) -> Tensor:
    return sums / (members + 1)  # One imagined value on the point itself keeps a rare cell from following a lone one.


@functools.cache
def _gaussian_tables(grid: Grid, dither: bool, error: float = 0.0) -> Tensor:
    """Return the probability of each token under each scale and context, (scales, contexts, STORED_WIDTH)."""
    least, members = map(torch.from_numpy, token_cells(STORED_WIDTH))
    variance = torch.tensor(SCALES, dtype=torch.float64).square()
    deviation = ((variance - error).maximum(_LEAST_KEPT * variance) + dither / 12).sqrt()[:, None, None]
    inner, outer = (torch.special.ndtr(-grid.cell_edges(edge) / deviation) for edge in (least - 1, least + members - 1))
    mass = inner - outer
    mass[..., 0] = 1 - 2 * outer[..., 0]
    return mass.repeat_interleave(count_contexts(grid, dither) // grid.contexts, 1)


def _smoothed(counts: Tensor, gaussian: Tensor, also_seen: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Return probabilities in which every token has a chance, and the number of symbols that they rest on."""
    believed = counts + _GAUSSIAN_SAMPLES * gaussian
    # This is Witten and Bell's rule: the more kinds of token were seen, the likelier a new one.
    kinds = (counts > 0).sum(-1, keepdim=True).clamp(min=_LEAST_TAIL_SAMPLES)
    smoothed = believed + kinds * _heavy_tailed(believed + also_seen)
    total = smoothed.sum(-1, keepdim=True)
    return smoothed / total, total


def _heavy_tailed(counts: Tensor) -> Tensor:
    """Return a Student's t distribution over the tokens, with the mean magnitude of each table's symbols."""
    least, members = map(torch.from_numpy, token_cells(counts.shape[-1]))
    magnitude, pooled = least + (members - 1) / 2, counts.sum(1, keepdim=True)
    scale = (pooled * magnitude).sum(-1, keepdim=True) / pooled.sum(-1, keepdim=True) + 0.1
    prior = members * (1 + (magnitude / scale) ** 2 / 4) ** -2.5
    prior[..., -1] = _ESCAPE_SHARE * prior[..., :-1].sum(-1)
    return prior / prior.sum(-1, keepdim=True)


def _extra_bits(counts: Tensor, probabilities: Tensor, samples: Tensor) -> float:
    """Return how many more bits the counted symbols would take if each had been left out of its own table."""
    seen = counts > 0
    fitted, total = probabilities[seen], samples.expand_as(counts)[seen]
    left_out = ((fitted * total - 1) / (total - 1)).clamp(min=2.0**-24)
    return float(counts[seen] @ (fitted / left_out).log2())
