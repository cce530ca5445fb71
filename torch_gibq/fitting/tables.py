"""Fits an entropy model to the symbols that a grid chose.

Estimates lean on one another, so that little data goes a long way. A table of the bank starts from a Gaussian of
its scale. A feature's own table starts from what the other features of its scale have shown.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_gibq._tensors import fitting_mode
from torch_gibq.coding.codes.entropy import CodeT
from torch_gibq.coding.context.tables import shifted_bank_layout
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, STORED_WIDTH, EntropyModel, centroid_cells
from torch_gibq.coding.grid_coder import Coded, GridCoder, count_contexts
from torch_gibq.coding.grids import Grid
from torch_gibq.coding.scales import SCALES, tables_for
from torch_gibq.coding.tokens import NUM_TOKENS, token_cells, tokenize

LOGISTIC_SCALE = math.sqrt(3) / math.pi
"""That of the logistic distribution whose deviation is one."""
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


class Estimate(NamedTuple):
    model: EntropyModel
    extra_bits: float
    """How many more bits as many new values would cost, judged by leaving each one out."""


Estimator = Callable[[GridCoder, Sequence[Coded]], Estimate]


class _Counts(NamedTuple):
    """What the symbols of some passes showed about each table."""

    tokens: Tensor
    """How often each occurred, (tables, contexts, STORED_WIDTH)."""
    offsets: Tensor
    """The summed distances of each cell's values from its point, (tables, NUM_CENTROIDS)."""
    members: Tensor
    """How many values each cell had."""


def refit(code: CodeT, values: Tensor, request: Any, estimator: Estimator, rounds: int) -> tuple[CodeT, float]:
    """Return a code whose tables suit some values, and the last estimate's ``extra_bits``.

    A search that reads the tables moves with them, so it takes a few rounds.
    """
    extra_bits = 0.0
    for _ in range(rounds):
        model, extra_bits = estimator(code.coder, code.search(values, request))
        code = code.with_model(model)
    return code, extra_bits


@functools.cache
def gaussian_bank(grid: Grid, dither: bool = False, error: float = 0.0) -> EntropyModel:
    """Return the bank for Gaussian values, with tails that are heavy enough for any others."""
    with fitting_mode():
        gaussian = _gaussian_tables(grid, dither, error)
        probabilities, _ = _smoothed(torch.zeros_like(gaussian), gaussian)
        return EntropyModel.from_probabilities(probabilities, torch.zeros(len(SCALES), NUM_CENTROIDS))


def searched_bank(grid: Grid) -> EntropyModel:
    """Return the bank for Gaussian values under a search that trades error for bits.

    On Shannon's curve, what is rebuilt has the values' variance less the error, so narrow values give only zeros.
    """
    return gaussian_bank(grid, False, grid.error_per_bit / math.log(4))


@functools.cache
def shifted_bank() -> EntropyModel:
    """Return the bank for rounded values whose means lie between the points. They start out as logistic."""
    with fitting_mode():
        deviations, means = (torch.from_numpy(each)[:, None, None] for each in shifted_bank_layout())
        least, members = map(torch.from_numpy, token_cells(STORED_WIDTH))
        means = means * (1 - 2 * (torch.arange(STORED_WIDTH) % 2))  # Odd tokens are negative.
        scales = LOGISTIC_SCALE * deviations
        mass = ((means - least + 0.5) / scales).sigmoid() - ((means - least - members + 0.5) / scales).sigmoid()
        probabilities, _ = _smoothed(torch.zeros_like(mass), mass)
        return EntropyModel.from_probabilities(probabilities, torch.zeros(len(mass), NUM_CENTROIDS))


def fit_bank(coder: GridCoder, passes: Sequence[Coded]) -> Estimate:
    """Fit a bank to values that were quantized with one."""
    counts, offsets, members = (part[: len(SCALES)] for part in _count(coder, passes))
    probabilities, samples = _smoothed(counts, _gaussian_tables(coder.grid, passes[0].prior.dither is not None))
    model = EntropyModel.from_probabilities(probabilities, _mean_offsets(offsets, members))
    return Estimate(model, _extra_bits(counts, probabilities, samples))


