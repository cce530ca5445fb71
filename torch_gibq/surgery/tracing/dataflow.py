"""Watches one real forward pass to learn which tensor depends on which, however the model's Python is written."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_gibq.training.models import evaluating
from torch_gibq.training.outputs import tensors_within


@dataclass
class ModuleCall:
    """One call of a module: the span of nodes made during it, and the features that it returned."""

    name: str
    start: int
    stop: int
    features: Tensor | None
    """If there are any, they are node ``stop - 1``."""


@dataclass
class Dataflow:
    """A graph with a node for each input, weight and operation, numbered in order of execution."""

    parents: list[list[int]] = field(default_factory=list)
    inputs: dict[str, int] = field(default_factory=dict)
    weights: dict[int, int] = field(default_factory=dict)
    """The node of each parameter and buffer, by its ``id``."""
    calls: list[ModuleCall] = field(default_factory=list)
    """In order of return."""
    outputs: list[int] = field(default_factory=list)
    decisions: list[int] = field(default_factory=list)
    """Operations that handed a value to Python, which may steer whatever follows."""
    permutations: dict[int, list[int]] = field(default_factory=dict)
    """For each operation that reorders dimensions, the old place of each."""

    def ancestors(self, nodes: Iterable[int], barrier: int | None = None) -> set[int]:
        """``nodes`` and all that they depend on, other than through ``barrier``."""
        found, waiting = set(), list(nodes)
        while waiting:
            node = waiting.pop()
            if node not in found and node != barrier:
                found.add(node)
                waiting.extend(self.parents[node])
        return found

    def needed_after(self, cut: ModuleCall) -> set[int]:
        """The nodes that a receiver needs if it is given the features of ``cut``."""
        return self.ancestors(self.outputs + [node for node in self.decisions if node >= cut.stop], cut.stop - 1)

    def descendants(self, nodes: Iterable[int]) -> set[int]:
        """``nodes`` and all that depend on them."""
        found = set(nodes)
        found.update(node for node, parents in enumerate(self.parents) if not found.isdisjoint(parents))
        return found

    def follow_dimension(self, dim: int, start: int, stop: int) -> int:
        """Where the permutations between two nodes take a dimension. The last one is -1."""
        between = self.descendants([start]) & self.ancestors([stop], start)
        for node in sorted(between & self.permutations.keys()):
            order = self.permutations[node]
            place = order.index(dim % len(order))
            dim = -1 if place == len(order) - 1 else place
        return dim

    def calls_by_name(self) -> dict[str, list[ModuleCall]]:
        grouped = defaultdict(list)
        for call in self.calls:
            grouped[call.name].append(call)
        return dict(grouped)


def features_of(output: Any) -> Tensor | None:
    """The first floating-point tensor that a module returned."""
    if isinstance(output, Tensor):
        return output if output.is_floating_point() else None
    return next((leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor) and leaf.is_floating_point()), None)


def with_features(output: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A module's output, with ``change`` applied to its features."""
    if isinstance(output, Tensor):
        return change(output)
    features, (leaves, structure) = features_of(output), tree_flatten(output)
    changed = None if features is None else change(features)
    return tree_unflatten([changed if leaf is features else leaf for leaf in leaves], structure)


def trace(model: nn.Module, inputs: dict[str, Any], run: Callable[[], Any]) -> Dataflow:
    """Record ``run()``, which must call ``model`` on the named ``inputs``."""
    watcher = _Watcher()
    flow = watcher.flow
    for name, value in inputs.items():
        if isinstance(value, Tensor):
            flow.inputs[name] = watcher.add([value], [])
    for weight in chain(model.parameters(), model.buffers()):
        flow.weights[id(weight)] = watcher.add([weight], [])

    with contextlib.ExitStack() as hooks, evaluating(model), torch.no_grad():
        for name, module in model.named_modules():
            if name and not isinstance(module, torch.jit.ScriptModule):
                _watch_calls(hooks, module, name, flow)
        with watcher:
            output = run()
    flow.outputs = watcher.sources(tensors_within(output))
    return flow


def _watch_calls(hooks: contextlib.ExitStack, module: nn.Module, name: str, flow: Dataflow) -> None:
    starts: list[int] = []

    def leave(_: nn.Module, args: Any, output: Any) -> Any:
        # A copy, as a bottleneck would make, tells these features apart from an input that was passed through.
        if features_of(output) is not None:
            output = with_features(output, Tensor.clone)
        flow.calls.append(ModuleCall(name, starts.pop(), len(flow.parents), features_of(output)))
        return output

    hooks.enter_context(module.register_forward_pre_hook(lambda *_: starts.append(len(flow.parents))))
    hooks.enter_context(module.register_forward_hook(leave))


class _Watcher(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.flow = Dataflow()
        self._nodes: dict[int, tuple[Tensor, int]] = {}  # Holding the tensor keeps its id from being reused.
        self._last_write: dict[int, int] = {}  # By memory, since a write through one view shows in the others.

    def add(self, tensors: Iterable[Tensor], parents: list[int], written: Iterable[Tensor] = ()) -> int:
        node = len(self.flow.parents)
        self.flow.parents.append(parents)
        for tensor in tensors:
            self._nodes[id(tensor)] = (tensor, node)
            self._last_write.setdefault(_memory(tensor), node)
        self._last_write.update((_memory(tensor), node) for tensor in written)
        return node

    def sources(self, tensors: Iterable[Tensor]) -> list[int]:
        nodes = []
        for tensor in tensors:
            made, written = self._nodes.get(id(tensor), (None, -1))[1], self._last_write.get(_memory(tensor), -1)
            nodes += [made, written] if written > made else [made]
        return [node for node in nodes if node >= 0]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        reads_only_shape = name.endswith("_like") or name.startswith("new_")
        parents = [] if reads_only_shape else self.sources(_tensors((args, kwargs)))
        made = _tensors(result)
        node = self.add(made, parents, made if func._schema.is_mutable else ())
        if not made:
            self.flow.decisions.append(node)
        if name in ("permute", "transpose"):
            self.flow.permutations[node] = _order(name, *args)
        return result


def _order(name: str, tensor: Tensor, *dims: Any) -> list[int]:
    order = list(range(max(1, tensor.dim())))
    if name == "permute":
        return [order[dim] for dim in dims[0]] or order
    first, second = dims
    order[first], order[second] = order[second], order[first]
    return order


def _memory(tensor: Tensor) -> int:
    is_plain = tensor.layout == torch.strided and not tensor.is_nested and tensor.numel() > 0
    return tensor.untyped_storage().data_ptr() if is_plain else -id(tensor)


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
