"""A copy of a model that holds only some of its weights, and skips layers whose results nobody reads.

Each half of a split model runs the model's own ``forward``, so it needs no tracer and matches the original.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from torch_gibq._precision import autocast_dtype
from torch_gibq.running.models import copy_model

_REMEMBERED_SHAPES = 256
_LARGEST_CONSTANT = 1 << 16
_STAND_IN = "_is_gibq_stand_in"
_PLAIN = bool | int | float | str | None


def hollow_copy(model: nn.Module, kept: set[int]) -> tuple[nn.Module, list[tuple[nn.Module, str]]]:
    """Copy ``model`` with only the weights whose ``id`` is in ``kept``. Return the copy, and where the others were.

    Zeros that take no memory stand in for the others, and no checkpoint holds them. Small buffers that the model's own
    checkpoints leave out keep their values: they are not learned, and may set shapes or restore other buffers.
    """
    dropped = [weight for weight in (*model.parameters(), *model.buffers()) if id(weight) not in kept]
    constants = _constants(model)
    stand_ins = {id(x): x.detach().clone() if id(x) in constants else _blank_like(x) for x in dropped}
    hollow = copy_model(model, stand_ins)

    stand_in_ids = set(map(id, stand_ins.values()))
    places = []
    for module in hollow.modules():
        if "_orig_mod" in module._modules:  # ``torch.compile`` cannot trace the coding that happens at the cut.
            module.forward = module.get_submodule("_orig_mod").__call__
        for name, weight in list(module._parameters.items()):
            if id(weight) in stand_in_ids:
                vars(module)[name] = module._parameters.pop(name)
                places.append((module, name))
        for name, buffer in module._buffers.items():
            if id(buffer) in stand_in_ids:  # It stays a buffer, since the model may register it anew.
                module._non_persistent_buffers_set.add(name)
                places.append((module, name))
    return hollow.eval(), places


def converted(tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
    """Cast or move a tensor, so that one which takes no memory still takes none."""
    if not _repeats_one_value(tensor):
        return convert(tensor)
    return convert(tensor.as_strided((), ())).expand(tensor.shape)


def _constants(model: nn.Module) -> set[int]:
    return {
        id(buffer)
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if name in module._non_persistent_buffers_set and buffer.numel() <= _LARGEST_CONSTANT
    }


def _blank_like(weight: Tensor) -> Tensor:
    return weight.new_zeros(()).expand(weight.shape)


def _repeats_one_value(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_nested and tensor.numel() > 1 and not any(tensor.stride())


class DenseBlanks(TorchDispatchMode):
    """Gives the blank weights real memory, for one operation at a time."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def dense(tensor: Tensor) -> Tensor:
            return tensor.contiguous() if _repeats_one_value(tensor) else tensor

        if not func.is_view:
            args, kwargs = tree_map_only(Tensor, dense, (args, kwargs))
        return func(*args, **(kwargs or {}))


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

    needs_memory = False
    """Whether the layer refuses weights without memory, as the grouped product of a mixture of experts does."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer
        self.own_forward = vars(layer).get("forward")
        self.results: dict[Any, tuple[list[Any], Any]] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        is_flat = not kwargs and all(type(each) is Tensor for each in args)
        given = args if is_flat else tree_leaves((args, kwargs))
        if any(hasattr(leaf, "get_seq_length") for leaf in given):
            return self._with_cache(args, kwargs, next(leaf for leaf in given if isinstance(leaf, Tensor)))
        inputs = tuple(map(_outline, given))
        key = (inputs, *(autocast_dtype(x.device.type) for x in inputs if isinstance(x, _Shape)))
        known = self.results.get(key)
        if known is not None:
            outlines, structure = known
            # Filling a large map takes time, so a stand-in that came in is handed on where it fits.
            spare = {shape: x for shape, x in zip(inputs, given, strict=True) if hasattr(x, _STAND_IN)}
            return tree_unflatten([_leaf_for(outline, given, spare) for outline in outlines], structure)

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
        if not results or not all(_keeps_shape(key[0], outlines) for key, (outlines, _) in results):
            return self._run(args, kwargs)
        outlines, structure = results[0][1]
        return tree_unflatten([first if isinstance(each, _Shape) else each for each in outlines], structure)

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        forward = self.own_forward or type(self.layer).forward.__get__(self.layer)
        if not self.needs_memory:
            try:
                return forward(*args, **kwargs)
            except RuntimeError:
                pass  # If the blanks were not the cause, the same error follows.
        with DenseBlanks():
            output = forward(*args, **kwargs)
        self.needs_memory = True
        return output


def _keeps_shape(inputs: tuple[Any, ...], outputs: list[Any]) -> bool:
    """Whether a layer's only tensor had the shape of the first that it was given."""
    first = next(each for each in inputs if isinstance(each, _Shape))
    return [each for each in outputs if isinstance(each, _Shape | _Given)] == [first]


def _outline(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return _Shape(leaf.shape, leaf.dtype, leaf.device)
    return leaf if isinstance(leaf, _PLAIN) else type(leaf)


def _leaf_for(outline: Any, given: Any, spare: dict[Any, Tensor]) -> Any:
    if isinstance(outline, _Given):
        return given[outline.place]
    if not isinstance(outline, _Shape):
        return outline
    if outline in spare:
        return spare.pop(outline)
    zeros = torch.zeros(outline.size, dtype=outline.dtype, device=outline.device)
    setattr(zeros, _STAND_IN, True)
    return zeros
