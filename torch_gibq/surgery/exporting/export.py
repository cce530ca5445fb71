"""Writes the halves of an inserted model for ``torch_gibq.runtime``."""

import copy
import importlib.util
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq._files import ONNX_GRAPH, SAFETENSORS, writing_folder
from torch_gibq._tensors import cpu_by_default
from torch_gibq.running.batches import as_call
from torch_gibq.running.models import copy_model, dtype_of, keeping_random_state, scratch_copy, unwrap
from torch_gibq.runtime import halves as runtime
from torch_gibq.runtime.description import CODER_FILE, Description, file_checksum
from torch_gibq.runtime.halves import LENGTHS, SLOTS, takes_length
from torch_gibq.runtime.parts import Part
from torch_gibq.surgery.inserting.attachment import bare_copy, require_bottleneck, without_nested_tensors
from torch_gibq.surgery.splitting.halves import Sender
from torch_gibq.surgery.splitting.split import split
from torch_gibq.surgery.splitting.trials import kinds_of
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.taps import hook_cut

from .graphs import ReceiverGraph, SenderGraph, outline
from .onnx_files import write_graph
from .sizes import Trials

_TRACED_SAMPLES = 3
_UNSERVED_FORMS = {"list": "a list of images", "time": "time first", "packed": "packed sequences"}
# The tables, which vouch for the graphs, take their place last.
_FILES = {runtime.Sender.graph_file: ONNX_GRAPH, runtime.Receiver.graph_file: ONNX_GRAPH, CODER_FILE: SAFETENSORS}
_LONGEST_TEXT = 1 << 40


@torch.inference_mode(False)
def export(model: nn.Module, folder: str | os.PathLike[str], example: Any, *, max_growth: float = 64) -> None:
    """Write ``sender.onnx``, ``receiver.onnx`` and ``coder.safetensors`` for a model with a bottleneck.

    The batch and the number of tokens stay free, and all other sizes are the example's. The graphs work in float32.
    Each is run and compared with the model before anything in ``folder`` changes. If the model's code branches on
    its batch or length, a warning names the sizes that take the example's branch, and the runtime refuses the others.

    Args:
        example: One batch, as for ``insert``.
        max_growth: As for ``split``.

    Raises:
        ValueError: If the runtime does not serve this model, with the cause.
        OSError: If the files cannot be written, or would replace files of another kind. The folder stays as it was.
    """
    for package in ("onnx", "onnxscript", "onnxruntime"):
        if not importlib.util.find_spec(package):
            raise ImportError(f"gibq.export needs {package}. Run: pip install 'torch_gibq[onnx]'")
    model = unwrap(model)
    folder = Path(folder)
    _check_is_served(require_bottleneck(model).site)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot export to {folder}, which is a file. Name a folder.")
    if dtype_of(model) != torch.float32 or not all(weight.is_cpu for weight in model.parameters()):
        model = copy_model(model).to("cpu", torch.float32)
    with cpu_by_default(), torch.no_grad(), keeping_random_state(model):
        sender = split(model, max_growth=max_growth)[0]
        named = _example_inputs(sender, example)
        bare = scratch_copy(bare_copy(model))
        hook_cut(bare, sender.site.cut)
        with without_nested_tensors(bare), writing_folder(folder, _FILES) as scratch:
            _write(bare, sender, named, scratch)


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


def _write(model: nn.Module, sender: Sender, named: dict[str, Tensor], folder: Path) -> None:
    site = sender.site
    bottleneck = copy.deepcopy(sender.bottleneck)
    code = bottleneck.quantizer.as_arrays()
    tokens = _token_inputs(site, named)
    for kind in kinds_of(site, named):
        sender.check_is_matched(kind)
    shapes: dict[str, list[int | None]] = {name: list(batch.shape[1:]) for name, batch in named.items()}
    shapes |= {name: [None] for name in tokens}

    known = [each for each in site.signature.inputs if each.name in named]
    travelling = [each.name for each in known if each.role != "data" or takes_length(each, shapes)]
    absent = {name: batch for name, batch in named.items() if name not in travelling}
    first = SenderGraph(model, bottleneck, list(named))
    second = ReceiverGraph(model, bottleneck, travelling, absent)
    parts = _parts(first, named, tokens)

    def received(inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        slots = bottleneck.quantizer(first(*(batch.clone() for batch in inputs.values())))
        lengths = torch.full((len(slots),), float(site.cap or 1))
        # The receiver has only zeros for the data.
        blanks = {each.name: torch.zeros_like(inputs[each.name]) for each in known if each.role == "data"}
        return {SLOTS: slots, LENGTHS: lengths, **{name: blanks.get(name, inputs[name]) for name in travelling}}

    given = received(named)
    tensors: list[Tensor] = []
    output = outline(second.output(*given.values()), tensors)
    if any(tensor.shape[:1] != (_TRACED_SAMPLES,) for tensor in tensors):
        raise ValueError("cannot export this model: the runtime needs the batch first in each of its output tensors.")

    rows_are_tokens = any(part.rows is None for part in parts)
    sequences = [*tokens, SLOTS] if rows_are_tokens else tokens
    graphs: dict[str, Any] = {
        "sender": (write_graph(first, named, sequences, folder / runtime.Sender.graph_file), dict),
        "receiver": (write_graph(second, given, sequences, folder / runtime.Receiver.graph_file), received),
    }
    longest = max((sender.max_growth * each.shape[0] for each in known if each.name in tokens), default=1)
    served = Trials(graphs, site, named, tokens).served_sizes(int(min(longest, _LONGEST_TEXT)))

    checksums = {name: file_checksum(folder / name) for name in _FILES if name != CODER_FILE}
    key = bottleneck.quantizer.fingerprint()
    description = Description(code, site.packets, parts, key, sender.max_growth, shapes, output, checksums, served)
    (folder / CODER_FILE).write_bytes(description.to_bytes())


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
    site = graph.site
    parts = []
    positions = graph.positions(named, site.cut.collect(named, graph.run))
    for transform in graph.bottleneck.transforms:
        own = positions[transform.tensor]
        covers = getattr(transform, "covers", None)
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
