"""Shares out a model's weights and layers between the two sides of a cut."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

from torch import Tensor, nn

from torch_gibq.running.models import named_weights
from torch_gibq.surgery.tracing.crossing import nodes_of, only_call
from torch_gibq.surgery.tracing.dataflow import Dataflow, ModuleCall
from torch_gibq.surgery.tracing.site import Site

_MOST_SETTINGS = 16


@dataclass
class Side:
    weights: set[int]
    """The ``id`` of each parameter and buffer that this half keeps."""
    absent: list[str] = field(default_factory=list)
    """The layers that did not run in the trace, and that went to the other half by a guess."""
    skipped: list[str] = field(default_factory=list)
    """The outermost layers of whose results this half needs only the shapes."""


def divide(model: nn.Module, flow: Dataflow, site: Site) -> tuple[Side, Side]:
    """Return the sender's side and the receiver's, at a cut that ``check_cut`` accepts.

    The receiver runs the sender's layers on zeros to learn the shapes at the cut. So it also keeps the weights that
    steer those layers: all that set a size or decide a branch, whatever the data.
    """
    stop = only_call(flow, site.after).stop
    taps = nodes_of(flow, site.taps)
    features = flow.descendants(flow.inputs[known.name] for known in site.signature.inputs if known.role == "data")
    steering = {node for node in (*flow.decisions, *flow.sizes) if node < stop and node not in features}
    encoded = flow.ancestors([*taps, *(node for node in flow.decisions if node < stop)])
    needed = flow.needed_after(stop, taps)

    weights = named_weights(model)
    steered_by = flow.ancestors(steering)
    sender = Side({id(weights[name]) for name, node in flow.weights.items() if node in encoded})
    receiver = Side({id(weights[name]) for name, node in flow.weights.items() if node in needed or node in steered_by})
    receiver.skipped = _skipped_layers(model, flow, site, needed, steering)

    # Weights that this pass did not read stay with their layer, in case another input makes it read them.
    read = sender.weights | receiver.weights
    calls_within = _calls_within(flow)
    is_past_cut = False
    for name, module in model.named_modules():
        is_past_cut |= name == site.after
        unread = {id(weight) for weight in chain(module.parameters(False), module.buffers(False))} - read
        if not unread:
            continue
        has_run = not name or name in flow.calls_by_name
        calls = flow.calls_by_name.get(name) or calls_within.get(next(_enclosing(name, calls_within), ""), [])
        is_before = not calls or any(call.start < stop for call in calls)
        is_after = not calls or any(call.stop > stop for call in calls)
        if is_before and is_after and not has_run:  # Only the order in which the layers were made is left to tell.
            is_after = is_past_cut
            is_before = not is_past_cut
            guessed_against = sender if is_past_cut else receiver
            guessed_against.absent.append(name)
        elif _makes_any(calls, needed) and (has_run or not _makes_any(calls, encoded)):
            is_after = True
        if is_before:
            sender.weights |= unread
        if is_after:
            receiver.weights |= unread
        elif has_run:
            receiver.weights |= unread & set(map(id, _settings(module)))
    return sender, receiver


def _skipped_layers(model: nn.Module, flow: Dataflow, site: Site, needed: set[int], steering: set[int]) -> list[str]:
    stop = only_call(flow, site.after).stop
    taps = nodes_of(flow, site.taps)
    # The shapes that a skipped layer returns are looked up by those that it gets, so no mask may change them.
    varying_sizes = steering & set(flow.sizes) & flow.descendants(flow.inputs.values())
    last_steered: dict[int, int] = {}
    for node in sorted(steering, reverse=True):
        last_steered |= dict.fromkeys(flow.ancestors([node], last_steered), node)

    def is_idle(call: ModuleCall) -> bool:
        # A layer around a tap must run, or the tap's hook would not.
        inner_taps = {node for node, tap in zip(taps, site.taps, strict=True) if tap.layer != call.name}
        if call.stop > stop or any(_makes_any([call], nodes) for nodes in (needed, inner_taps, varying_sizes)):
            return False
        return all(last_steered.get(node, node) < call.stop for node in range(call.start, call.stop))

    skipped: list[str] = []
    for name, _ in model.named_modules():
        calls = flow.calls_by_name.get(name, [])
        if calls and not any(_enclosing(name, skipped)) and all(map(is_idle, calls)):
            skipped.append(name)
    return skipped


def _makes_any(calls: Sequence[ModuleCall], nodes: set[int]) -> bool:
    return any(not nodes.isdisjoint(range(call.start, call.stop)) for call in calls)


def _calls_within(flow: Dataflow) -> dict[str, list[ModuleCall]]:
    """Return the calls of each layer and of all inside it. That places an idle expert with those that ran."""
    within = defaultdict(list)
    for call in flow.calls:
        name = call.name
        while name:
            within[name].append(call)
            name = name.rpartition(".")[0]
    return dict(within)


def _enclosing(name: str, layers: Collection[str]) -> Iterator[str]:
    """Yield those of ``layers`` that are the named one or hold it, from the inside out."""
    while name:
        if name in layers:
            yield name
        name = name.rpartition(".")[0]


def _settings(module: nn.Module) -> Iterator[Tensor]:
    """Yield the buffers that may hold a few numbers for Python. A trace cannot see ``tolist`` or NumPy read them."""
    for name, buffer in module.named_buffers(recurse=False):
        is_saved = name not in module._non_persistent_buffers_set  # Each half has the small ones that are not.
        if is_saved and buffer.numel() <= _MOST_SETTINGS and name != "num_batches_tracked":
            yield buffer
