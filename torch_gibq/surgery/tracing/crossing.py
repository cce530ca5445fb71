"""Finds what crosses a cut, and whether the cut separates a model in two."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import chain, islice

from torch_gibq.coding.call_header import Input

from .dataflow import Dataflow, ModuleCall
from .site import Site
from .taps import Tap

TapOf = Callable[[ModuleCall, int], Tap | None]
"""Gives the tap for one of a call's tensors, unless that has no batch."""


def only_call(flow: Dataflow, layer: str) -> ModuleCall:
    """Return the one call of a layer, or say why it cannot be cut."""
    calls = flow.calls_by_name.get(layer, [])
    if not calls:
        inner = [call.name for call in flow.calls if call.name.rpartition(".")[0] == layer]
        advice = f"Try '{inner[-1]}'." if inner else "Choose a layer that the model calls in eval mode."
        raise ValueError(f"the model never calls '{layer}' as a layer. {advice}")
    if len(calls) > 1:
        raise ValueError(f"'{layer}' runs {len(calls)} times in one pass. Choose a layer that runs once.")
    return calls[0]


def named_leaf(flow: Dataflow, layer: str, samples: int, tap_of: TapOf) -> tuple[int, Tap]:
    """Return the node and the tap of the first of a layer's tensors that the model goes on to use."""
    call = only_call(flow, layer)
    used = flow.ancestors(flow.wanted_after(call.stop))
    leaf = next((index for index, each in enumerate(call.leaves) if each.node in used), None)
    if call.leaves and leaf is None:
        raise ValueError(f"the model's output does not depend on '{layer}'. Choose another layer.")
    tap = None if leaf is None else tap_of(call, leaf)
    if leaf is None or tap is None:
        found = "no plain features" if leaf is None else f"shape {call.leaves[leaf].shape}"
        raise ValueError(
            f"'{layer}' gave {found} for {samples} samples. Choose a layer with the batch first or second."
        )
    return call.leaves[leaf].node, tap


def other_crossings(flow: Dataflow, inputs: Sequence[Input], taps: Mapping[int, Tap], tap_of: TapOf) -> dict[int, Tap]:
    """Walk back from the outputs to the nearest tensors before the cut that a hook can replace."""
    stop = max(only_call(flow, tap.layer).stop for tap in taps.values())
    features = _features(flow, inputs)
    leaves = {
        leaf.node: (call, index)
        for call, *again in flow.calls_by_name.values()
        for index, leaf in enumerate(call.leaves)
        if not again and leaf.node < stop and leaf.node in features
    }
    images = {flow.inputs[known.name]: known for known in inputs if "float" in known.dtype and known.shape}
    found = {}
    seen = set(taps)
    waiting = flow.wanted_after(stop)
    while waiting:
        node = waiting.pop()
        if node in seen or node not in features:
            continue
        seen.add(node)
        tap = tap_of(*leaves[node]) if node in leaves else None
        if node in images:
            found[node] = Tap(images[node].name, is_input=True)
        elif tap is not None:
            found[node] = tap
        else:
            waiting.extend(flow.parents[node])
    return found


def nodes_of(flow: Dataflow, taps: Sequence[Tap]) -> list[int]:
    try:
        return [
            flow.inputs[tap.layer] if tap.is_input else only_call(flow, tap.layer).leaves[tap.leaf].node for tap in taps
        ]
    except LookupError:
        raise ValueError("the model's layers return fewer tensors than when the bottleneck was inserted.") from None


def check_cut(flow: Dataflow, site: Site, samples: int) -> None:
    """Raise ``ValueError``, naming them and the nearest cuts that work, if other features cross the cut."""
    data = {flow.inputs[known.name] for known in site.signature.inputs if known.role == "data"}
    last = only_call(flow, site.after)
    taps = nodes_of(flow, site.taps)
    needed = flow.needed_after(last.stop, taps)
    if needed.isdisjoint(data):
        return
    features = flow.descendants(data, taps)
    read_later = chain(flow.outputs, *(flow.parents[node] for node in needed if node >= last.stop))
    crossing = sorted({node for node in read_later if node < last.stop and node in features and node not in taps})
    names = list(dict.fromkeys(_describe(flow, node) for node in crossing))
    on_the_way = flow.ancestors(flow.outputs) & flow.descendants(data)

    def works(call: ModuleCall) -> bool:
        if not call.leaves or len(flow.calls_by_name[call.name]) > 1 or call.leaves[0].shape[:-1][:1] != (samples,):
            return False
        return call.leaves[0].node in on_the_way and flow.needed_after(call.stop, [call.leaves[0].node]).isdisjoint(
            data
        )

    place = flow.calls.index(last)
    nearest = [*islice(filter(works, reversed(flow.calls[:place])), 1), *islice(filter(works, flow.calls[place:]), 1)]
    advice = "Insert with skips=True to send them too. "
    if nearest:
        advice += f"The nearest cuts that work without are after {' and '.join(repr(call.name) for call in nearest)}."
    if not set(crossing).isdisjoint(flow.outputs):
        advice += " If the model returns a cache or hidden states, turn that off."
    raise ValueError(
        f"cannot split after '{last.name}': the layers after it also read {', '.join(names[:6])}. {advice}"
    )


def _features(flow: Dataflow, inputs: Sequence[Input]) -> set[int]:
    """Return all that is made of the data, except by looking for a token in it, whose places can travel."""
    data: Collection[int] = {flow.inputs[known.name] for known in inputs if known.role == "data"}
    return flow.descendants(data, {node for node in flow.comparisons if flow.parents[node][:1] in ([n] for n in data)})


def _describe(flow: Dataflow, node: int) -> str:
    for name, input_node in flow.inputs.items():
        if input_node == node:
            return f"the input '{name}'"
    for call in flow.calls:
        if call.start <= node < call.stop:
            is_output = any(leaf.node == node for leaf in call.leaves)
            return f"the output of '{call.name}'" if is_output else f"a tensor made in '{call.name}'"
    earlier = [call.name for call in flow.calls if call.stop <= node]
    return f"a tensor made after '{earlier[-1]}'" if earlier else "a tensor made from the input"
