"""Finds the tensors in whatever a model returns."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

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
