"""Reads the layers of format 1, whose header is uint8 and whose integer buffers took their size from the fit.

An upgraded layer sends and reads the same packets as before, checksums included, until it is fitted again.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_gibq._checks import check_dense, check_indices, check_shape
from torch_gibq._plain_checks import check_count
from torch_gibq.coding.entropy_model import stored_probabilities
from torch_gibq.coding.request import MAX_ELEMENTS
from torch_gibq.coding.tokens import are_valid_tables

from .header import read_header, write_header

_INTEGER_TENSORS = {"sent": 1, "table_index": 1, "cdf": 3, "seed": 0, "members": 2, "places": 1, "slots": 1}
"""The number of dimensions of each tensor that moved into the header or became floats."""


def is_version_1(header: Any) -> bool:
    return isinstance(header, Tensor) and header.dtype == torch.uint8


def upgrade(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors of format 2 for those that a layer of format 1 held itself, or raise ``ValueError``."""
    settings, tensors = _read(state)
    with _explained():
        if "rule" in settings:
            _upgrade_entropy_coded(settings, tensors)
        elif "permutation" in settings:
            _upgrade_block_vq(settings, tensors)
        width = settings["in_features" if "in_features" in settings else "num_features"]
        check_count("the number of features", width, most=MAX_ELEMENTS)
    return {**tensors, "origin": torch.zeros(2, width), "header": write_header({**settings, "has_origin": False})}


def upgrade_bottleneck(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Like :func:`upgrade`, for a bottleneck, whose tensors now belong to its first transform."""
    settings, tensors = _read(state)
    with _explained():
        grid = settings.pop("grid")
        class_tokens = settings.pop("lead")
        slots = tensors.pop("slots")
        own = {"tensor": 0, "channels": settings.pop("channels"), "dim": settings.pop("dim"), "fitted": True}
        if grid:
            own.update(grid=[grid[0] - class_tokens, *grid[1:]], class_tokens=class_tokens, is_flat=class_tokens != 0)
            own.update(ranks=[len(tensors["analysis"])], slots=slots.tolist())
        else:
            own["covers"] = "all"
        site = settings["site_json"]
        site["taps"] = [{"layer": site.pop("after")}]
        settings["amplification"] = [1.0]
    transform = {f"transforms.0.{name}": tensor for name, tensor in {**tensors, "header": write_header(own)}.items()}
    return {**transform, "header": write_header({**settings, "parts": ["map" if grid else "channels"]})}


def _read(state: Mapping[str, Tensor]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    for name, tensor in state.items():
        check_dense(name, tensor)
        if name in _INTEGER_TENSORS and (tensor.is_floating_point() or tensor.dim() != _INTEGER_TENSORS[name]):
            raise ValueError(f"'{name}' must hold integers in {_INTEGER_TENSORS[name]} dimensions.")
    tensors = {name: tensor.detach().cpu() for name, tensor in state.items()}
    return read_header(tensors.pop("header"), 1), tensors


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise ValueError(f"the checkpoint of format 1 is incomplete or damaged: {error}.") from error


def _upgrade_entropy_coded(settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    sent, tables, cdf = (tensors.pop(name).long() for name in ("sent", "table_index", "cdf"))
    step = tensors.pop("step")
    spread = tensors.pop("spread")
    mean = tensors["mean"]
    check_indices("sent", sent, len(mean), distinct=True)
    for name, tensor in (("step", step), ("spread", spread), ("table_index", tables)):
        check_shape(name, tensor, len(sent))
    if settings["fitted"] and not are_valid_tables(cdf.numpy()):
        raise ValueError("'cdf' must hold rising coding tables.")

    def for_all_features(values: Tensor, rest: float) -> Tensor:
        return torch.full_like(mean, rest).index_copy(0, sent, values.to(mean.dtype))

    tensors["order"] = for_all_features(torch.arange(1, len(sent) + 1), 0)
    tensors["step_size"] = for_all_features(step, 1)
    tensors["deviation"] = for_all_features(step * spread, 0)
    tensors["probabilities"] = stored_probabilities(cdf) if settings["fitted"] else cdf.float()
    settings.update(cap=False, seed=int(tensors.pop("seed")), tables=tables.tolist() if settings["fitted"] else None)
    if "states" in settings:  # The trellis started again at each position.
        settings["stretch"] = max(1, len(sent))


def _upgrade_block_vq(settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    members = tensors.pop("members")
    _ = tensors.pop("places")
    features = settings["num_features"]
    check_count("num_features", features)
    settings["partition"] = [[feature for feature in block if feature != features] for block in members.tolist()]
    settings["fit_key"] = 0
