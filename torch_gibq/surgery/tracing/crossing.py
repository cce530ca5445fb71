"""Decides whether a cut separates a model in two, and which weights and layers belong to each side."""

from dataclasses import dataclass
from itertools import chain, islice

from torch import nn

from .dataflow import Dataflow, ModuleCall
from .site import Site


@dataclass(frozen=True)
class Sides:
    sender_weights: set[int]
    """The ``id`` of each parameter and buffer that the sender keeps."""
    receiver_weights: set[int]
    skipped: list[str]
    """The outermost layers of whose results the receiver needs only the shapes."""


def check_cut(flow: Dataflow, cut: ModuleCall, site: Site) -> None:
    """Raise ``ValueError``, naming them and the nearest cuts that work, if other features cross the cut."""
    data = {flow.inputs[known.name] for known in site.signature.inputs if known.role == "data"}
    needed = flow.needed_after(cut)
    if needed.isdisjoint(data):
        return
    features = flow.descendants(data)
    read_later = chain(flow.outputs, *(flow.parents[node] for node in needed if node >= cut.stop))
    crossing = sorted({node for node in read_later if node < cut.stop - 1 and node in features})
    names = list(dict.fromkeys(_describe(flow, node) for node in crossing))

    by_name = flow.calls_by_name()
    on_the_way = flow.ancestors(flow.outputs) & features

    def works(call: ModuleCall) -> bool:
        assert cut.features is not None
        is_batch = call.features is not None and call.features.dim() > 1 and len(call.features) == len(cut.features)
        is_candidate = is_batch and len(by_name[call.name]) == 1 and call.stop - 1 in on_the_way
        return is_candidate and flow.needed_after(call).isdisjoint(data)

    place = next(index for index, call in enumerate(flow.calls) if call is cut)
    nearest = [*islice(filter(works, reversed(flow.calls[:place])), 1), *islice(filter(works, flow.calls[place:]), 1)]
    advice = "No layer of this model is a clean cut."
    if nearest:
        advice = f"The nearest cuts that work are after {' and '.join(repr(call.name) for call in nearest)}."
    if not set(crossing).isdisjoint(flow.outputs) or not (nearest or data.issuperset(crossing)):
        advice += " If the model returns a cache or hidden states, turn that off."
    raise ValueError(f"cannot split after '{cut.name}': the layers after it also read {', '.join(names[:6])}. {advice}")


def _describe(flow: Dataflow, node: int) -> str:
    for name, input_node in flow.inputs.items():
        if input_node == node:
            return f"the input '{name}'"
    for call in flow.calls:
        if call.start <= node < call.stop:
            return f"the output of '{call.name}'" if node == call.stop - 1 else f"a tensor made in '{call.name}'"
    earlier = [call.name for call in flow.calls if call.stop <= node]
    return f"a tensor made after '{earlier[-1]}'" if earlier else "a tensor made from the input"


def divide(model: nn.Module, flow: Dataflow, cut: ModuleCall) -> Sides:
    """Share out the model at a cut that :func:`check_cut` accepts."""
    encoded = flow.ancestors([cut.stop - 1, *(node for node in flow.decisions if node < cut.stop)])
    needed = flow.needed_after(cut)
    sender = {weight for weight, node in flow.weights.items() if node in encoded}
    receiver = {weight for weight, node in flow.weights.items() if node in needed}

    by_name = flow.calls_by_name()
    used = sender | receiver
    skipped: list[str] = []
    is_past_cut = False
    for name, module in model.named_modules():
        calls = by_name.get(name, [])
        is_inside_cut = f"{name}.".startswith(f"{cut.name}.")
        is_past_cut |= is_inside_cut
        # Weights that this pass did not read stay with their layer, in case another input makes it read them.
        is_before = any(call.start < cut.stop for call in calls) if calls else is_inside_cut or not is_past_cut
        is_after = any(call.stop > cut.stop for call in calls) if calls else not (name and is_before)
        unread = {id(weight) for weight in chain(module.parameters(False), module.buffers(False))} - used
        sender |= unread if is_before else set()
        receiver |= unread if is_after else set()

        is_idle = calls and not is_after and all(needed.isdisjoint(range(call.start, call.stop)) for call in calls)
        if is_idle and not any(name.startswith(f"{outer}.") for outer in skipped):
            skipped.append(name)
    return Sides(sender, receiver, skipped)
