"""How coarse a file is: a level for all of it, and some half octaves more or less for each region."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_gibq._checks import as_amount, as_array, is_array
from torch_gibq.coding.rates import COARSEST, FINEST, LEVELS_PER_OCTAVE, step_of

from .geometry import Geometry
from .inputs import as_tensor

REACH = 3
"""A region's step lies at most so many half octaves from the file's."""


class Rate(NamedTuple):
    level: int
    regions: np.ndarray | None = None
    """The half octaves of each region."""

    def steps_for(self, latent: Tensor) -> Tensor | float:
        if self.regions is None:
            return step_of(self.level)
        return step_of(self.level) * _spread_over(np.exp2(self.regions / 2), latent)

    def levels_for(self, latent: Tensor) -> Tensor:
        """Return them as a ``Request`` takes them."""
        if self.regions is None:
            return torch.full((1, 1, 1), self.level, device="cpu")
        half_octaves = _spread_over(self.regions, latent).long().cpu().view(1, -1, 1)
        return self.level + LEVELS_PER_OCTAVE // 2 * half_octaves


def level_of(step: Any) -> int:
    """Return the level nearest to a user's step."""
    step = as_amount("step", step)
    if not step_of(FINEST) <= step <= step_of(COARSEST):
        raise ValueError(f"step must be from {step_of(FINEST):g} to {step_of(COARSEST):g}, but is {step:g}.")
    return round(LEVELS_PER_OCTAVE * math.log2(step))


def each_weight_map(weights: Any, inputs: list[Tensor]) -> list[Tensor | None]:
    """Return the weights of each input, (1, 1, sides...), from one map for all or one for each."""
    if weights is None:
        return [None] * len(inputs)
    maps = weights
    if is_array(weights):
        axes = inputs[0].dim() - 2 if inputs else 0
        maps = weights if weights.ndim > axes and len(weights) > 1 else [weights] * len(inputs)
    if not (is_array(maps) or isinstance(maps, list | tuple)) or len(maps) != len(inputs):
        raise ValueError(f"weights must be one map, or one for each of the {len(inputs)} inputs.")
    return [_weight_map(each, x) for each, x in zip(maps, inputs, strict=True)]


def regions_for(weights: Tensor, geometry: Geometry) -> np.ndarray:
    """The best step goes as ``weight ** -0.5``, which in half octaves is minus its logarithm."""
    pooled = interpolate(geometry.padded(weights), geometry.at(weights.shape[2:]).grid, mode="area")[0, 0]
    half_octaves = -pooled.clamp(min=1e-30).log2()
    # Weights beyond the reach move together, so that the most important region still stands out.
    least = half_octaves.min()
    half_octaves = half_octaves - least + least.clamp(-REACH, 0)
    return half_octaves.round().clamp(-REACH, REACH).long().numpy(force=True)


def _weight_map(weights: Any, x: Tensor) -> Tensor:
    weights = as_tensor(as_array(weights, "weights")).float()
    size = x.shape[2:]
    if weights.shape[-len(size) :] != size or weights.numel() != size.numel():
        raise ValueError(f"weights must have the input's size, {tuple(size)}, but have {tuple(weights.shape)}.")
    if not (weights.isfinite().all() and weights.min() >= 0 and weights.max() > 0):
        raise ValueError("weights must be finite and not negative, and not all zero.")
    return weights.reshape(1, 1, *size)


def _spread_over(regions: np.ndarray, latent: Tensor) -> Tensor:
    return interpolate(torch.from_numpy(regions.astype(np.float32)).to(latent.device)[None, None], latent.shape[2:])
