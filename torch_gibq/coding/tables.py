"""Integer coding tables: fitting them to symbols, and the code lengths that they give.

``cdf[table, context]`` holds cumulative frequencies from 0 to ``2 ** PRECISION_BITS``, one step to a token.
The last step is the escape, which stands for every token that the table is too short for.
"""

import torch
from torch import Tensor

from .tokens import ESCAPED_TOKEN_BITS, NUM_TOKENS, token_cells, tokenize

PRECISION_BITS = 24
_SPARE_TOKENS = 16  # Room beyond the data seen: an octave, or eight steps each way.
_ESCAPE_SHARE = 0.01


def fit_tables(symbols: Tensor, slots: Tensor, num_tables: int, num_contexts: int) -> tuple[Tensor, float]:
    """Fit tables to ``symbols``, of which each belongs to the slot ``table * num_contexts + context``.

    Returns:
        The int32 tables, and how many more bits as many new symbols would cost (a leave-one-out estimate).
    """
    tokens = tokenize(symbols)[0].long()
    width = min(int(tokens.max() if tokens.numel() else 0) + 1 + _SPARE_TOKENS, NUM_TOKENS) + 1
    counts = torch.bincount((slots * width + tokens).flatten(), minlength=num_tables * num_contexts * width)
    counts = counts.view(num_tables, num_contexts, width).double()

    # Witten-Bell smoothing: the more kinds of token were seen, the likelier a new one.
    strength = (counts > 0).sum(-1, keepdim=True).clamp(min=1)
    smoothed = counts + strength * _heavy_tailed_prior(counts)
    total = smoothed.sum(-1, keepdim=True)
    probability = smoothed / total

    left_out = (smoothed - 1) / (total - 1)
    optimism = torch.where(counts > 0, counts * (probability / left_out).log2(), 0.0).sum()
    return _to_cdf(probability), float(optimism)


def _heavy_tailed_prior(counts: Tensor) -> Tensor:
    """A Student's t distribution over the tokens, with the mean magnitude of each table's symbols."""
    magnitude, members = token_cells(counts.shape[-1])
    pooled = counts.sum(1, keepdim=True)
    scale = (pooled * magnitude).sum(-1, keepdim=True) / pooled.sum(-1, keepdim=True).clamp(min=1) + 0.1
    prior = members * (1 + (magnitude / scale) ** 2 / 4) ** -2.5
    prior[..., -1] = _ESCAPE_SHARE * prior[..., :-1].sum(-1)
    return prior / prior.sum(-1, keepdim=True)


def _to_cdf(probability: Tensor) -> Tensor:
    """Round to integers in such a way that every token keeps a frequency of at least one."""
    width = probability.shape[-1]
    cumulative = torch.nn.functional.pad(probability.cumsum(-1), (1, 0))
    return ((cumulative * ((1 << PRECISION_BITS) - width)).round() + torch.arange(width + 1)).int()


def code_lengths(symbols: Tensor, slots: Tensor, cdf: Tensor) -> Tensor:
    """Return the bits that the range coder spends on each symbol, escapes and raw bits included."""
    width = cdf.shape[-1] - 1
    token_bits = PRECISION_BITS - (cdf[..., 1:] - cdf[..., :-1]).float().log2()
    token_bits = torch.cat([token_bits[..., :-1], token_bits[..., -1:] + ESCAPED_TOKEN_BITS], -1)
    tokens, raw_bits = tokenize(symbols)
    return look_up(token_bits, slots * width + tokens.clamp(max=width - 1).long()) + raw_bits


def look_up(table: Tensor, flat_index: Tensor) -> Tensor:
    """``table.take(flat_index)``, in operations that every exporter knows."""
    return table.flatten().index_select(0, flat_index.flatten()).view_as(flat_index)


def are_valid_tables(cdf: Tensor) -> bool:
    """Whether the range coder can use ``cdf`` without stalling or leaving its arrays."""
    return (
        cdf.dim() == 3
        and 3 <= cdf.shape[-1] <= NUM_TOKENS + 2
        and bool((cdf[..., 0] == 0).all() and (cdf[..., -1] == 1 << PRECISION_BITS).all())
        and bool((cdf[..., 1:] > cdf[..., :-1]).all())
    )
