"""A copy of a model that holds only some of its weights, and skips layers whose results nobody reads.

Each half of a split model runs the model's own ``forward``, so it needs no tracer and matches the original.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_gibq._precision import autocast_dtype
from torch_gibq.running.models import copy_model

_REMEMBERED_SHAPES = 256
_STAND_IN = "_is_gibq_stand_in"


def hollow_copy(model: nn.Module, kept: set[int]) -> tuple[nn.Module, list[tuple[nn.Module, str]]]:
    """Copy ``model``, with zeros that take no memory for each weight whose ``id`` is not in ``kept``.

    The zeros are plain attributes, neither parameters nor buffers. Returns the copy, and where they are.
    """
    weights = [*model.parameters(), *model.buffers()]
    blanks = {id(weight): blank_like(weight) for weight in weights if id(weight) not in kept}
    hollow = copy_model(model, blanks)
    blank_ids, places = set(map(id, blanks.values())), []
    for module in hollow.modules():
        if "_orig_mod" in module._modules:  # ``torch.compile`` cannot trace the coding that happens at the cut.
            module.forward = module.get_submodule("_orig_mod").__call__
        for store in (module._parameters, module._buffers):
            for name in [name for name, weight in store.items() if id(weight) in blank_ids]:
                vars(module)[name] = store.pop(name)
                places.append((module, name))
    return hollow.eval(), places


def blank_like(weight: Tensor, convert: Callable[[Tensor], Tensor] = Tensor.detach) -> Tensor:
    return torch.zeros_like(convert(weight.new_zeros(()))).expand(weight.shape)


class _Shape(NamedTuple):
    size: torch.Size
    dtype: torch.dtype
    device: torch.device


class _Given(NamedTuple):
    """A result that is one of the layer's arguments, by its place among their leaves."""

    place: int


class ShapesOnly:
    """Stands in for a layer's ``forward``: runs it once for each input shape, and from then on returns zeros.

    In a stream, the shapes of mask and cache change with every token. A layer that has only ever returned the shape
    of its first tensor is there taken to keep doing so.
    """

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer
        self.own_forward = vars(layer).get("forward")
        self.results: dict[Any, tuple[list[Any], Any]] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        is_flat = not kwargs and all(type(each) is Tensor for each in args)
        given = args if is_flat else tree_leaves((args, kwargs))
        inputs = tuple(map(_outline, given))
        if any(hasattr(leaf, "get_seq_length") for leaf in given):
            return self._with_cache(args, kwargs, next(leaf for leaf in given if isinstance(leaf, Tensor)))
        key = (inputs, *(autocast_dtype(x.device.type) for x in inputs if isinstance(x, _Shape)))
        if (known := self.results.get(key)) is not None:
            # Filling a large map takes time, so a stand-in that came in is handed on where it fits.
            spare = {shape: x for shape, x in zip(inputs, given, strict=True) if hasattr(x, _STAND_IN)}
            leaves = [(spare.pop(x) if x in spare else _stand_in(x)) if isinstance(x, _Shape) else x for x in known[0]]
            return tree_unflatten([given[x.place] if isinstance(x, _Given) else x for x in leaves], known[1])

        output = self._run(args, kwargs)
        # Integers that a layer hands on, such as the sizes of packed sequences, still mean something.
        places = {id(x): _Given(n) for n, x in enumerate(given) if isinstance(x, Tensor) and not x.is_floating_point()}
        leaves, structure = tree_flatten(output)
        if all(isinstance(leaf, Tensor | _PLAIN) for leaf in leaves):
            if len(self.results) >= _REMEMBERED_SHAPES:
                self.results = {}
            self.results[key] = ([places.get(id(leaf)) or _outline(leaf) for leaf in leaves], structure)
        return output

    def _with_cache(self, args: tuple[Any, ...], kwargs: dict[str, Any], first: Tensor) -> Any:
        results = list(self.results.items())
        for (inputs, *_), (leaves, _) in results:
            if [x for x in leaves if isinstance(x, _Shape | _Given)] != [
                next(x for x in inputs if isinstance(x, _Shape))
            ]:
                return self._run(args, kwargs)
        if not results:
            return self._run(args, kwargs)
        leaves, structure = results[0][1]
        return tree_unflatten([first if isinstance(leaf, _Shape) else leaf for leaf in leaves], structure)

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return (self.own_forward or type(self.layer).forward.__get__(self.layer))(*args, **kwargs)


_PLAIN = bool | int | float | str | None


def _stand_in(shape: _Shape) -> Tensor:
    zeros = torch.zeros(shape.size, dtype=shape.dtype, device=shape.device)
    setattr(zeros, _STAND_IN, True)
    return zeros


def _outline(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return _Shape(leaf.shape, leaf.dtype, leaf.device)
    return leaf if isinstance(leaf, _PLAIN) else type(leaf)
