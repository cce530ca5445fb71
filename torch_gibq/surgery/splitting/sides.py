"""Shares out a model's weights and layers between the two sides of a cut."""

from dataclasses import dataclass
from itertools import chain

from torch import nn

from torch_gibq.surgery.tracing.crossing import nodes_of, only_call
from torch_gibq.surgery.tracing.dataflow import Dataflow, ModuleCall
from torch_gibq.surgery.tracing.site import Site


@dataclass(frozen=True)
class Sides:
    sender_weights: set[int]
    """The ``id`` of each parameter and buffer that the sender keeps."""
    receiver_weights: set[int]
    skipped: list[str]
    """The outermost layers of whose results the receiver needs only the shapes."""


def divide(model: nn.Module, flow: Dataflow, site: Site) -> Sides:
    """Share out the model at a cut that ``check_cut`` accepts."""
    stop, taps, layers = only_call(flow, site.after).stop, nodes_of(flow, site.taps), site.cut.layers
    encoded = flow.ancestors([*taps, *(node for node in flow.decisions if node < stop)])
    needed = flow.needed_after(stop, taps)
    sender = {weight for weight, node in flow.weights.items() if node in encoded}
    receiver = {weight for weight, node in flow.weights.items() if node in needed}

    def is_idle(call: ModuleCall) -> bool:
        """A layer around a tap must run, or the tap's hook would not."""
        inner = {node for node, tap in zip(taps, site.taps, strict=True) if tap.layer != call.name}
        return call.stop <= stop and (needed | inner).isdisjoint(range(call.start, call.stop))

    used = sender | receiver
    skipped: list[str] = []
    is_past_cut = False
    for name, module in model.named_modules():
        calls = flow.calls_by_name.get(name, [])
        is_inside_cut = any(f"{name}.".startswith(f"{layer}.") for layer in layers)
        is_past_cut |= name == site.after
        # Weights that this pass did not read stay with their layer, in case another input makes it read them.
        is_before = any(call.start < stop for call in calls) if calls else is_inside_cut or not is_past_cut
        is_after = any(call.stop > stop for call in calls) if calls else not (name and is_before)
        unread = {id(weight) for weight in chain(module.parameters(False), module.buffers(False))} - used
        sender |= unread if is_before else set()
        receiver |= unread if is_after else set()
        if calls and all(map(is_idle, calls)) and not any(name.startswith(f"{outer}.") for outer in skipped):
            skipped.append(name)
    return Sides(sender, receiver, skipped)
