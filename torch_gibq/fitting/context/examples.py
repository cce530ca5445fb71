"""What a predictor learns from: pieces, and what a receiver makes of them at various steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gibq.coding.codes.context import ContextCode
from torch_gibq.coding.context.predictor import STEP_OCTAVES
from torch_gibq.coding.rates import LEVELS_PER_OCTAVE
from torch_gibq.coding.request import Request

from .pieces import Pieces

CHUNK_ELEMENTS = 1 << 21
_SHARE_AT_OWN_STEP = 0.6


class Examples(NamedTuple):
    """The arrays are (pieces, rows, columns, predicted channels), in deviations."""

    pieces: Pieces
    levels: Tensor
    """The level at which each piece was coded."""
    targets: Tensor
    rebuilt: Tensor


def various_levels(count: int, random: torch.Generator) -> Tensor:
    """Most pieces keep the code's own step, and the rest show it finer and coarser ones."""
    finest, coarsest = (LEVELS_PER_OCTAVE * octaves for octaves in STEP_OCTAVES)
    levels = torch.randint(finest, coarsest, (count,), generator=random)
    return levels * (torch.rand(count, generator=random) > _SHARE_AT_OWN_STEP)


def code_examples(code: ContextCode, pieces: Pieces, levels: Tensor, channels: int) -> Examples:
    """Code the pieces for real. A predictor that is fitted on simulated noise can do worse than none."""

    def in_deviations(parts: list[Tensor], request: Request) -> Tensor:
        return (code.channels(parts, request)[..., :channels] / code.deviation[:channels]).float()

    targets = []
    rebuilt = []
    for chunk in pieces.chunks(CHUNK_ELEMENTS):
        request = pieces[chunk].request(levels[chunk])
        passes = code.search(pieces[chunk].rows, request)
        received = [coded.prior.zero_if_unused(code.coder.values(coded)) for coded in passes]
        targets.append(in_deviations([coded.original for coded in passes], request))
        rebuilt.append(in_deviations(received, request))
    shape = (*pieces.values.shape[:3], channels)
    return Examples(pieces, levels, torch.cat(targets).view(shape), torch.cat(rebuilt).view(shape))
