"""Keeps the sensitive arithmetic of a layer out of half precision."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

import torch
from torch import Tensor


def without_autocast(tensor: Tensor) -> contextlib.AbstractContextManager[object]:
    """A context in which autocast is off on ``tensor``'s device."""
    device = tensor.device.type
    return contextlib.nullcontext() if autocast_dtype(device) is None else torch.autocast(device, enabled=False)


@contextlib.contextmanager
def full_precision(tensor: Tensor) -> Iterator[None]:
    """A context in which ``tensor``'s device does not lower float32 to TF32 or bfloat16, by autocast or by itself."""
    setting = _IEEE_ON_CUDA if tensor.device.type == "cuda" else _IEEE_ON_ONEDNN
    with without_autocast(tensor), setting:
        yield


def autocast_dtype(device: str) -> torch.dtype | None:
    """The dtype that autocast now uses on this type of device, or ``None`` if it is off or unknown there."""
    is_known = device in ("cpu", "cuda") or (device != "meta" and torch.amp.is_autocast_available(device))
    return torch.get_autocast_dtype(device) if is_known and torch.is_autocast_enabled(device) else None


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def precise_linear(x: Tensor, weight: Tensor, bias: Tensor | None, dim: int) -> Tensor:
    """Apply a linear map along ``dim`` in at least float32, whatever the dtype of ``x``.

    Whitening subtracts nearly equal inputs, so in half precision it would return noise.
    """
    dtype = torch.promote_types(x.dtype, torch.float32)
    with without_autocast(x):
        bias = None if bias is None else bias.to(dtype)
        rows = x.movedim(dim, -1).to(dtype).contiguous()  # Or the order of summing depends on ``requires_grad``.
        return torch.nn.functional.linear(rows, weight.to(dtype), bias).movedim(-1, dim)


class _SharedSetting:
    """torch's options hold for all threads, so the first to enter sets them, and the last to leave restores them."""

    def __init__(self, setting: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextlib.contextmanager
def _ieee_options(backend: str) -> Iterator[None]:
    """Kernels follow a tree of options. The older flags set these too, but may raise when read.

    An option that inherits reads as its parent's value, and would stop inheriting if that were written back. So this
    sets the backend's own option, and then only those of the operations that do not follow it.
    """
    # The public attributes differ between releases, and that of oneDNN writes to another option than it reads.
    read = torch._C._get_fp32_precision_getter
    write = torch._C._set_fp32_precision_setter
    with contextlib.ExitStack() as undo:
        inherits = read(backend, "all") == read("generic", "all")
        undo.callback(write, backend, "all", "none" if inherits else read(backend, "all"))
        write(backend, "all", "ieee")
        for operation in ("matmul", "conv", "rnn"):
            if read(backend, operation) != "ieee":
                undo.callback(write, backend, operation, read(backend, operation))
                write(backend, operation, "ieee")
        yield


_IEEE_ON_CUDA = _SharedSetting(functools.partial(_ieee_options, "cuda"))
_IEEE_ON_ONEDNN = _SharedSetting(functools.partial(_ieee_options, "mkldnn"))
