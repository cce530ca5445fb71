"""The tensors that cross a cut, and how to read and replace them while the model runs its own ``forward``.

They share one packet, so all must be known before any is replaced. A cut at one layer needs one pass for that. A cut
at several needs two: the first collects the tensors and stops, and the second is given their replacements.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_gibq.running.models import StopForward

Features = Tensor | PackedSequence
Handler = Callable[[int, Any], Any]
"""Given the number of one of a cut's layers and its output, it returns what the model goes on with."""


@dataclass(frozen=True)
class Tap:
    """One tensor that crosses a cut."""

    layer: str
    """The layer that returns it or, with ``is_input``, the model's argument that it is."""
    leaf: int = 0
    """Its place among the floating-point tensors of the layer's output."""
    batch_dim: int = 0
    is_state: bool = False
    """Whether it is a recurrent network's final state, whose layers and directions count as more channels."""
    is_masked: bool = True
    """Whether the model's mask, if it has one, tells of its positions."""
    is_input: bool = False


class Found(NamedTuple):
    """A tap's tensor in one call, with the batch first."""

    features: Tensor
    real: Tensor | None = None
    """Which positions are not padding, if it was packed."""


@dataclass(frozen=True)
class Cut:
    """Taps in the order in which the model makes them."""

    taps: tuple[Tap, ...]

    @property
    def layers(self) -> list[str]:
        return list(dict.fromkeys(tap.layer for tap in self.taps if not tap.is_input))

    @property
    def is_one_layer(self) -> bool:
        return all(tap.layer == self.taps[-1].layer and not tap.is_input for tap in self.taps)

    def read(self, place: int, output: Any) -> list[Found]:
        """Return the tensors in the output of one of the layers."""
        leaves = feature_leaves(output)
        return [as_found(_leaf(tap, leaves), tap) for _, tap in self._taps_at(place)]

    def replace(self, place: int, output: Any, tensors: Sequence[Tensor]) -> Any:
        """Return the output of one of the layers with its share of ``tensors``, which has an entry for each tap."""
        leaves = feature_leaves(output)
        new = {tap.leaf: _in_form_of(leaves[tap.leaf], tensors[index], tap) for index, tap in self._taps_at(place)}
        return with_leaves(output, [new.get(index, leaf) for index, leaf in enumerate(leaves)])

    def replace_inputs(self, named: Mapping[str, Any], tensors: Sequence[Tensor]) -> dict[str, Any]:
        return {**named, **{tap.layer: tensor for tap, tensor in zip(self.taps, tensors, strict=True) if tap.is_input}}

    def collect(self, named: Mapping[str, Any], run: Callable[[Mapping[str, Any], Handler], Any]) -> list[Found]:
        """Return all tensors, from a pass of ``run(named, handler)`` that stops after the last."""
        found = [Found(named[tap.layer].clone()) for tap in self.taps if tap.is_input]
        layers = self.layers

        def keep(place: int, output: Any) -> Any:
            if place == len(layers) - 1:
                found.extend(self.read(place, output))
                raise StopForward(None, None)
            # The next layer may work in place.
            found.extend(each._replace(features=each.features.clone()) for each in self.read(place, output))
            return output

        with contextlib.suppress(StopForward):
            run(named, keep)
        if len(found) != len(self.taps):
            raise ValueError(f"on this input, the model did not run each of {layers} once.")
        return found

    def exchange(
        self,
        named: Mapping[str, Any],
        run: Callable[[Mapping[str, Any], Handler], Any],
        change: Callable[[list[Found]], Sequence[Tensor]],
    ) -> Any:
        """Return the result of ``run(named, handler)``, with ``change`` applied to the tensors."""
        if self.is_one_layer:
            return run(named, lambda place, output: self.replace(place, output, change(self.read(place, output))))
        tensors = change(self.collect(named, run))
        return run(self.replace_inputs(named, tensors), functools.partial(self.replace, tensors=tensors))

    def _taps_at(self, place: int) -> list[tuple[int, Tap]]:
        layer = self.layers[place]
        return [(index, tap) for index, tap in enumerate(self.taps) if tap.layer == layer and not tap.is_input]