def fit_bank_near(start: EntropyModel, coder: GridCoder, passes: Sequence[Coded]) -> Estimate:
    """Like :func:`fit_bank`, but a table leaves ``start`` only as far as its own symbols bear that out."""
    counts, offsets, members = (part[: len(start.cdf)] for part in _count(coder, passes))
    expected = start.probabilities().double()
    expected = (1 - _SURPRISE) * expected + _SURPRISE * _heavy_tailed(counts + expected)
    totals = counts.sum(-1, keepdim=True)
    # Neighbouring tables are wrong in the same way, so they choose the prior's weight together.
    scores = _left_out_likelihoods(counts, expected)
    scores = avg_pool1d(scores.permute(1, 2, 0), _NEIGHBOURS, 1, _NEIGHBOURS // 2).permute(2, 0, 1)
    weight = torch.tensor(_BANK_SAMPLES)[scores.argmax(-1, keepdim=True)]
    probabilities = ((counts + weight * expected) / (totals + weight)).where(totals > 0, start.probabilities())
    model = EntropyModel.from_probabilities(probabilities, _leaning_offsets(offsets, members, start.centroids))
    return Estimate(model, _extra_bits(counts, probabilities, totals + weight))


def fit_own_tables(scale_class: Tensor, coder: GridCoder, passes: Sequence[Coded]) -> Estimate:
    """Like :func:`fit_bank`, with a table for each feature. ``scale_class`` gives its table in a bank."""
    counts, offsets, members = _count(coder, passes)
    highest = max(counts.sum((0, 1)).nonzero()[:, 0].tolist(), default=0)
    width = min(highest + highest % 2 + 1 + _SPARE_TOKENS, NUM_TOKENS) + 1
    counts = counts[..., :width].contiguous()

    def pooled(values: Tensor) -> Tensor:
        return values.new_zeros(len(SCALES), *values.shape[1:]).index_add_(0, scale_class, values)[scale_class]

    gaussian = _gaussian_tables(coder.grid, passes[0].prior.dither is not None)[scale_class, :, :width]
    expected, _ = _smoothed(pooled(counts) - counts, gaussian, counts)
    totals = counts.sum(-1, keepdim=True)
    weight = _BANK_SAMPLES[int(_left_out_likelihoods(counts, expected).sum((0, 1)).argmax())]
    probabilities = (counts + weight * expected) / (totals + weight)
    centroids = _leaning_offsets(offsets, members, _mean_offsets(pooled(offsets), pooled(members)))
    model = EntropyModel.from_probabilities(probabilities, centroids)
    return Estimate(model, _extra_bits(counts, probabilities, totals + weight))


def with_opening_tables(bank: EntropyModel, openings: Tensor) -> EntropyModel:
    """Add a table for each column of ``openings``, the symbols that opened some capped packets."""
    tokens = tokenize(openings.float())[0].long()
    counts = torch.stack([column.bincount(minlength=STORED_WIDTH) for column in tokens.T])
    gaussian = _gaussian_tables(Grid(), False)
    spreads = torch.tensor(_OPENING_SPREADS)
    own, _ = _smoothed(counts[:, None].double(), _OPENING_DOUBT * gaussian[tables_for(spreads)])
    own = (1 - _SURPRISE) * own + _SURPRISE * gaussian[tables_for(8 * spreads)]
    probabilities = torch.cat([bank.probabilities(), own.float().expand(-1, bank.contexts, -1)])
    return EntropyModel.from_probabilities(probabilities, pad(bank.centroids, (0, 0, 0, len(own))))


def fit_centroids(values: Tensor, points: Tensor, tables: Tensor, num_tables: int) -> Tensor:
    """Return how far the mean of each cell's values lies from its integer point, (num_tables, NUM_CENTROIDS)."""
    return _mean_offsets(*_cell_sums(values, points, tables, num_tables)).float()


def _count(coder: GridCoder, passes: Sequence[Coded]) -> _Counts:
    counts = [_count_pass(coder, coded) for coded in passes]
    return _Counts(*(functools.reduce(torch.add, parts) for parts in zip(*counts, strict=True)))


def _count_pass(coder: GridCoder, coded: Coded) -> _Counts:
    prior = coded.prior
    tables, contexts, _ = coder.model.cdf.shape

    def sent(tensor: Tensor) -> Tensor:
        whole = tensor.expand(prior.shape)
        return whole if prior.used is None else whole[prior.used.expand(prior.shape)]

    cells = coder.rows(prior, coded.states) * STORED_WIDTH + tokenize(coded.symbols)[0].long()
    tokens = sent(cells).flatten().bincount(minlength=tables * contexts * STORED_WIDTH)
    tokens = tokens.view(tables, contexts, STORED_WIDTH).double()
    if prior.dither is not None:  # Dither needs no centroids.
        return _Counts(tokens, *tokens.new_zeros(2, tables, NUM_CENTROIDS))
    values = prior.on_grid(coded.original_steps)
    points = coder.grid.points(coded.symbols, coded.states)
    return _Counts(tokens, *_cell_sums(sent(values), sent(points), sent(prior.tables), tables))


def _cell_sums(values: Tensor, points: Tensor, tables: Tensor, num_tables: int) -> tuple[Tensor, Tensor]:
    cells = centroid_cells(points, tables).flatten()
    size = num_tables * NUM_CENTROIDS
    sums = cells.bincount((values - points).flatten().double(), size).view(num_tables, NUM_CENTROIDS).double()
    sums[:, [0, -1]] = 0
    return sums, cells.bincount(minlength=size).view(num_tables, NUM_CENTROIDS)


def _left_out_likelihoods(counts: Tensor, expected: Tensor) -> Tensor:
    """Return how well each row predicts its own symbols, left out in turn, (tables, contexts, len(_BANK_SAMPLES)).

    The last dimension is for the numbers of symbols that the ``expected`` probabilities may count as.
    """
    seen = (counts > 0).nonzero(as_tuple=True)
    hits = counts[seen][:, None]
    others = counts.sum(-1)[seen[:2]][:, None] - 1
    samples = counts.new_tensor(_BANK_SAMPLES)
    chances = (hits - 1 + samples * expected[seen][:, None]) / (others + samples)
    return counts.new_zeros(*counts.shape[:2], len(samples)).index_put_(seen[:2], hits * chances.log(), accumulate=True)


def _mean_offsets(sums: Tensor, members: Tensor) -> Tensor:
    return sums / (members + 1)  # One imagined value on the point itself keeps a rare cell from following a lone one.


def _leaning_offsets(sums: Tensor, members: Tensor, expected: Tensor) -> Tensor:
    return (sums + _BANK_SAMPLES_IN_CENTROID * expected) / (members + _BANK_SAMPLES_IN_CENTROID)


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
    magnitude = least + (members - 1) / 2
    pooled = counts.sum(1, keepdim=True)
    scale = (pooled * magnitude).sum(-1, keepdim=True) / pooled.sum(-1, keepdim=True) + 0.1
    prior = members * (1 + (magnitude / scale) ** 2 / 4) ** -2.5
    prior[..., -1] = _ESCAPE_SHARE * prior[..., :-1].sum(-1)
    return prior / prior.sum(-1, keepdim=True)


def _extra_bits(counts: Tensor, probabilities: Tensor, samples: Tensor) -> float:
    """Return how many more bits the counted symbols would take if each had been left out of its own table."""
    seen = counts > 0
    fitted = probabilities[seen]
    total = samples.expand_as(counts)[seen]
    left_out = ((fitted * total - 1) / (total - 1)).clamp(min=2.0**-24)
    return float(counts[seen] @ (fitted / left_out).log2())
