"""Fits the bank of a :class:`CappedCode`, on packets of many lengths."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gibq.coding.codes.capped import CappedCode
from torch_gibq.coding.codes.fixed import FixedCode
from torch_gibq.coding.grid_coder import Coded, GridCoder
from torch_gibq.coding.levels import LEVELS_PER_OCTAVE, OPENING_SYMBOLS
from torch_gibq.coding.request import Request

from .tables import Estimate, fit_bank, gaussian_bank, refit, with_opening_tables

_ROUNDS = 4
_WORKING_ELEMENTS = 1 << 21
_MOST_SAMPLES = 1 << 14
_FEWEST_SAMPLES = 64
_OCTAVES = 3.0
"""The packets that it learns from are up to so many octaves under the cap, and mostly near it."""
_SHORTEST = 3
_OPENING_BITS = 12
_STRANGE_SHARE = 0.06
"""So many samples are scaled up or down, so that such an input does not spend a short packet on its opening."""


def fit_capped(code: FixedCode, samples: Tensor, shares: Tensor | None, room: int) -> CappedCode:
    """Give a code its tables, from float32 (samples, positions, features) and the most bytes of a payload.

    ``shares`` says how often each feature occurs at a position, if not always.
    """
    positions = samples.shape[1]
    model = with_opening_tables(gaussian_bank(code.coder.grid), _first_openings(positions * len(code.sent)))
    capped = CappedCode.of(code.with_model(model), room)
    if not len(code.sent) or not room:
        return capped
    affordable = max(1, _WORKING_ELEMENTS // (positions * len(code.sent)))
    count = min(_MOST_SAMPLES, max(len(samples), _FEWEST_SAMPLES), affordable)
    samples = samples[torch.arange(count) % len(samples)]

    random = torch.Generator().manual_seed(0)
    mask = None if shares is None else torch.rand(samples.shape, generator=random) < shares
    is_strange = torch.rand(count, 1, 1, generator=random) < _STRANGE_SHARE
    factors = torch.empty(is_strange.shape).uniform_(-1, 3, generator=random).exp2()
    samples = torch.where(is_strange, code.mean + factors * (samples - code.mean), samples)
    shortened = room * (-_OCTAVES * torch.rand(count, generator=random) ** 2).exp2()
    rooms = shortened.round().clamp(min=min(_SHORTEST, room)).long()
    return refit(capped, samples, Request(count, positions, mask, room=rooms.numpy()), _bank_and_openings, _ROUNDS)[0]


def _first_openings(num_values: int) -> Tensor:
    """A few values must be octaves coarser to pay for the opening. Tables that do not expect it would send nothing."""
    reach = LEVELS_PER_OCTAVE * _OPENING_BITS // max(1, num_values)
    if reach < 2 * LEVELS_PER_OCTAVE:
        return torch.zeros(0, OPENING_SYMBOLS)
    return torch.cartesian_prod(torch.tensor([-1, 0, 0, 0, 1, 2, 3, 5]), torch.arange(reach))


def _bank_and_openings(coder: GridCoder, passes: Sequence[Coded]) -> Estimate:
    """Empty payloads teach nothing."""
    [coded] = passes
    opening = coded.prior.choice
    is_sent = opening.length > 0
    used = coded.prior.zero_if_unused(is_sent)
    bank, extra_bits = fit_bank(coder, [coded._replace(prior=coded.prior._replace(used=used))])
    return Estimate(
        with_opening_tables(bank, torch.stack([opening.gain[is_sent], opening.distance[is_sent]], 1)), extra_bits
    )
