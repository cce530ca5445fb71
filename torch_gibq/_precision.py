"""Keeps the sensitive arithmetic of a layer out of half precision."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor


def without_autocast(tensor: Tensor) -> contextlib.AbstractContextManager[object]:
    """A context in which autocast is off on ``tensor``'s device."""
    device = tensor.device.type
    return contextlib.nullcontext() if autocast_dtype(device) is None else torch.autocast(device, enabled=False)


@contextlib.contextmanager
def full_precision(tensor: Tensor) -> Iterator[None]:
    """A context without autocast and TF32 on ``tensor``'s device."""
    cudnn = torch.backends.cudnn
    precise = cudnn.flags(cudnn.enabled, allow_tf32=False) if tensor.is_cuda else contextlib.nullcontext()
    with without_autocast(tensor), precise:
        yield


def autocast_dtype(device: str) -> torch.dtype | None:
    """The dtype that autocast now uses on this type of device, or ``None`` if it is off or unknown there."""
    is_known = device in ("cpu", "cuda") or (device != "meta" and torch.amp.is_autocast_available(device))
    return torch.get_autocast_dtype(device) if is_known and torch.is_autocast_enabled(device) else None


def precise_linear(x: Tensor, weight: Tensor, bias: Tensor | None, dim: int) -> Tensor:
    """Apply a linear map along ``dim`` in at least float32, whatever the dtype of ``x``.

    Whitening subtracts nearly equal inputs, so in half precision it would return noise.
    """
    dtype = torch.promote_types(x.dtype, torch.float32)
    with without_autocast(x):
        bias = None if bias is None else bias.to(dtype)
        rows = x.movedim(dim, -1).to(dtype).contiguous()  # Or the order of summing depends on ``requires_grad``.
        return torch.nn.functional.linear(rows, weight.to(dtype), bias).movedim(-1, dim)
