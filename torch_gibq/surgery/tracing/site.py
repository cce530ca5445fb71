"""The place of a bottleneck in a model, found by watching one forward pass."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.coding.frame import Frame
from torch_gibq.functional.layout import Layout, Positions, nearest_rectangle
from torch_gibq.training.batches import Call
from torch_gibq.training.models import device_of, find_module

from .dataflow import Dataflow, ModuleCall, trace
from .signature import Input, Signature, name_arguments, positional_names

MAX_CHANNELS = 1 << 13
"""The covariance and the metric of this many channels take 1 GB."""
_MOST_SIDE_VALUES = 16
_TRACED_SAMPLES = 2
_MOST_CLASS_TOKENS = 5  # One, and four registers.


@dataclass(frozen=True)
class Site:
    """What ``split`` and ``load`` must know about an insertion. It is plain JSON."""

    after: str
    signature: Signature
    mask: str | None = None
    """The input that says which positions are real..."""
    real_flag: bool = True
    """...and its value at those positions."""
    task: str | None = None
    """``None`` for a callable, which cannot be saved."""
    checksum: bool = False

    @property
    def frame(self) -> Frame:
        return self.signature.frame(self.checksum)

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, fields: Any) -> "Site":
        try:
            inputs = [Input(**known) for known in fields["signature"]["inputs"]]
            site = cls(**{**fields, "signature": Signature(**{**fields["signature"], "inputs": inputs})})
            names = [known.name for known in inputs]
            texts = [site.after, *names, *site.signature.positional, *site.signature.constants.keys()]
            is_sound = all(isinstance(text, str) for text in texts) and site.mask in (None, *names)
            if not (is_sound and inputs and all(known.sized_like in (None, *names) for known in inputs)):
                raise TypeError("its names do not match")
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"the description of the insertion is damaged: {error}.") from error
        return site

    def real_positions(self, named: Mapping[str, Any]) -> Tensor | None:
        mask = None if self.mask is None else named.get(self.mask)
        return None if mask is None else mask.bool() == self.real_flag

    def mask_of(self, call: Call) -> Tensor | None:
        return self.real_positions(self.signature.named(call.args, call.kwargs))

    def positions(self, named: Mapping[str, Any], size: tuple[int, ...], like: Tensor) -> Positions:
        """Describe the positions of the features ``like`` in a call with the ``named`` arguments."""
        real = self.real_positions(named)
        if len(size) != 1:
            return Positions(size, real)
        if real is not None:  # A model with a cache computes only the last positions of its mask.
            return Positions(size, real[:, -size[0] :], (real & (real.cumsum(1) == 1))[:, -size[0] :])
        return Positions(size, None, (torch.arange(size[0], device=like.device) == 0).expand(like.shape[0], -1))


def survey(model: nn.Module, after: str, example: Call, dim: int | None) -> tuple[Site, Layout]:
    """Describe the cut after the layer ``after``, from a first batch."""
    target = find_module(model, after)
    after = next(name for name, module in model.named_modules() if module is target)
    positional = positional_names(model)
    whole = name_arguments(positional, example.args, example.kwargs)
    call = next(example.pieces(_TRACED_SAMPLES)).to(device_of(model)).copy()
    try:
        flow = trace(model, name_arguments(positional, call.args, call.kwargs), lambda: call.run(model))
    except RuntimeError as error:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in call.tensors())
        error.args = (f"{error}\nThe model was given data of shape {shapes}. Dimension 0 of data must be the batch.",)
        raise
    # A tokenizer may give more than the model reads.
    whole = {
        name: value
        for name, value in whole.items()
        if name not in example.kwargs
        or name not in flow.inputs
        or "mask" in name
        or len(flow.descendants([flow.inputs[name]])) > 1
    }
    cut = find_cut(flow, after, len(call.tensors()[0]))
    assert cut.features is not None

    dim = _feature_dim(model, flow, cut) if dim is None else dim
    if not isinstance(dim, int) or not 0 < abs(dim) < cut.features.dim():
        raise ValueError(f"dim={dim!r} is no feature dimension of '{after}', of shape {tuple(cut.features.shape)}.")
    *positions, channels = cut.features.movedim(dim, -1).shape[1:]
    if channels > MAX_CHANNELS:
        raise ValueError(f"'{after}' has {channels} features; the limit is {MAX_CHANNELS}. Cut before it is flattened.")

    inputs = _describe_inputs(whole, flow, cut)
    constants = {name: value for name, value in whole.items() if not isinstance(value, Tensor)}
    for name, value in constants.items():
        if not isinstance(value, bool | int | float | str | None):
            raise ValueError(f"the argument '{name}' is a {type(value).__name__}. Pass tensors and plain values only.")
    can_resize = bool(positions) or any(len(known.shape) > 1 or "float" not in known.dtype for known in inputs)
    masks = [known.name for known in inputs if known.role == "flags" and positions and known.shape == positions]
    mask = next((name for name in masks if "attention" in name or "padding" in name), masks[0] if masks else None)
    real_flag = mask is None or _real_flag(mask, whole[mask])
    signature = Signature(positional, inputs, constants, can_resize)
    return Site(after, signature, mask, real_flag), Layout(dim) if mask else _layout(dim, positions, inputs)


def _layout(dim: int, positions: list[int], inputs: list[Input]) -> Layout:
    """Tokens count as a map if they were made from images, since neighbouring patches are alike."""
    if len(positions) != 1 or dim % 3 == 1:
        return Layout(dim, tuple(positions))
    images = [known.shape for known in inputs if "float" in known.dtype and len(known.shape) > 2]
    if not images:
        return Layout(dim)
    ratio = images[0][-2] / images[0][-1]
    for class_tokens in range(min(_MOST_CLASS_TOKENS + 1, positions[0])):
        height, width = nearest_rectangle(positions[0] - class_tokens, ratio)
        if abs(height - ratio * width) < max(1, ratio):
            return Layout(dim, (height, width), class_tokens, is_flat=True)
    return Layout(dim, (positions[0] - 1,), 1, is_flat=True)


def find_cut(flow: Dataflow, after: str, samples: int) -> ModuleCall:
    """Return the one call of the layer ``after``, or say why it cannot be cut."""
    calls = flow.calls_by_name().get(after, [])
    if not calls:
        inner = [call.name for call in flow.calls if call.name.rpartition(".")[0] == after]
        advice = f"Try '{inner[-1]}'." if inner else "Choose a layer that the model calls in eval mode."
        raise ValueError(f"the model never calls '{after}' as a layer. {advice}")
    if len(calls) > 1:
        raise ValueError(f"'{after}' runs {len(calls)} times in one pass. Choose a layer that runs once.")
    features = calls[0].features
    if features is None or features.dim() < 2 or features.is_nested or features.shape[0] != samples:
        found = "no plain features" if features is None or features.is_nested else f"shape {tuple(features.shape)}"
        raise ValueError(f"'{after}' gave {found} for {samples} samples. Choose a layer with the batch first.")
    if calls[0].stop - 1 not in flow.ancestors(flow.outputs):
        raise ValueError(
            f"the model's output does not depend on '{after}', of whose results only the first floating-point "
            "tensor can be cut. Choose another layer."
        )
    return calls[0]


def _feature_dim(model: nn.Module, flow: Dataflow, cut: ModuleCall) -> int:
    """Ask the latest layer whose width matches a dimension of the features."""
    assert cut.features is not None
    shape = cut.features.shape
    for call in reversed([call for call in flow.calls if call.stop <= cut.stop]):
        for width, usual in _widths(model.get_submodule(call.name)):
            matches = [dim for dim in (usual, -usual) if shape[dim] == width]
            if matches and len(shape) == 2:
                return -1
            if matches:  # Both match where a map is as wide as it has channels.
                moved = flow.follow_dimension(usual, call.stop - 1, cut.stop - 1)
                return moved if moved in matches else matches[0]
    return 1 if len(shape) > 3 else -1


def _widths(module: nn.Module) -> list[tuple[Any, int]]:
    if isinstance(module, nn.RNNBase):
        return [((module.proj_size or module.hidden_size) * (1 + module.bidirectional), -1)]
    first = [getattr(module, name, None) for name in ("out_channels", "num_features", "num_channels")]
    last = [getattr(module, name, None) for name in ("out_features", "embedding_dim", "hidden_size")]
    last += list(module.normalized_shape[-1:]) if isinstance(module, nn.LayerNorm) else []
    return [(width, dim) for widths, dim in ((first, 1), (last, -1)) for width in widths if isinstance(width, int)]


def _describe_inputs(named: dict[str, Any], flow: Dataflow, cut: ModuleCall) -> list[Input]:
    """Masks and small conditions travel beside the features. Other inputs are what the features stand for."""
    tensors = {name: value for name, value in named.items() if isinstance(value, Tensor)}
    encoded, needed = flow.ancestors([cut.stop - 1]), flow.needed_after(cut)
    samples = len(next(iter(tensors.values())))
    inputs: list[Input] = []
    for name, tensor in tensors.items():
        if tensor.shape[:1] != (samples,):
            raise ValueError(
                f"the input '{name}' has shape {tuple(tensor.shape)}, without the batch of {samples} first."
            )
        shape, node, role = list(tensor.shape[1:]), flow.inputs[name], "data"
        is_mask = (tensor.dtype == torch.bool or "mask" in name.lower()) and bool(tensor.eq(tensor.bool()).all())
        if is_mask and len(tensors) > 1:
            role = "flags"
        elif node in needed and math.prod(shape) <= (1 if node in encoded else _MOST_SIDE_VALUES) and len(tensors) > 1:
            role = "values"
        twin = next((known.name for known in inputs if shape and known.shape[:1] == shape == known.shape), None)
        inputs.append(Input(name, shape, str(tensor.dtype).removeprefix("torch."), role, twin))
    return inputs


def _real_flag(name: str, mask: Tensor) -> bool:
    """A first guess: the longest sample of a batch has no padding, so its value is the one for real positions."""
    flags = mask.bool().flatten(1)
    all_set, all_clear = int(flags.all(1).sum()), int((~flags).all(1).sum())
    return "padding" not in name if all_set == all_clear else all_set > all_clear
