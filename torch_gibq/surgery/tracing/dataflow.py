"""Watches one real forward pass to learn which tensor depends on which, however the model's Python is written."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from torch_gibq.running.models import evaluating
from torch_gibq.running.outputs import tensors_within

from .taps import Features, feature_leaves, with_leaves


class Leaf(NamedTuple):
    """One of the floating-point tensors that a module returned."""

    node: int
    shape: tuple[int, ...]
    """That of packed sequences is the one that they have when padded, with the batch first."""


@dataclass(eq=False)
class ModuleCall:
    """One call of a module: the span of nodes made during it, and the features that it returned."""

    name: str
    start: int
    stop: int
    leaves: list[Leaf]


@dataclass
class Dataflow:
    """A graph with a node for each input, weight and operation, numbered in order of execution."""

    parents: list[list[int]] = field(default_factory=list)
    inputs: dict[str, int] = field(default_factory=dict)
    weights: dict[str, int] = field(default_factory=dict)
    """The node of each parameter and buffer, by its first name."""
    calls: list[ModuleCall] = field(default_factory=list)
    """The calls of modules, in order of return."""
    outputs: list[int] = field(default_factory=list)
    decisions: list[int] = field(default_factory=list)
    """Operations that handed a value to Python, which may steer whatever follows."""
    sizes: list[int] = field(default_factory=list)
    """Nodes whose values may set a shape: the numbers that went to Python, and the masks or counts of a selection."""
    lengths: list[int] = field(default_factory=list)
    """The lengths of packed sequences. They decide shapes, so both ends need them."""
    permutations: dict[int, list[int]] = field(default_factory=dict)
    """For each operation that reorders dimensions, the old place of each."""
    comparisons: dict[int, int] = field(default_factory=dict)
    """For each operation that looks for one value among integers, that value."""

    def ancestors(self, nodes: Iterable[int], barriers: Collection[int] = ()) -> set[int]:
        """Return ``nodes`` and all that they depend on, other than through ``barriers``."""
        found = set()
        waiting = list(nodes)
        while waiting:
            node = waiting.pop()
            if node not in found and node not in barriers:
                found.add(node)
                waiting.extend(self.parents[node])
        return found

    def descendants(self, nodes: Iterable[int], barriers: Collection[int] = ()) -> set[int]:
        """Return ``nodes`` and all that depend on them, other than through ``barriers``."""
        found = set(nodes)
        for node, parents in enumerate(self.parents):
            if node not in barriers and not found.isdisjoint(parents):
                found.add(node)
        return found

    def wanted_after(self, stop: int) -> list[int]:
        """Return the results that a receiver must come to, if it takes over at the node ``stop``."""
        return self.outputs + self.lengths + [node for node in self.decisions if node >= stop]

    def needed_after(self, stop: int, given: Collection[int]) -> set[int]:
        """Return the nodes that such a receiver needs besides the ``given`` ones."""
        return self.ancestors(self.wanted_after(stop), given)

    def follow_dimension(self, dim: int, start: int, stop: int) -> int:
        """Return where the permutations between two nodes take a dimension. The last one is -1."""
        between = self.descendants([start]) & self.ancestors([stop], [start])
        for node in sorted(between & self.permutations.keys()):
            order = self.permutations[node]
            place = order.index(dim % len(order))
            dim = -1 if place == len(order) - 1 else place
        return dim

    @functools.cached_property
    def calls_by_name(self) -> dict[str, list[ModuleCall]]:
        grouped = defaultdict(list)
        for call in self.calls:
            grouped[call.name].append(call)
        return dict(grouped)


def trace(model: nn.Module, inputs: Mapping[str, Any], run: Callable[[], Any]) -> tuple[Dataflow, Any]:
    """Record ``run()``, which must call ``model`` on the named ``inputs``. Return its result too."""
    watcher = _Watcher()
    flow = watcher.flow
    for name, value in inputs.items():
        if isinstance(value, Tensor):
            flow.inputs[name] = watcher.add([value], [])
    for name, weight in chain(model.named_parameters(), model.named_buffers()):
        flow.weights[name] = watcher.add([weight], [])

    with contextlib.ExitStack() as hooks, evaluating(model), torch.no_grad():
        for name, module in model.named_modules():
            if name and not isinstance(module, torch.jit.ScriptModule):
                _watch_calls(hooks, module, name, flow)
        with watcher:
            output = run()
    flow.outputs = watcher.sources(tensors_within(output))
    return flow, output


def _watch_calls(hooks: contextlib.ExitStack, module: nn.Module, name: str, flow: Dataflow) -> None:
    starts: list[int] = []

    def leave(_: nn.Module, args: Any, output: Any) -> Any:
        # A copy, as a bottleneck would make, tells these features apart from an input that was passed through.
        copies: list[Features] = []
        leaves = []
        for leaf in feature_leaves(output):
            shape = _shape_of(leaf)
            copies.append(leaf._replace(data=leaf.data.clone()) if isinstance(leaf, PackedSequence) else leaf.clone())
            leaves.append(Leaf(len(flow.parents) - 1, shape))
        flow.calls.append(ModuleCall(name, starts.pop(), len(flow.parents), leaves))
        return with_leaves(output, copies) if copies else output

    hooks.enter_context(module.register_forward_pre_hook(lambda *_: starts.append(len(flow.parents))))
    hooks.enter_context(module.register_forward_hook(leave))


def _shape_of(leaf: Features) -> tuple[int, ...]:
    if isinstance(leaf, PackedSequence):
        return (int(leaf.batch_sizes[0]), len(leaf.batch_sizes), *leaf.data.shape[1:])
    return () if leaf.is_nested else tuple(leaf.shape)


class _Watcher(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.flow = Dataflow()
        self._nodes = WeakIdKeyDictionary()
        self._last_write = WeakIdKeyDictionary()  # By storage, since a write through one view shows in the others.

    def add(self, tensors: Iterable[Tensor], parents: list[int], is_written: bool = False) -> int:
        node = len(self.flow.parents)
        self.flow.parents.append(parents)
        for tensor in tensors:
            self._nodes[tensor] = node
            if is_written or _memory(tensor) not in self._last_write:
                self._last_write[_memory(tensor)] = node
        return node

    def sources(self, tensors: Iterable[Tensor]) -> list[int]:
        nodes = []
        for tensor in tensors:
            made = self._nodes.get(tensor, -1)
            written = self._last_write.get(_memory(tensor), -1)
            nodes += [made, written] if written > made else [made]
        return [node for node in nodes if node >= 0]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        made = _tensors(result)
        if torch.Tag.dynamic_output_shape in func.tags:
            self.flow.sizes.append(self.add([], self.sources(_selectors(name, args))))
        if name == "_pack_padded_sequence":  # Its second result depends on the lengths alone.
            self.flow.lengths.append(self.add([made.pop()], self.sources([args[1]])))
        reads_only_shape = name.endswith("_like") or name.startswith("new_")
        node = self.add(
            made, [] if reads_only_shape else self.sources(_tensors((args, kwargs))), func._schema.is_mutable
        )
        if not made:
            self.flow.decisions.append(node)
        if type(result) in (int, float):
            self.flow.sizes.append(node)
        if name in ("permute", "transpose"):
            self.flow.permutations[node] = _order(name, *args)
        if name in ("eq", "ne") and type(args[1]) is int and not args[0].is_floating_point():
            self.flow.comparisons[node] = args[1]
        return result


def _selectors(name: str, args: Sequence[Any]) -> list[Tensor]:
    """Return the arguments whose values set the shape of an operation's result."""
    if name == "index":
        return [index for index in _tensors(args[1]) if index.dtype in (torch.bool, torch.uint8)]
    return [args[1]] if name == "masked_select" else _tensors(args[0])


def _order(name: str, tensor: Tensor, *dims: Any) -> list[int]:
    order = list(range(max(1, tensor.dim())))
    if name == "permute":
        return [order[dim] for dim in dims[0]] or order
    first, second = dims
    order[first], order[second] = order[second], order[first]
    return order


def _memory(tensor: Tensor) -> Any:
    return tensor.untyped_storage() if tensor.layout == torch.strided and not tensor.is_nested else tensor


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
