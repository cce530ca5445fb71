"""Finds the tensors in whatever a model returns, and compares them."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves


def tensors_within(value: Any, depth: int = 4) -> Iterator[Tensor]:
    """Also looks inside plain objects, such as a dataclass or a language model's cache."""
    for leaf in tree_leaves(value):
        if isinstance(leaf, Tensor):
            yield leaf
        elif depth and not isinstance(leaf, nn.Module | type):
            yield from tensors_within(attributes_of(leaf), depth - 1)


def attributes_of(value: Any) -> dict[str, Any]:
    if is_dataclass(value):  # Which may have slots.
        return {each.name: getattr(value, each.name) for each in fields(value)}
    return dict(getattr(value, "__dict__", {}))


def are_close(actual: Tensor, expected: Tensor, share: float = 1e-3) -> bool:
    """Whether they differ by at most a share of the largest finite value, or by what their precision explains."""
    if actual.shape != expected.shape:
        return False
    if not expected.is_floating_point() and not expected.is_complex():
        return torch.equal(actual.to(expected), expected)
    sizes = expected.abs().nan_to_num(nan=0, posinf=0)
    largest = float(sizes.max()) if sizes.numel() else 0
    tolerance = max(share, 8 * torch.finfo(expected.dtype).eps) * largest
    return torch.allclose(actual.to(expected), expected, rtol=0, atol=tolerance, equal_nan=True)
