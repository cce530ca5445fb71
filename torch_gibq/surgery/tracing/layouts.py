"""Guesses where a tensor's channels lie, and whether its positions form a map."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_gibq.coding.call_header import Input
from torch_gibq.coding.layout import Layout, nearest_rectangle

from .dataflow import Dataflow
from .taps import Tap

MAX_CHANNELS = 1 << 13
"""The covariance and the metric of this many channels take 1 GB."""
_MOST_CLASS_TOKENS = 5  # One, and four registers.
_FEWEST_STEPS = 8
_MOST_CHANGE = 0.25


class Hints(NamedTuple):
    """What the user says of the tensors at a cut. ``None`` leaves it to a guess."""

    dim: int | None = None
    ordered: bool | None = None


def find_layout(
    model: nn.Module,
    flow: Dataflow,
    node: int,
    tap: Tap,
    shape: tuple[int, ...],
    hints: Hints,
    inputs: Sequence[Input],
) -> tuple[Layout, list[int]]:
    """Return the layout of a tensor of that shape, with the batch first, and the sizes of its positions."""
    dim = _feature_dim(model, flow, node, shape) if hints.dim is None else hints.dim
    if not isinstance(dim, int) or not 0 < abs(dim) < len(shape):
        raise ValueError(f"dim={dim!r} is no feature dimension of '{tap.layer}', of shape {shape}.")
    if shape[dim] > MAX_CHANNELS:
        raise ValueError(
            f"'{tap.layer}' has {shape[dim]} features; the limit is {MAX_CHANNELS}. Cut before it is flattened."
        )
    positions = [size for axis, size in enumerate(shape) if axis not in (0, dim % len(shape))]
    layout = _layout(dim, positions, inputs)
    if hints.ordered is not None and hints.ordered != bool(layout.grid):
        layout = Layout(dim, tuple(positions) if hints.ordered else ())
    return layout, positions


def are_neighbours_alike(signal: Tensor, length: int) -> bool:
    """Whether an input (samples, length, features) changes clearly less from step to step than over all."""
    if not signal.is_floating_point() or signal.shape[1:-1] != (length,) or length < _FEWEST_STEPS:
        return False
    signal = signal.detach().float()
    change = signal.diff(dim=1).square().mean() / 2
    return bool(change < _MOST_CHANGE * (signal - signal.mean((0, 1))).square().mean())


def _layout(dim: int, positions: list[int], inputs: Sequence[Input]) -> Layout:
    """The patches of an image and the frames of a sound count as a map, since neighbours are alike."""
    if len(positions) != 1 or dim % 3 == 1:
        return Layout(dim, tuple(positions))
    signals = [known.shape for known in inputs if "float" in known.dtype and known.role == "data" and known.shape]
    images = [shape for shape in signals if len(shape) > 2]
    if not images:
        are_frames = any(max(shape) > positions[0] > 1 and positions[0] not in shape for shape in signals)
        return Layout(dim, tuple(positions) if are_frames else ())
    ratio = images[0][-2] / images[0][-1]
    for class_tokens in range(min(_MOST_CLASS_TOKENS + 1, positions[0])):
        height, width = nearest_rectangle(positions[0] - class_tokens, ratio)
        if abs(height - ratio * width) < max(1, ratio):
            return Layout(dim, (height, width), class_tokens, is_flat=True)
    return Layout(dim, (positions[0] - 1,), 1, is_flat=True)


def _feature_dim(model: nn.Module, flow: Dataflow, node: int, shape: tuple[int, ...]) -> int:
    """Ask the latest layer before the tensor whose width matches one of its dimensions."""
    if len(shape) == 2:
        return -1
    for call in reversed([call for call in flow.calls if call.leaves and call.leaves[0].node <= node]):
        for width, usual in _widths(model.get_submodule(call.name)):
            matches = [dim for dim in (usual, -usual) if shape[dim] == width]
            if matches:
                # Both match where a map is as wide as it has channels.
                moved = flow.follow_dimension(usual, call.leaves[0].node, node)
                return moved if moved in matches else matches[0]
    return 1 if len(shape) > 3 else -1


def _widths(module: nn.Module) -> list[tuple[Any, int]]:
    if isinstance(module, nn.RNNBase):
        return [((module.proj_size or module.hidden_size) * (1 + module.bidirectional), -1)]
    first = [getattr(module, name, None) for name in ("out_channels", "num_features", "num_channels")]
    last = [getattr(module, name, None) for name in ("out_features", "embedding_dim", "hidden_size")]
    last += list(module.normalized_shape[-1:]) if isinstance(module, nn.LayerNorm) else []
    return [(width, dim) for widths, dim in ((first, 1), (last, -1)) for width in widths if isinstance(width, int)]
