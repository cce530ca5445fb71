"""A context code as floats whose shapes do not depend on the fit. docs/formats.md lists the entries."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq._checks import as_indices
from torch_gibq.coding.codes.capped_causal import CappedCausalCode
from torch_gibq.coding.codes.causal import CausalCode
from torch_gibq.coding.codes.context import ContextCode
from torch_gibq.coding.context.history import LAGS
from torch_gibq.coding.context.predictor import (
    MOST_CHANNELS,
    MOST_GROUPS,
    WEIGHT_UNITS,
    Weights,
    exact_weights,
    snap,
    weight_shapes,
)
from torch_gibq.coding.context.tables import shifted_bank_layout
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, STORED_WIDTH, EntropyModel
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import Grid, PricedGrid
from torch_gibq.coding.levels import OPENING_SYMBOLS
from torch_gibq.coding.rates import COARSEST
from torch_gibq.coding.scales import SCALES
from torch_gibq.coding.tokens import MAX_STEPS
from torch_gibq.fitting.context.channels import MOST_ROTATED


def buffer_shapes(features: int, grid: Grid, causal: bool = False) -> dict[str, tuple[int, ...]]:
    tables = len(SCALES) if isinstance(grid, PricedGrid) else len(shifted_bank_layout()[0])
    predicted = min(features, MOST_CHANNELS)
    weights = LAGS * predicted**2 if causal else sum(map(math.prod, weight_shapes(predicted)))
    rotated = features if features <= MOST_ROTATED else 0
    return {
        **dict.fromkeys(("mean", "order", "deviation", "octaves"), (features,)),
        "rotation": (rotated, rotated),
        "step_size": (1,),
        "level": (1,),
        "weights": (weights,),
        "probabilities": (tables + OPENING_SYMBOLS * causal, grid.contexts, STORED_WIDTH),
        "centroids": (tables + OPENING_SYMBOLS * causal, NUM_CENTROIDS),
    }


def code_as_state(code: ContextCode | CausalCode, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Return the buffers and the header's entries."""
    is_rotated = code.axes.dim() == 2
    predictor: dict[str, Any]
    if isinstance(code, CausalCode):
        weights = code.weights.flatten()
        predictor = {"position_axes": 1, "group_edges": sorted({0, code.weights.shape[1]}), "has_network": False}
    else:
        weights = torch.cat([each.flatten() for each in code.weights])
        edges = list(code.group_edges)
        predictor = {"position_axes": code.position_axes, "group_edges": edges, "has_network": code.has_network}
    tensors = {
        "mean": code.mean,
        "order": torch.zeros(shapes["order"]) if is_rotated else code.axes.argsort(),
        "deviation": code.deviation,
        "octaves": code.octaves,
        "rotation": code.axes if is_rotated else torch.zeros(shapes["rotation"]),
        "step_size": torch.tensor([code.step]),
        "level": torch.tensor([code.level]),
        "weights": pad(weights, (0, shapes["weights"][0] - len(weights))),
        "probabilities": code.coder.model.probabilities(),
        "centroids": code.coder.model.centroids,
    }
    return {name: tensor.float() for name, tensor in tensors.items()} | predictor | {"is_rotated": is_rotated}


def code_from_state(grid: Grid, state: Mapping[str, Any], frame_room: int) -> ContextCode | CausalCode:
    """Undo :func:`code_as_state` for finite buffers of the right shapes, or raise ``ValueError``.

    ``frame_room`` is the most bytes of a frame's payload, if the code is causal and capped.
    """
    features = len(state["mean"])
    edges = tuple(as_indices("group_edges", state["group_edges"], min(features, MOST_CHANNELS) + 1).tolist())
    if edges[:1] != (0,) or len(edges) > MOST_GROUPS + 1 or any(low >= high for low, high in pairwise(edges)):
        raise ValueError(f"group_edges must rise from 0, in at most {MOST_GROUPS} groups.")
    if state["is_rotated"] and (len(state["rotation"]) != features or state["rotation"].abs().max() > 2):
        raise ValueError("'rotation' is no rotation.")
    if not (state["step_size"] > 0).all() or not (state["deviation"] > 0).all():
        raise ValueError("'step_size' and 'deviation' must be positive.")
    if state["level"].abs() > COARSEST or (state["centroids"].abs() > MAX_STEPS).any():
        raise ValueError("'level' or 'centroids' are out of range.")

    model = EntropyModel.from_probabilities(state["probabilities"], state["centroids"])
    channels: dict[str, Any] = {
        "coder": GridCoder.of(grid, model),
        "mean": _widened(state["mean"]),
        "axes": _widened(state["rotation"]) if state["is_rotated"] else state["order"].argsort(stable=True),
        "deviation": _widened(state["deviation"]),
        "octaves": _widened(state["octaves"]),
        "step": float(state["step_size"].float()),
        "level": round(float(state["level"])),
        "is_capped": state["cap"],
    }
    predicted = edges[-1]
    if not state["causal"]:
        predictor = {"position_axes": state["position_axes"], "has_network": state["has_network"]}
        weights = _unpacked(state["weights"].float(), predicted)
        return ContextCode(**channels, **predictor, group_edges=edges, weights=weights)
    stored = _widened(state["weights"][: LAGS * predicted**2]).view(LAGS * predicted, predicted)
    channels["weights"] = snap(stored, WEIGHT_UNITS)
    return CappedCausalCode(**channels, room=frame_room) if state["cap"] else CausalCode(**channels)


def _widened(stored: Tensor) -> Tensor:
    return stored.float().double()


def _unpacked(stored: Tensor, channels: int) -> Weights:
    shapes = weight_shapes(channels)
    sizes = list(map(math.prod, shapes))
    parts = stored[: sum(sizes)].split(sizes)
    return exact_weights(Weights(*(part.view(shape) for part, shape in zip(parts, shapes, strict=True))))
