"""Regions of interest: from a user's map of weights to the step of each region."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import interpolate

from torch_gibq._plain_checks import as_array, is_array
from torch_gibq._tensors import as_tensor
from torch_gibq.coding.files.geometry import Geometry
from torch_gibq.coding.files.regions import REACH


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
    if weights.max() >= 1:  # Otherwise this is a segment, and that region lies in another.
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
    return weights.reshape(1, 1, *size) / weights.max().clamp(max=1)
