"""Made-up inputs on which the halves are compared with the model, so that splitting needs no data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from torch_gibq._tensors import cpu_by_default
from torch_gibq.coding.call_header import Input
from torch_gibq.running.models import device_of, dtype_of
from torch_gibq.surgery.tracing.site import Site

# The kinds of call that a half may have to refuse. Saved halves hold these words.
SMALLER = "inputs smaller than the calibrated ones"
LARGER = "inputs larger than the calibrated ones"
UNPADDED = "inputs without padding"
PADDED_AT_START = "inputs with padding at the start"
STREAM = "a stream"
PADDED_STREAM = "a stream with padding"

Padding = Literal["start", "end"] | None
Shapes = Mapping[str, Sequence[int]]


def kinds_of(site: Site, named: Mapping[str, Tensor]) -> Iterator[str]:
    """Yield the kinds that a call of the sender belongs to."""
    first = site.signature.inputs[0]
    if first.name in named:
        sides = list(zip(named[first.name].shape[1:], first.shape, strict=True))
        if any(side < calibrated for side, calibrated in sides):
            yield SMALLER
        if any(side > calibrated for side, calibrated in sides):
            yield LARGER
    real = site.real_positions(named)
    if real is None or real.all():
        yield UNPADDED
    elif not real.flatten(1)[:, 0].all():
        yield PADDED_AT_START


def other_calls(model: nn.Module, site: Site) -> Iterator[tuple[str, dict[str, Tensor]]]:
    """Yield one sample of each kind. Sizes come in several ways, since only the model knows which of them are free."""
    if site.mask is not None:
        yield UNPADDED, trial_inputs(model, site, 1, padding=None, with_positions=True)
        yield PADDED_AT_START, trial_inputs(model, site, 1, padding="start")
    factors = {SMALLER: 0.5}
    if device_of(model).type == "cpu":  # On a GPU, an index past the model's last position would end the process.
        factors[LARGER] = 1.5
    for kind, factor in factors.items():
        for shapes in _resized(model, site, factor):
            yield kind, trial_inputs(model, site, 1, shapes)


@cpu_by_default()
def trial_inputs(
    model: nn.Module,
    site: Site,
    samples: int,
    shapes: Shapes | None = None,
    *,
    padding: Padding = "end",
    with_positions: bool = False,
) -> dict[str, Tensor]:
    """Make up inputs, by default of the calibrated sizes. Without some padding, a model may skip its mask."""
    random = torch.Generator().manual_seed(0)
    inputs = {}
    for known in site.signature.inputs:
        if known.role == "positions" and not with_positions:
            continue
        shape = (samples, *(shapes or {}).get(known.name, known.shape))
        if known.role == "flags":
            values = _flags(shape, known.name != site.mask or site.real_flag, padding)
        else:
            values = _values(known, shape, random)
        dtype = dtype_of(model) if "float" in known.dtype else getattr(torch, known.dtype)
        inputs[known.name] = values.to(device_of(model), dtype, copy=True)
    return inputs


def _flags(shape: tuple[int, ...], real_flag: bool, padding: Padding) -> Tensor:
    flags = torch.full(shape, real_flag)
    if padding is not None and flags[0].numel() > 1:
        flags.view(-1)[0 if padding == "start" else -1] = not real_flag
    return flags


def _values(known: Input, shape: tuple[int, ...], random: torch.Generator) -> Tensor:
    if known.role == "positions":
        return torch.arange(shape[1]).expand(shape)
    if "float" in known.dtype:
        return torch.rand(shape, generator=random)
    if known.role == "data":
        return torch.randint(2, shape, generator=random)
    if known.role == "matches":
        return torch.full(shape, known.token ^ 1)
    return torch.ones(shape)


def _resized(model: nn.Module, site: Site, factor: float) -> Iterator[Shapes]:
    """Scale the first input as if its channels came first, and then last. The sender's other inputs follow it."""
    first, *others = site.signature.inputs
    if not site.signature.can_resize or not first.shape:
        return
    dims = range(len(first.shape))
    choices = [dims[1:], dims[:-1]]
    if len(dims) == 1:
        choices = [dims]
    elif any(isinstance(layer, nn.RNNBase) and layer.input_size == first.shape[-1] for layer in model.modules()):
        choices = [dims[:-1]]  # Given packed sequences, it would not notice a wrong number of channels.
    for free in choices:
        scaled = {first.shape[dim]: math.ceil(factor * first.shape[dim]) for dim in free}
        shapes = {first.name: [scaled[side] if dim in free else side for dim, side in enumerate(first.shape)]}
        for known in others:
            if known.shape == first.shape and known.role != "receiver":
                shapes[known.name] = shapes[first.name]
            elif known.role not in ("receiver", "values"):
                shapes[known.name] = [scaled.get(side, side) for side in known.shape]
        yield shapes
