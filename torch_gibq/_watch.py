"""Notices when some tensors are written to, without reading them whole each time."""

from collections.abc import Sequence

import torch
from torch import Tensor

_SAMPLED_ENTRIES = 1024


class Watch:
    """Remembers what some tensors held when it was made.

    A write raises a tensor's version, unless it goes through ``.data``. The tools that do that, such as some weight
    averages, rewrite a tensor whole, so a sample of its entries shows it. Only then are the contents compared,
    because DDP writes the same values again in every step.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._contents = _contents(tensors)
        self._follow(tensors)

    def has_changed(self, tensors: Sequence[Tensor]) -> bool:
        versions, views, sample = self._seen
        if _versions(tensors) == versions and torch.equal(torch.cat(views), sample):
            return False
        if _contents(tensors) != self._contents:
            return True
        self._follow(tensors)
        return False

    def _follow(self, tensors: Sequence[Tensor]) -> None:
        # These views also keep the memory alive, so no new tensor can have the same address.
        views = [tensor.detach().reshape(-1)[:: 1 + tensor.numel() // _SAMPLED_ENTRIES] for tensor in tensors]
        self._seen = (_versions(tensors), views, torch.cat(views))


def _versions(tensors: Sequence[Tensor]) -> list[tuple[int, int]]:
    """Tensors from inference mode count no versions."""
    return [(tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]


def _contents(tensors: Sequence[Tensor]) -> list[bytes]:
    return [tensor.float().numpy(force=True).tobytes() for tensor in tensors]
