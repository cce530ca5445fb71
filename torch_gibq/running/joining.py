"""Joins a model's outputs for several groups of samples into the output for all of them."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .outputs import attributes_of, tensors_within


def join(outputs: Sequence[Any], groups: Sequence[Sequence[int]], batch_dim: int = 0) -> Any:
    """Return one output, given the places of each group's samples. Tensors that differ in size become a list."""
    if len(outputs) == 1:
        return outputs[0]
    places = [place for group in groups for place in group]
    return pick(outputs, list(map(len, groups)), sorted(range(len(places)), key=places.__getitem__), batch_dim)


def pick(outputs: Sequence[Any], sizes: Sequence[int], order: Sequence[int], batch_dim: int) -> Any:
    """Return the samples that ``order`` names, counted through groups that have the given ``sizes``."""
    first = outputs[0]
    if _lists_samples(outputs, sizes):
        samples = [sample for output in outputs for sample in output]
        return [samples[index] for index in order]
    if isinstance(first, Tensor):
        return _pick_tensors(outputs, sizes, order, batch_dim)
    if next(tensors_within(first), None) is None:
        return first
    flat = [tree_flatten(output, lambda node, root=output: node is not root) for output in outputs]  # type: ignore[misc]
    if not flat[0][1].is_leaf():
        children = zip(*(leaves for leaves, _ in flat), strict=True)
        return tree_unflatten([pick(parts, sizes, order, batch_dim) for parts in children], flat[0][1])
    if not dataclasses.is_dataclass(first):
        raise ValueError(f"cannot join outputs of type {type(first)}. Decode each size separately.")
    joined = copy.copy(first)
    for name, value in pick(list(map(attributes_of, outputs)), sizes, order, batch_dim).items():
        object.__setattr__(joined, name, value)  # It may be frozen.
    return joined


def _pick_tensors(parts: Sequence[Tensor], sizes: Sequence[int], order: Sequence[int], batch_dim: int) -> Any:
    for dim in (batch_dim, 0, 1):
        if [part.shape[dim : dim + 1] for part in parts] == [(size,) for size in sizes]:
            samples = [sample for part in parts for sample in part.unbind(dim)]
            if len({sample.shape for sample in samples}) > 1:
                return [samples[index] for index in order]
            return torch.cat(list(parts), dim).movedim(dim, 0)[list(order)].movedim(0, dim)
    shapes = [tuple(part.shape) for part in parts]
    raise ValueError(f"outputs of shapes {shapes} show no batch to join them by. Decode each size separately.")


def _lists_samples(outputs: Sequence[Any], sizes: Sequence[int]) -> bool:
    """Whether each output is a list with an entry for each sample, as a detector's is, and not one of batches."""
    if not all(type(output) is list and len(output) == size for output, size in zip(outputs, sizes, strict=True)):
        return False
    return len(set(sizes)) > 1 or any(
        isinstance(entry, Mapping) or any(tensor.shape[:1] != (size,) for tensor in tensors_within(entry))
        for output, size in zip(outputs, sizes, strict=True)
        for entry in output
    )
