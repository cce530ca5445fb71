"""Describes a cut from one forward pass: which tensors cross it, how they are laid out, and how the model is called."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_gibq.coding.call_header import Input
from torch_gibq.coding.layout import Layout
from torch_gibq.errors import warn
from torch_gibq.running.call import Call, batch_dim_of, is_tensor_list
from torch_gibq.running.habits import positional_names, takes_list
from torch_gibq.running.models import device_of, evaluating
from torch_gibq.running.outputs import are_close, tensors_within
from torch_gibq.running.tasks.detection import are_detections

from .crossing import named_leaf, other_crossings
from .dataflow import Dataflow, ModuleCall, trace
from .language import MASK, POSITIONS, cache_argument, is_causal
from .layouts import Hints, are_neighbours_alike, find_layout
from .roles import choose_mask, first_roles, settle_roles
from .signature import Signature, as_batches, name_arguments
from .site import Site
from .taps import Tap

_TRACED_SAMPLES = 2


class Survey(NamedTuple):
    site: Site
    layouts: list[Layout]
    """One for each tap."""
    output_growth: float
    """How many values the model returns for each that it is given."""
    is_detector: bool


def survey(
    model: nn.Module, layers: Sequence[str], example: Call, *, skips: bool, hints: Hints, batch_dim: int
) -> Survey:
    """Describe the cut after some layers, from a first batch."""
    signature, named = _read_call(model, example, batch_dim)
    samples = min(_TRACED_SAMPLES, len(next(iter(named.values()))))
    flow, output = _trace(model, signature, named, samples)
    another = functools.cache(lambda: _trace(model, signature, named, samples + 1)[0])

    def tap_of(call: ModuleCall, leaf: int) -> Tap | None:
        own = _batch_dim(call, leaf, samples, another)
        is_state = own == 1 and leaf > 0 and isinstance(model.get_submodule(call.name), nn.RNNBase)
        return None if own is None else Tap(call.name, leaf, own, is_state)

    taps = dict(named_leaf(flow, layer, samples, tap_of) for layer in layers)
    inputs = first_roles(signature.inputs, named, flow, taps)
    if skips:
        taps |= other_crossings(flow, inputs, taps, tap_of)
    taps = dict(sorted(taps.items()))
    # A tokenizer may give more than the model reads.
    inputs = [known for known in inputs if known.name not in example.kwargs or _is_read(known.name, flow)]
    inputs = settle_roles(inputs, flow, taps, model)

    shapes = [_shape_of(tap, flow, named, samples) for tap in taps.values()]
    found = [
        find_layout(model, flow, *tap, shape, hints, inputs) for tap, shape in zip(taps.items(), shapes, strict=True)
    ]
    sizes = [positions for _, positions in found]
    mask, real_flag = choose_mask(inputs, named, sizes)
    is_masked = [mask is not None and size == mask.shape for size in sizes]
    can_resize = any(sizes) or any(len(known.shape) > 1 or "float" not in known.dtype for known in inputs)
    site = Site(
        [dataclasses.replace(tap, is_masked=masked) for tap, masked in zip(taps.values(), is_masked, strict=True)],
        dataclasses.replace(signature, inputs=inputs, can_resize=can_resize),
        None if mask is None else mask.name,
        real_flag,
        is_causal=is_causal(model),
        counts_from_zero=all(known.role != "positions" for known in inputs)
        or _counts_from_zero(model, signature, named),
    )
    layouts = [Layout(layout.dim) if masked else layout for (layout, _), masked in zip(found, is_masked, strict=True)]
    _check_order(hints.ordered, site, layouts[-1], sizes[-1], named)
    given = samples * sum(math.prod(known.shape) for known in signature.inputs)
    return Survey(site, layouts, sum(map(Tensor.numel, tensors_within(output))) / max(1, given), are_detections(output))


def _check_order(
    ordered: bool | None, site: Site, layout: Layout, size: Sequence[int], named: Mapping[str, Tensor]
) -> None:
    if ordered and not layout.grid:
        cause = f"the mask '{site.mask}' may hide some of them" if size else "it has none"
        raise ValueError(f"ordered=True codes all positions of '{site.after}' together, but {cause}.")
    if ordered is not None or layout.grid or site.mask or len(size) != 1:
        return
    if any(are_neighbours_alike(signal, size[0]) for signal in named.values()):
        warn(
            f"The {size[0]} positions of '{site.after}' are coded one by one, as tokens, although neighbours in the "
            "input are alike. If they are steps in time, ordered=True needs far fewer bits. Else pass ordered=False."
        )


def _read_call(model: nn.Module, example: Call, batch_dim: int) -> tuple[Signature, dict[str, Tensor]]:
    """Return a signature in which every input is still data, and the inputs as batches."""
    positional = positional_names(model)
    example = next(Signature(positional, [], {}, False).of_one_size(example))[1]
    given = name_arguments(positional, example.args, example.kwargs)
    samples = example.count(batch_dim)
    forms = {name: _form(name, value, samples, batch_dim) for name, value in given.items()}
    if takes_list(model) and positional[0] in given:
        forms[positional[0]] = "list" if given[positional[0]][0].dim() == 3 else forms[positional[0]]
    named = {}
    constants = {"use_cache": False} if cache_argument(model) else {}
    for name, value in as_batches(given, forms).items():
        if isinstance(value, Tensor):
            named[name] = value.expand(samples, -1) if "position" in name and value.shape[:-1] == (1,) else value
            if named[name].shape[:1] != (samples,):
                raise ValueError(
                    f"the input '{name}' has shape {tuple(value.shape)}, without the batch of {samples} first."
                )
        elif isinstance(value, bool | int | float | str | None):
            constants.setdefault(name, value)  # type: ignore[arg-type]
        else:
            raise ValueError(f"the argument '{name}' is a {type(value).__name__}. Pass tensors and plain values only.")
    inputs = [
        Input(
            name, list(batch.shape[1:]), str(batch.dtype).removeprefix("torch."), "data", form=forms.get(name, "batch")
        )
        for name, batch in named.items()
    ]
    return Signature(positional, inputs, constants, False), named


def _form(name: str, value: Any, samples: int, batch_dim: int) -> str:
    if isinstance(value, PackedSequence):
        return "packed"
    if isinstance(value, Tensor):
        likely_dim = 0 if "padding" in name else batch_dim
        return "time" if batch_dim_of(value, samples, likely_dim) == 1 else "batch"
    return "list" if is_tensor_list(value) else "batch"


def _trace(model: nn.Module, signature: Signature, named: Mapping[str, Tensor], samples: int) -> tuple[Dataflow, Any]:
    """A further sample repeats the last, since a longer one would make packed sequences grow in time too."""
    inputs = {
        name: batch[[min(index, len(batch) - 1, _TRACED_SAMPLES - 1) for index in range(samples)]].to(device_of(model))
        for name, batch in named.items()
    }
    try:
        return trace(model, inputs, lambda: signature.call(inputs).run(model))
    except RuntimeError as error:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in inputs.values())
        error.args = (f"{error}\nThe model was given data of shape {shapes}. Dimension 0 of data must be the batch.",)
        raise


def _counts_from_zero(model: nn.Module, signature: Signature, named: Mapping[str, Tensor]) -> bool:
    """Whether positions from zero change nothing, on a sample in which every second token is hidden."""
    sample = {name: batch[:1].to(device_of(model)) for name, batch in named.items()}
    tokens = sample.pop(POSITIONS, next(iter(sample.values())))
    positions = torch.arange(tokens.shape[1], device=tokens.device)[None]
    if MASK in signature.positional:
        sample[MASK] = ((positions.flip(1) + 1) % 2).to(sample.get(MASK, positions).dtype)
    try:
        with evaluating(model), torch.no_grad():
            assumed = signature.call(sample).copy().run(model)
            counted = signature.call({**sample, POSITIONS: positions}).copy().run(model)
    except (TypeError, ValueError, RuntimeError, AttributeError):  # It needs positions, or takes no such mask.
        return False
    return are_close(next(tensors_within(assumed)), next(tensors_within(counted)), share=1e-5)


def _batch_dim(call: ModuleCall, leaf: int, samples: int, another: Callable[[], Dataflow]) -> int | None:
    """Where several dimensions are as long as the batch, a pass with one more sample shows which of them grows."""
    shape = call.leaves[leaf].shape
    dims = [dim for dim, size in enumerate(shape[:2]) if size == samples and len(shape) > 1]
    if len(dims) > 1 or dims == [1]:
        with contextlib.suppress(ValueError, RuntimeError):  # Some models take only one sample.
            grown = another().calls_by_name[call.name][0].leaves[leaf].shape
            dims = [dim for dim in dims if grown == (*shape[:dim], samples + 1, *shape[dim + 1 :])]
    return dims[0] if dims else None


def _is_read(name: str, flow: Dataflow) -> bool:
    return "mask" in name or len(flow.descendants([flow.inputs[name]])) > 1


def _shape_of(tap: Tap, flow: Dataflow, named: Mapping[str, Tensor], samples: int) -> tuple[int, ...]:
    """Return the shape of a tap's tensor with the batch first."""
    if tap.is_input:
        return samples, *named[tap.layer].shape[1:]
    sizes = list(flow.calls_by_name[tap.layer][0].leaves[tap.leaf].shape)
    del sizes[tap.batch_dim]
    return (samples, math.prod(sizes)) if tap.is_state else (samples, *sizes)
