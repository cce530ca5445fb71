"""Joins a model's outputs for several groups of samples into the output for all of them."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torch_gibq.training.outputs import attributes_of, tensors_within


def join(outputs: Sequence[Any], sizes: Sequence[int], order: Sequence[int]) -> Any:
    """Return the samples that ``order`` names, counted through groups that have the given ``sizes``."""
    first = outputs[0]
    if _lists_samples(outputs, sizes):
        samples = [sample for output in outputs for sample in output]
        return [samples[index] for index in order]
    if isinstance(first, Tensor):
        if len({part.shape[1:] for part in outputs}) > 1 or [part.shape[:1] for part in outputs] != [
            (n,) for n in sizes
        ]:
            shapes = [tuple(part.shape) for part in outputs]
            raise ValueError(f"Receiver: these packets give outputs of shapes {shapes}. Decode each size separately.")
        return torch.cat(list(outputs))[list(order)]
    if next(tensors_within(first), None) is None:
        return first
    flat = [tree_flatten(output, lambda node, root=output: node is not root) for output in outputs]  # type: ignore[misc]
    if not flat[0][1].is_leaf():
        children = zip(*(leaves for leaves, _ in flat), strict=True)
        return tree_unflatten([join(parts, sizes, order) for parts in children], flat[0][1])
    if not dataclasses.is_dataclass(first):
        raise ValueError(f"Receiver: cannot join outputs of type {type(first)}. Decode each size separately.")
    joined = copy.copy(first)
    for name, value in join(list(map(attributes_of, outputs)), sizes, order).items():
        object.__setattr__(joined, name, value)  # It may be frozen.
    return joined


def _lists_samples(outputs: Sequence[Any], sizes: Sequence[int]) -> bool:
    """Whether each output is a list with an entry for each sample, as a detector's is, and not one of batches."""
    if not all(type(output) is list and len(output) == size for output, size in zip(outputs, sizes, strict=True)):
        return False
    return len(set(sizes)) > 1 or any(
        isinstance(entry, Mapping) or any(tensor.shape[:1] != (size,) for tensor in tensors_within(entry))
        for output, size in zip(outputs, sizes, strict=True)
        for entry in output
    )
