"""Writes the halves of an inserted model."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.coding.layout import matching_positions
from torch_gibq.layers.map_transform import MapTransform
from torch_gibq.running.batches import as_call
from torch_gibq.running.models import keeping_random_state, scratch_copy
from torch_gibq.runtime.description import Description
from torch_gibq.runtime.folder import RECEIVER_FILE, SENDER_FILE
from torch_gibq.runtime.parts import Part
from torch_gibq.runtime.split_model import LENGTHS, MATCHING, SIZES_FILE, SLOTS, takes_length
from torch_gibq.surgery.inserting.attachment import bare_copy, require_bottleneck, without_nested_tensors
from torch_gibq.surgery.splitting.halves import Sender
from torch_gibq.surgery.splitting.split import split
from torch_gibq.surgery.splitting.trials import kinds_of
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.taps import hook_cut

from .graphs import ReceiverGraph, SenderGraph, SizesGraph, outline
from .onnx_files import write_graph
from .sizes import Trials

_TRACED_SAMPLES = 3
_UNSERVED_FORMS = {"list": "a list of images", "time": "time first", "packed": "packed sequences"}
_LONGEST_TEXT = 1 << 40


class SplitModelWriter:
    graph_files = (SENDER_FILE, RECEIVER_FILE, SIZES_FILE)

    def __init__(self, model: nn.Module, example: Any, max_growth: float) -> None:
        _check_is_served(require_bottleneck(model).site)
        if example is None:
            raise ValueError("a split model needs an example: one batch, as for insert.")
        self._model = model
        with keeping_random_state(model):
            self._sender = split(model, max_growth=max_growth)[0]
        self._named = _example_inputs(self._sender, example)

    def write(self, folder: Path) -> None:
        bare = scratch_copy(bare_copy(self._model))
        hook_cut(bare, self._sender.site.cut)
        with keeping_random_state(self._model), without_nested_tensors(bare):
            resizable = _resizable_input(bare, self._sender, self._named)
            try:
                _write(bare, self._sender, self._named, resizable, folder)
            except ValueError as error:
                if resizable is None:
                    raise
                (folder / SIZES_FILE).unlink(missing_ok=True)
                _write(bare, self._sender, self._named, None, folder)
                warnings.warn(f"the runtime will take only inputs of the example's size: {error}", stacklevel=4)


def _check_is_served(site: Site) -> None:
    for known in site.signature.inputs:
        cause = None
        if known.form in _UNSERVED_FORMS:
            cause = f"it takes '{known.name}' with {_UNSERVED_FORMS[known.form]}"
        elif known.role == "receiver" or (known.role == "values" and known.is_optional):
            cause = f"'{known.name}' is an input of the receiver's own"
        if cause:
            raise ValueError(
                f"cannot export this model: {cause}. The runtime serves vectors, maps and masked tokens with the batch "
                "first. Use gibq.split, and gibq.save for each half."
            )


def _example_inputs(sender: Sender, example: Any) -> dict[str, Tensor]:
    """Exporters fix a size of one, so the batch is filled up."""
    call = as_call(example).to(torch.device("cpu"))
    site = sender.site
    named = sender.check_inputs(sender.read_inputs(call.args, call.kwargs))
    first = named[site.signature.inputs[0].name]
    if not len(first):
        raise ValueError("example is empty. Pass a batch of at least one sample.")
    if site.mask is not None and site.mask not in named:
        named[site.mask] = torch.ones_like(first, dtype=torch.long)
    picks = torch.arange(_TRACED_SAMPLES) % len(first)
    return {
        known.name: named[known.name][picks].to(
            torch.float32 if "float" in known.dtype else getattr(torch, known.dtype)
        )
        for known in site.signature.inputs
        if known.name in named and (known.name == site.mask or not known.is_optional)
    }


def _resizable_input(model: nn.Module, sender: Sender, named: Mapping[str, Tensor]) -> str | None:
    """Return the image or the signal whose sides can stay free, if the model is convolutional."""
    are_maps = all(isinstance(each, MapTransform) and not each.is_flat for each in sender.bottleneck.transforms)
    signals = [name for name, batch in named.items() if batch.dim() > 2]
    if not are_maps or len(signals) != 1 or not named[signals[0]].is_floating_point():
        return None
    [name] = signals
    larger = {each: batch[:1] for each, batch in named.items()}
    larger[name] = larger[name].repeat(1, 1, 2, *[1] * (named[name].dim() - 3))
    try:
        SenderGraph(model, sender.bottleneck, list(named)).run(larger, lambda place, output: output)
    except Exception:  # The model's code may raise anything on a size that it does not take.
        return None
    return name


def _write(model: nn.Module, sender: Sender, named: dict[str, Tensor], resizable: str | None, folder: Path) -> None:
    site = sender.site
    bottleneck = copy.deepcopy(sender.bottleneck)
    code = bottleneck.quantizer.as_arrays()
    tokens = _token_inputs(site, named)
    for kind in kinds_of(site, named):
        sender.check_is_matched(kind)
    shapes: dict[str, list[int | None]] = {name: list(batch.shape[1:]) for name, batch in named.items()}
    shapes |= {name: [None] for name in tokens}
    maps = [] if resizable is None else [MATCHING.format(index) for index in range(len(bottleneck.transforms))]
    if resizable is not None:
        shapes[resizable][1:] = [None] * (named[resizable].dim() - 2)

    known = [each for each in site.signature.inputs if each.name in named]
    travelling = [each.name for each in known if each.role != "data" or takes_length(each, shapes)]
    absent = {name: batch for name, batch in named.items() if name not in travelling}
    sizes = SizesGraph(model, bottleneck, list(named))
    first = SenderGraph(model, bottleneck, [*named, *maps])
    second = ReceiverGraph(model, bottleneck, [*travelling, *maps], absent)
    parts = _parts(first, named, tokens, is_resizable=bool(maps))

    def sent(inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        sides = sizes(*(batch.clone() for batch in inputs.values())) if maps else ()
        matchings = (
            matching_positions(part.grid or (), own.tolist(), 0, own) for part, own in zip(parts, sides, strict=False)
        )
        return {**inputs, **dict(zip(maps, matchings, strict=True))}

    def received(inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        inputs = sent(inputs)
        slots = bottleneck.quantizer(first(*(batch.clone() for batch in inputs.values())))
        lengths = torch.full((len(slots),), float(site.cap or 1))
        # The receiver has only zeros for the data.
        blanks = {each.name: torch.zeros_like(inputs[each.name]) for each in known if each.role == "data"}
        return {SLOTS: slots, LENGTHS: lengths, **{name: blanks.get(name, inputs[name]) for name in second.names}}

    traced = dict(named)
    if resizable is not None:  # An exporter fixes a size of one, and a larger map has several rows of slots.
        traced[resizable] = _enlarged(named[resizable], next(each.shape for each in known if each.name == resizable))
    given = received(traced)
    tensors: list[Tensor] = []
    output = outline(second.output(*given.values()), tensors)
    if any(tensor.shape[:1] != (_TRACED_SAMPLES,) for tensor in tensors):
        raise ValueError("cannot export this model: the runtime needs the batch first in each of its output tensors.")

    free = {name: [0, *(dim for dim, size in enumerate(shape, 1) if size is None)] for name, shape in shapes.items()}
    free |= {name: [0] for name in (LENGTHS, *maps)}
    free[SLOTS] = [0, 1] if maps or any(part.rows is None for part in parts) else [0]
    graphs: dict[str, Any] = {
        "sender": (write_graph(first, sent(traced), free, folder / SENDER_FILE), sent),
        "receiver": (write_graph(second, given, free, folder / RECEIVER_FILE), received),
    }
    if resizable is not None:
        graphs["sizes"] = (write_graph(sizes, traced, free, folder / SIZES_FILE), dict)
        Trials(graphs, site, traced, tokens).check_sides(resizable)
        del graphs["sizes"]
    longest = max((sender.max_growth * each.shape[0] for each in known if each.name in tokens), default=1)
    served = Trials(graphs, site, named, tokens).served_sizes(int(min(longest, _LONGEST_TEXT)))

    key = bottleneck.quantizer.fingerprint()
    example = {} if resizable is None else {resizable: list(named[resizable].shape[1:])}
    Description(code, site.packets, parts, key, sender.max_growth, shapes, output, served, example).write(folder)


def _enlarged(batch: Tensor, calibrated: Sequence[int]) -> Tensor:
    """Repeat a batch along its first side, until that is at least twice the calibrated one."""
    return batch.repeat(1, 1, math.ceil(2 * calibrated[1] / batch.shape[2]), *[1] * (batch.dim() - 3))


def _token_inputs(site: Site, named: Mapping[str, Tensor]) -> list[str]:
    """Return the inputs whose length stays free: token ids or a mask, and all that have the same one size."""
    lists = [known for known in site.signature.inputs if known.name in named and len(known.shape) == 1]
    leader = next((known for known in lists if known.name == site.mask or "int" in known.dtype), None)
    if leader is None or any(batch.dim() > 2 for batch in named.values()):
        return []
    if named[leader.name].shape[1] < 3:
        raise ValueError(
            "the example's texts are so short that an exporter would fix their length. Give 3 tokens or more."
        )
    return [known.name for known in lists if known.shape == leader.shape]


def _parts(graph: SenderGraph, named: Mapping[str, Tensor], tokens: Sequence[str], is_resizable: bool) -> list[Part]:
    site = graph.site
    parts = []
    positions = graph.positions(named, site.cut.collect(named, graph.run))
    for transform in graph.bottleneck.transforms:
        own = positions[transform.tensor]
        covers = getattr(transform, "covers", None)
        if covers is None:  # It is a map's.
            rows, sent = transform.extent(own, 1)
            unsent = [] if sent is None else (~sent).flatten().nonzero()[:, 0].tolist()
            free = (transform.grid, transform.frequencies) if is_resizable else ()
            parts.append(Part(transform.num_slots, rows, False, "all", unsent, math.prod(own.size), *free))
        else:
            is_free = bool(tokens) and own.size == named[tokens[0]].shape[1:]
            rows = None if is_free else math.prod(own.size)
            parts.append(Part(transform.num_slots, rows, own.real is not None, covers, []))
        if tokens and own.size and parts[-1].rows is not None:
            raise ValueError(
                f"cannot export this model: the positions at the cut, {own.size}, are not its tokens, so the runtime "
                "could not tell their number. Cut where each token has one vector."
            )
    return parts
