"""Where tensors live, and whether they hold values that Python may read."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ._arrays import map_tensors

T = TypeVar("T")


def is_traced() -> bool:
    """Whether a compiler or tracer needs to see the operations that follow."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_exporting() -> bool:
    """Whether the graph that is being traced must stand alone."""
    return torch.jit.is_tracing() or torch.compiler.is_exporting()


def holds_values(tensor: Tensor) -> bool:
    """Whether ``tensor`` has real memory, on any device, that may be read behind the back of all tracers."""
    return (
        not is_traced()
        and not tensor.is_meta
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    )


def runs_compiled(tensor: Tensor) -> bool:
    """Whether a compiled loop can read ``tensor`` where it lies."""
    return holds_values(tensor) and tensor.is_cpu


@contextlib.contextmanager
def cpu_by_default() -> Iterator[None]:
    """Make new tensors on the CPU, whatever the user's default device."""
    # A device context slows every operation down, so it is entered only where it is needed.
    with contextlib.nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


@contextlib.contextmanager
def fitting_mode() -> Iterator[None]:
    """Compute ordinary CPU tensors in full precision and without a graph, whatever the caller has set."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), cpu_by_default():
        yield


def as_tensor(array: Tensor | np.ndarray) -> Tensor:
    """Return a tensor without a graph."""
    if isinstance(array, Tensor):
        return array.detach()
    # torch takes no flipped array, and none in the other byte order, as 16-bit files may give.
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def moved(value: T, device: torch.device | str) -> T:
    """Return a tensor, or a dataclass or tuple that holds some, on ``device``."""
    return map_tensors(value, lambda tensor: tensor.to(device))
