"""Writes the halves of an inserted model for ``torch_gibq.runtime``."""

import copy
import importlib.util
import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._tensors import cpu_by_default
from torch_gibq.running.batches import as_call
from torch_gibq.running.models import copy_model, dtype_of, unwrap
from torch_gibq.runtime import halves as runtime
from torch_gibq.runtime.description import CODER_FILE, Description, file_checksum
from torch_gibq.runtime.halves import LENGTHS, SLOTS, takes_length
from torch_gibq.runtime.parts import Part
from torch_gibq.surgery.inserting.attachment import bare_copy, require_bottleneck, without_nested_tensors
from torch_gibq.surgery.splitting.halves import Sender
from torch_gibq.surgery.splitting.split import split
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.taps import hook_cut

from .graphs import ReceiverGraph, SenderGraph, outline
from .onnx_files import write_graph

_TRACED_SAMPLES = 3
_UNSERVED_FORMS = {"list": "a list of images", "time": "time first", "packed": "packed sequences"}


@torch.inference_mode(False)
def export(model: nn.Module, folder: str | os.PathLike[str], example: Any, *, max_growth: float = 64) -> None:
    """Write ``sender.onnx``, ``receiver.onnx`` and ``coder.safetensors`` for a model with a bottleneck.

    The batch and the number of tokens stay free, and all other sizes are the example's. The graphs work in float32.
    Each is run and compared with the model before anything in ``folder`` changes.

    Args:
        example: One batch, as for ``insert``.
        max_growth: As for ``split``.

    Raises:
        ValueError: If the runtime does not serve this model, with the cause.
    """
    if missing := [name for name in ("onnx", "onnxscript", "onnxruntime") if not importlib.util.find_spec(name)]:
        raise ImportError(f"gibq.export needs {missing[0]}. Run: pip install 'torch_gibq[onnx]'")
    model, folder = unwrap(model), Path(folder)
    _check_is_served(require_bottleneck(model).site)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot export to {folder}, which is a file. Name a folder.")
    if dtype_of(model) != torch.float32 or not all(weight.is_cpu for weight in model.parameters()):
        model = copy_model(model).to("cpu", torch.float32)
    with cpu_by_default(), torch.no_grad():
        sender = split(model, max_growth=max_growth)[0]
        named, bare = _example_inputs(sender, example), bare_copy(model)
        folder.mkdir(parents=True, exist_ok=True)
        with without_nested_tensors(bare), tempfile.TemporaryDirectory(dir=folder, prefix=".partial") as aside:
            hook_cut(bare, sender.site.cut)
            _write(bare, sender, named, Path(aside))
            for path in sorted(Path(aside).iterdir(), reverse=True):  # The tables, which vouch for the graphs, go last.
                path.replace(folder / path.name)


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
    call, site = as_call(example).to(torch.device("cpu")), sender.site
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


def _write(model: nn.Module, sender: Sender, named: dict[str, Tensor], folder: Path) -> None:
    site, bottleneck = sender.site, copy.deepcopy(sender.bottleneck)
    code, first = bottleneck.quantizer.as_arrays(), SenderGraph(model, bottleneck, list(named))
    tokens = _token_inputs(site, named)
    shapes: dict[str, list[int | None]] = {
        name: [None] if name in tokens else list(x.shape[1:]) for name, x in named.items()
    }
    parts, slots = _parts(first, named, tokens), bottleneck.quantizer(first(*named.values()))

    known = [each for each in site.signature.inputs if each.name in named]
    travelling = {each.name: named[each.name] for each in known if each.role != "data" or takes_length(each, shapes)}
    absent = {name: batch for name, batch in named.items() if name not in travelling}
    second = ReceiverGraph(model, bottleneck, list(travelling), absent)
    given = {SLOTS: slots, LENGTHS: torch.full((len(slots),), float(site.cap or 1)), **travelling}
    output = outline(second.output(*given.values()), tensors := list[Tensor]())
    if any(tensor.shape[:1] != slots.shape[:1] for tensor in tensors):
        raise ValueError("cannot export this model: the runtime needs the batch first in each of its output tensors.")

    rows_are_tokens = any(part.rows is None for part in parts)
    graphs = {runtime.Sender.graph_file: (first, named), runtime.Receiver.graph_file: (second, given)}
    for name, (graph, inputs) in graphs.items():
        write_graph(graph, inputs, [*tokens, *[SLOTS] * rows_are_tokens], folder / name)
    checksums = {name: file_checksum(folder / name) for name in graphs}
    key, growth = bottleneck.quantizer.fingerprint(), sender.max_growth
    (folder / CODER_FILE).write_bytes(
        Description(code, site.packets, parts, key, growth, shapes, output, checksums).to_bytes()
    )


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


def _parts(graph: SenderGraph, named: Mapping[str, Tensor], tokens: Sequence[str]) -> list[Part]:
    site, parts = graph.site, []
    positions = graph.positions(named, site.cut.collect(named, graph.run))
    for transform in graph.bottleneck.transforms:
        own, covers = positions[transform.tensor], getattr(transform, "covers", None)
        if covers is None:  # It is a map's.
            rows, sent = transform.extent(own, 1)
            unsent = [] if sent is None else (~sent).flatten().nonzero()[:, 0].tolist()
            parts.append(Part(transform.num_slots, rows, False, "all", unsent))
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
