"""Finding a way around someone else's model, and running it without leaving a trace."""

import contextlib
import copy
import difflib
import random
import sys
from collections.abc import Iterator
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .call import Call

ModelT = TypeVar("ModelT", bound=nn.Module)


class StopForward(BaseException):
    """Ends a forward pass from inside a hook. Not an ``Exception``, which a model might swallow."""

    def __init__(self, module: Any, value: Any) -> None:
        super().__init__()
        self.module = module
        self.value = value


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


def dtype_of(model: nn.Module) -> torch.dtype:
    """The precision of the model's first floating-point parameter."""
    return next((weight.dtype for weight in model.parameters() if weight.is_floating_point()), torch.float32)


def named_weights(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters and buffers, under every name that they have."""
    return dict(chain(model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False)))


def copy_model(model: ModelT, substitutes: dict[int, Any] | None = None) -> ModelT:
    """A deep copy, with ``substitutes`` in place of the objects of those ids."""
    # ``deepcopy`` refuses a tensor with a graph, such as the weight that ``weight_norm`` computes.
    attributes = (value for module in model.modules() for value in (*vars(module).values(), *module.buffers(False)))
    computed = {id(x): x.detach().clone() for x in attributes if isinstance(x, Tensor) and not x.is_leaf}
    return copy.deepcopy(model, computed | (substitutes or {}))


def scratch_copy(model: ModelT, substitutes: dict[int, Any] | None = None) -> ModelT:
    """A cheap copy for trials. It shares the parameters, but not the buffers and attributes that a pass may change."""
    return copy_model(model, {id(weight): weight for weight in model.parameters()} | (substitutes or {}))


@contextlib.contextmanager
def keeping_random_state(model: nn.Module) -> Iterator[None]:
    """Undo the block's draws from the generators of torch, NumPy and Python. Some models draw even in eval mode."""
    device = device_of(model)
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Run eagerly and in eval mode, so that BatchNorm learns nothing, and give each module its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        for module, _ in modes:
            module.training = False
        with _uncompiled():
            yield
    finally:
        for module, was_training in modes:
            module.training = was_training


@contextlib.contextmanager
def restored_on_failure(*modules: nn.Module) -> Iterator[None]:
    """Give the modules their state back if the block raises."""
    states = [copy.deepcopy(module.state_dict()) for module in modules]
    try:
        yield
    except BaseException:
        for module, state in zip(modules, states, strict=True):
            module.load_state_dict(state)
        raise


def _uncompiled() -> contextlib.AbstractContextManager[Any]:
    """Run compiled parts of a model eagerly: their graphs would skip our hooks, or fail to trace them."""
    if "torch._dynamo" not in sys.modules:  # Nothing has been compiled, and importing it takes seconds.
        return contextlib.nullcontext()
    return torch.compiler.set_stance("force_eager")


def forget_compiled_graphs() -> None:
    """``torch.compile`` does not notice a change of hooks, and would go on running the model as it was."""
    if "torch._dynamo" in sys.modules:
        torch._dynamo.reset_code_caches()


def run_until_stopped(model: nn.Module, call: Call) -> StopForward | None:
    """Run the model without gradients; return the stop that a hook raised, if any."""
    try:
        with torch.no_grad():
            call.to(device_of(model)).copy().run(model)
    except StopForward as stop:
        return stop.with_traceback(None)
    return None
