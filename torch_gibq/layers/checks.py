"""The checks that layers run on their settings and on loaded tensors."""

from torch import Tensor

from ..theory.checks import check_amount, check_choice, check_count, check_shape

__all__ = ["check_amount", "check_choice", "check_count", "check_indices", "check_shape"]


def check_indices(name: str, indices: Tensor, limit: int, *, distinct: bool = False) -> None:
    if ((indices < 0) | (indices >= limit)).any() or (distinct and len(indices.unique()) < indices.numel()):
        raise ValueError(f"{name} must hold {'distinct ' * distinct}indices below {limit}.")