# Each thread has its own value of a context variable, so calls do not mix.
_HANDLER: contextvars.ContextVar[Handler] = contextvars.ContextVar("handler")
_LAYERS_PASSED = contextvars.ContextVar("layers passed", default=0)


@contextlib.contextmanager
def handling(handler: Handler) -> Iterator[None]:
    """Let ``handler`` serve the hooks of :func:`hook_cut` in the block."""
    token = _HANDLER.set(handler)
    _LAYERS_PASSED.set(0)
    try:
        yield
    finally:
        _HANDLER.reset(token)


def hook_cut(model: nn.Module, cut: Cut) -> contextlib.ExitStack:
    """Hook the layers of a cut. Closing the result removes the hooks."""
    hooks = contextlib.ExitStack()
    for place, layer in enumerate(map(model.get_submodule, cut.layers)):
        hooks.enter_context(layer.register_forward_hook(functools.partial(at_cut, place=place)))
    return hooks


def at_cut(layer: nn.Module, args: Any, output: Any, place: int = 0) -> Any:
    handler = _HANDLER.get(None)
    if handler is None:
        raise ValueError("this model is one half of a split one. Call the sender or the receiver that holds it.")
    _LAYERS_PASSED.set(place + 1)
    return handler(place, output)


def layers_passed() -> int:
    """Return how many of the cut's layers have run in the block of :func:`handling` that is under way."""
    return _LAYERS_PASSED.get()


def feature_leaves(output: Any) -> list[Features]:
    """Return the floating-point tensors, packed or not, that a layer returned."""
    leaves = [output] if isinstance(output, Tensor) else tree_leaves(output, _is_packed)
    return [leaf for leaf in leaves if _is_features(leaf)]


def with_leaves(output: Any, new: Sequence[Features]) -> Any:
    """Return a layer's output with other tensors in place of those of :func:`feature_leaves`."""
    if isinstance(output, Tensor):
        return new[0] if new else output
    leaves, structure = tree_flatten(output, _is_packed)
    replacements = iter(new)
    return tree_unflatten([next(replacements) if _is_features(leaf) else leaf for leaf in leaves], structure)


def as_found(leaf: Features, tap: Tap) -> Found:
    if isinstance(leaf, PackedSequence):
        return Found(*padded(leaf))
    if tap.is_state and leaf.dim() == 2:  # A recurrent layer takes one sample without a batch.
        return Found(leaf.reshape(1, -1))
    features = leaf.movedim(tap.batch_dim, 0) if tap.batch_dim else leaf
    return Found(features.flatten(1) if tap.is_state else features)


def padded(packed: PackedSequence) -> tuple[Tensor, Tensor]:
    """Return packed sequences as a batch, and which of its positions are real."""
    batch, lengths = pad_packed_sequence(packed, batch_first=True)
    return batch, (torch.arange(batch.shape[1], device="cpu") < lengths[:, None]).to(batch.device)


def _in_form_of(old: Features, new: Tensor, tap: Tap) -> Features:
    if isinstance(old, PackedSequence):
        lengths = (old.batch_sizes > torch.arange(len(new), device="cpu")[:, None]).sum(1)
        ordered = new if old.sorted_indices is None else new[old.sorted_indices]
        return old._replace(data=pack_padded_sequence(ordered, lengths, batch_first=True).data)
    if tap.is_state:
        return new.unflatten(1, (len(old), -1)).transpose(0, 1).reshape(old.shape).contiguous()
    return new.movedim(0, tap.batch_dim).contiguous() if tap.batch_dim else new


def _leaf(tap: Tap, leaves: Sequence[Features]) -> Features:
    if tap.leaf >= len(leaves):
        raise ValueError(f"'{tap.layer}' returned {len(leaves)} floating-point tensors, fewer than in calibration.")
    return leaves[tap.leaf]


def _is_packed(value: Any) -> bool:
    return isinstance(value, PackedSequence)


def _is_features(leaf: Any) -> bool:
    return _is_packed(leaf) or (isinstance(leaf, Tensor) and leaf.is_floating_point())
