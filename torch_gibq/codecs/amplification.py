"""Fits the gains by which a coder undoes a decoder's shrinking of narrow values."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gibq.coding.files.drafts import Draft, Source
from torch_gibq.coding.files.geometry import cropped
from torch_gibq.coding.files.latent_codes import OCTAVES
from torch_gibq.coding.files.packet import Coding
from torch_gibq.coding.rates import LEVELS_PER_OCTAVE

from .coders import LatentCoder

_PROBES = (1.0, 0.3, 0.05)
"""By how much each weight is changed to see its effect."""
_LONGEST_MOVE = 4
"""No weight moves further than so many of its probes."""
_DAMPING = 0.01
_MOST_SOURCES = 8


def fit_amplification(coder: LatentCoder, sources: Sequence[Source], octave: int) -> None:
    """Take one Gauss-Newton step towards the best mean PSNR. Images are nearly linear in the amplification."""
    weights = coder.amplification[OCTAVES.index(octave)]

    def errors_with(source: Source, trial: Tensor) -> Tensor:
        weights.copy_(trial)
        decoded = Draft(source, Coding.CONTEXT, LEVELS_PER_OCTAVE * octave).decoded()
        return (decoded - cropped(source.padded, source.size)).flatten().cpu().double()

    probes = torch.tensor(_PROBES, dtype=torch.float64).diag()
    curvature = 1e-9 * torch.eye(len(probes), dtype=torch.float64)
    slope = torch.zeros(len(probes), dtype=torch.float64)
    for source in sources[:_MOST_SOURCES]:
        errors = errors_with(source, torch.zeros_like(slope))
        changes = torch.stack([errors_with(source, probe) - errors for probe in probes])
        squared_error = errors.square().sum() + 1e-6 * len(errors)
        curvature += changes @ changes.T / squared_error
        slope += changes @ errors / squared_error
    moves = torch.linalg.solve(curvature + _DAMPING * curvature.diag().diag(), -slope)
    weights.copy_(probes @ moves * min(1, _LONGEST_MOVE / (moves.abs().max() + 1e-9)))
