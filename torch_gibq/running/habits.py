"""Learns how a model wants its batch: first, second, or as a list."""

import contextlib
import inspect
import re
from typing import Any

from torch import nn
from torch.nn.utils.rnn import PackedSequence

from .call import Call
from .models import StopForward, evaluating, run_until_stopped

_LIST_NAMES = ("images", "imgs", "image_list")


def positional_names(model: nn.Module) -> list[str]:
    parameters = inspect.signature(model.forward).parameters.values()
    return [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]


def takes_list(model: nn.Module) -> bool:
    """Whether the first argument is declared as a list, or else is the ``images`` of a detector."""
    parameters = inspect.signature(model.forward).parameters
    names = positional_names(model)
    if not names:
        return False
    is_declared = re.match(r"(\w+\.)*(list|sequence)\b", str(parameters[names[0]].annotation), re.IGNORECASE)
    return bool(is_declared) or (names[0] in _LIST_NAMES and "targets" in parameters)


def may_take_list(model: nn.Module, length: int) -> bool:
    """Whether so many images in a list are more likely one argument than several."""
    names = positional_names(model)
    return takes_list(model) or (bool(names) and (names[0] in _LIST_NAMES or length > max(2, len(names))))


def batch_dimension(model: nn.Module, example: Call) -> int:
    """Return 1 if the model has time first, which its first recurrent or attention layer shows, and otherwise 0."""
    layers = [each for each in model.modules() if isinstance(each, nn.RNNBase | nn.MultiheadAttention)]
    if all(layer.batch_first for layer in layers) or getattr(example.inputs()[0], "ndim", 0) < 2:
        return 0

    def follows(dim: int) -> bool:
        with contextlib.ExitStack() as hooks, evaluating(model), contextlib.suppress(Exception):
            for layer in layers:
                hooks.enter_context(layer.register_forward_pre_hook(_stop_with_batch_size, with_kwargs=True))
            stops = [run_until_stopped(model, example.take([0] * count, dim)) for count in (2, 3)]
            return [stop and stop.value for stop in stops] == [2, 3]
        return False

    return int(not follows(0) and follows(1))


def _stop_with_batch_size(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    x = (*args, *kwargs.values())[0]
    if isinstance(x, PackedSequence):
        raise StopForward(layer, int(x.batch_sizes[0]))
    raise StopForward(layer, x.shape[not layer.batch_first] if x.dim() == 3 else None)
