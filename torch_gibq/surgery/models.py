"""Finding a way around someone else's model, and running it without leaving a trace."""

import contextlib
import difflib
from collections.abc import Iterator
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import nn

from .batches import Call

ModelT = TypeVar("ModelT", bound=nn.Module)


class StopForward(BaseException):
    """Ends a forward pass from inside a hook. Not an ``Exception``, which a model might swallow."""

    def __init__(self, module: nn.Module, value: Any) -> None:
        super().__init__()
        self.module, self.value = module, value


def unwrap(model: nn.Module) -> nn.Module:
    """Return the model inside ``DistributedDataParallel``, ``DataParallel`` and ``torch.compile``."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"expected a torch.nn.Module, but got a {type(model).__name__}.")
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrap(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrap(inner)


def find_module(model: nn.Module, name: str) -> nn.Module:
    """Look up a submodule by its dotted name, or suggest the nearest names."""
    modules = dict(model.named_modules(remove_duplicate=False))
    for spelling in (name, str(name).removeprefix("module.")):
        if spelling in modules:
            return modules[spelling]
    names = [known for known in modules if known]
    endings = [known for known in names if known.endswith(f".{name}")]
    nearest = dict.fromkeys(endings[:3] + difflib.get_close_matches(str(name), names, n=4, cutoff=0.0))
    raise ValueError(
        f"{type(model).__name__} has no layer {name!r}. The nearest names are {', '.join(map(repr, nearest))}; "
        "model.named_modules() lists all."
    )


def device_of(model: nn.Module) -> torch.device:
    """Where the model's first tensor lies."""
    return next(chain(model.parameters(), model.buffers()), torch.zeros(0)).device


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Switch to eval mode, so that BatchNorm learns nothing, and give each module its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        for module, _ in modes:
            module.training = False
        yield
    finally:
        for module, was_training in modes:
            module.training = was_training


def run_until_stopped(model: nn.Module, call: Call) -> StopForward | None:
    """Run the model without gradients; return the stop that a hook raised, if any."""
    try:
        with torch.no_grad():
            call.to(device_of(model)).run(model)
    except StopForward as stop:
        return stop.with_traceback(None)
    return None
