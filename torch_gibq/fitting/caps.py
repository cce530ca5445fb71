"""Fits the bank of a :class:`CappedCode`, on packets of many lengths."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.request import Request
from torch_gibq.coding.scales import HIGHEST_LEVEL, OPENING_SYMBOLS, STEP_FACTORS
from torch_gibq.functional.capped_code import CappedCode
from torch_gibq.functional.feature_code import FeatureCode
from torch_gibq.functional.grid_coder import Conditions, GridCoder, Symbols

from .tables import fit_bank, gaussian_bank, with_opening_tables

_ROUNDS = 4
_WORKING_ELEMENTS = 1 << 21
_MOST_SAMPLES = 1 << 14
_FEWEST_SAMPLES = 64
_OCTAVES = 3.0
"""The packets that it learns from are up to so many octaves under the cap, and mostly near it."""
_SHORTEST = 3
_STRANGE_SHARE = 0.06
"""So many samples are scaled up or down, so that such an input does not spend a short packet on its opening."""


def fit_capped(code: FeatureCode, samples: Tensor, shares: Tensor | None, cap: int) -> CappedCode:
    """Give a code its tables, from float32 (samples, positions, features) and a ``cap`` on the payload in bytes.

    ``shares`` says how often each feature occurs at a position, if not always.
    """
    grid, random = code.coder.grid, torch.Generator().manual_seed(0)
    model = with_opening_tables(gaussian_bank(grid), torch.zeros(0, OPENING_SYMBOLS))
    code = CappedCode.of(replace(code, coder=GridCoder.of(grid, model)))
    if not len(code.sent) or not cap:
        return code
    count = min(_MOST_SAMPLES, max(len(samples), _FEWEST_SAMPLES), _WORKING_ELEMENTS // code.select(samples[0]).numel())
    samples = samples[torch.arange(max(1, count)) % len(samples)]
    mask = None if shares is None else torch.rand(samples.shape, generator=random) < shares
    request = Request(len(samples), samples.shape[1], mask)
    scaled, used = code.scale(code.select(samples), request), code.conditions(request).used
    is_strange = torch.rand(len(samples), 1, 1, generator=random) < _STRANGE_SHARE
    scaled = scaled * (is_strange * torch.empty(is_strange.shape).uniform_(-1, 3, generator=random)).exp2()
    shortened = cap * (-_OCTAVES * torch.rand(len(samples), generator=random) ** 2).exp2()
    room = shortened.round().clamp(min=min(_SHORTEST, cap)).long()
    for _ in range(_ROUNDS):
        code = CappedCode.of(replace(code, coder=GridCoder.of(grid, _refitted(code, scaled, used, room))))
    return code


def _refitted(code: CappedCode, scaled: Tensor, used: Tensor | None, room: Tensor) -> EntropyModel:
    choice = code.capped.choose(scaled.numpy(), None if used is None else used.numpy(), room.numpy())
    tables, _, levels = code.capped.tables(choice.symbols, choice.ranks, choice.usual_levels)
    is_sent = torch.from_numpy(choice.lengths > 0)
    factors = torch.from_numpy(STEP_FACTORS[np.clip(levels + HIGHEST_LEVEL, 0, 2 * HIGHEST_LEVEL)])
    own_tables, symbols, states = (
        torch.from_numpy(part).reshape(scaled.shape)
        for part in (tables, choice.symbols[:, OPENING_SYMBOLS:], choice.states[:, OPENING_SYMBOLS:])
    )
    known = Conditions(own_tables.long().clamp(min=0), used=(own_tables >= 0) & is_sent[:, None, None])
    bank, _ = fit_bank(code.coder, scaled / factors[:, None, None], Symbols(symbols, states), known)
    return with_opening_tables(bank, torch.from_numpy(choice.symbols[:, :OPENING_SYMBOLS])[is_sent])
