"""Hangs a bottleneck into a model by hooks, so that the model's own classes and keys stay as they are."""

import contextlib
import functools
import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_gibq.coding.layout import Positions
from torch_gibq.layers.bottleneck import Bottleneck
from torch_gibq.layers.transform import Transform
from torch_gibq.running.call import Call
from torch_gibq.running.joining import join
from torch_gibq.running.models import copy_model, device_of, dtype_of, find_module, named_weights
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.surgery.tracing.taps import Found, Handler

from .first_pass import first_pass

ATTRIBUTE = "gibq_bottleneck"


class _Pass(NamedTuple):
    """What is known of the model's call under way."""

    context: Mapping[str, Any]
    headers: Sequence[bytes] = ()
    """Under a cap, those that the sender would write."""
    handler: Handler | None = None
    """For a cut at several layers, what their hooks do."""
    groups: Sequence[list[int]] = ()
    """If a list of images was parted by size, the places of each part. The call under way is for the first."""
    other_outputs: Sequence[Any] = ()


class _ThisCall(threading.local):
    """What the hooks hand on to one another. Each thread has its own, and a copy starts empty."""

    def __init__(self) -> None:
        self.current: _Pass | None = None
        self.is_bypassed = False
        self.share = 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


class InsertedBottleneck(Bottleneck):
    """A bottleneck that knows its place in a model, and has the hooks that put it there.

    Whole pickled models name these hooks, so they keep their names.
    """

    _settings = (*Bottleneck._settings, "site_json")

    def __init__(self) -> None:
        self.site_json: dict[str, Any] | None = None
        super().__init__()
        self._call = _ThisCall()
        self._last_trained: _Pass | None = None
        self._nested_encoders: list[str] = []

    @property
    def site(self) -> Site:
        """A call reads it many times. ``extent``, which each call passes, looks for changes in the buffers."""
        return self._prepared if self._is_fitted else self._require_fitted()

    @contextlib.contextmanager
    def bypassed(self) -> Iterator[None]:
        """Let the model run as it did before the insertion, on this thread."""
        self._call.is_bypassed = True
        try:
            yield
        finally:
            self._call.is_bypassed = False

    @contextlib.contextmanager
    def limited(self, share: float) -> Iterator[None]:
        """Under a cap, let the model on this thread act as if ``max_bytes`` were that share of it."""
        self._call.share = share
        try:
            yield
        finally:
            self._call.share = 1.0

    def positions(self, context: Mapping[str, Any], found: Sequence[Found]) -> list[Positions]:
        """Describe the positions of the tensors at the cut."""
        dims = {each.tensor: each.dim for each in self.transforms}
        return self.site.positions(context, found, [dims[index] for index in range(len(dims))])

    def hook_into(self, model: nn.Module, layers: Sequence[nn.Module]) -> None:
        site = self.site
        for place, layer in enumerate(layers):
            layer.register_forward_hook(
                functools.partial(self._after_layer, place=place) if place else self._after_layer
            )
        model.register_load_state_dict_post_hook(self._accept_original_checkpoint)
        has_headers = site.frame.header_takes_room
        if site.mask or site.is_causal or has_headers or site.signature.has_list or not site.cut.is_one_layer:
            model.register_forward_pre_hook(self._before_model, with_kwargs=True)
            model.register_forward_hook(self._after_model, always_call=True, prepend=True)
        if hasattr(model, "save_pretrained"):
            vars(model)["save_pretrained"] = functools.partial(_save_pretrained, model)
        self._nested_encoders = _nested_encoders(model)
        _set_nesting(model, self._nested_encoders, False)

    def unhook_from(self, model: nn.Module) -> None:
        for module in model.modules():
            for hooks in (module._forward_hooks, module._forward_pre_hooks, module._load_state_dict_post_hooks):
                for key in [key for key, hook in hooks.items() if _owner(hook) is self]:
                    del hooks[key]
                    module._forward_pre_hooks_with_kwargs.pop(key, None)
                    module._forward_hooks_always_called.pop(key, None)
        if getattr(vars(model).get("save_pretrained"), "func", None) is _save_pretrained:
            del vars(model)["save_pretrained"]
        _set_nesting(model, self._nested_encoders, True)

    def _before_model(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self._call.is_bypassed:
            return None
        site = self.site
        call = Call(args, kwargs)
        groups: list[list[int]] = []
        others = []
        if site.signature.has_list and not model.training and call.inputs():
            groups, (call, *parts) = map(list, zip(*site.signature.of_one_size(call), strict=True))
            others = [part.run(model) for part in parts]
        named = site.signature.named(call.args, call.kwargs)
        headers = site.headers_of(named) if site.frame.header_takes_room else ()
        current = _Pass(site.context(named), headers, None, groups, others)
        if not site.cut.is_one_layer:

            def run(first_call: Call, handler: Handler) -> None:
                self._call.current = _Pass({}, handler=handler)
                first_call.run(model.forward)

            changed, handler = first_pass(model, site, named, run, lambda found: self._sent(found, current))
            call = changed or call
            current = current._replace(handler=handler)
        self._call.current = current
        return call.args, call.kwargs

    def _after_layer(self, layer: nn.Module, args: tuple[Any, ...], output: Any, place: int = 0) -> Any:
        if self._call.is_bypassed:
            return output
        # Activation checkpointing replays the layer during the backward pass, when the model's call is over.
        is_replay = not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1
        cut = self.site.cut
        current = self._last_trained if is_replay else self._call.current
        if cut.is_one_layer:
            return cut.replace(place, output, self._sent(cut.read(place, output), current))
        if current is None or current.handler is None:
            raise ValueError(
                f"the bottleneck joins {cut.layers}, so call the whole model, as model(x), and checkpoint only what "
                "lies inside or after those layers."
            )
        return current.handler(place, output)

    def _sent(self, found: Sequence[Found], current: _Pass | None) -> list[Tensor]:
        tensors = [each.features for each in found]
        if tensors[0].dim() == self.transforms[0].dimensions - 1:  # Layers of torch take one sample without a batch.
            return [tensor[0] for tensor in self._sent([Found(tensor[None]) for tensor in tensors], current)]
        current = current or _Pass({})
        positions = self.positions(current.context, found)
        site = self.site
        room = None
        # Otherwise the quantizer's own limit is right.
        if current.headers or self._call.share < 1 or site.bits_per_position is not None:
            room = site.frame.room(None, len(tensors[0]), current.headers, self._call.share, positions[-1])
        return self(tensors, positions, room)

    def _after_model(self, model: nn.Module, args: tuple[Any, ...], output: Any) -> Any:
        current = self._call.current
        self._call.current = None
        if current is not None and torch.is_grad_enabled():
            self._last_trained = _Pass(current.context, current.headers)
        if current is None or not current.other_outputs or output is None:
            return None
        return join([output, *current.other_outputs], current.groups)

    def _accept_original_checkpoint(self, model: nn.Module, keys: Any) -> None:
        """A checkpoint from before the insertion has none of our keys, and leaves the bottleneck as it is."""
        ours = [key for key in keys.missing_keys if ATTRIBUTE in key.split(".")]
        if {key.rpartition(f"{ATTRIBUTE}.")[2] for key in ours} == set(self.state_dict()):
            keys.missing_keys[:] = [key for key in keys.missing_keys if key not in ours]

    def _prepare(self) -> Site:
        super()._prepare()
        return Site.from_json(self.site_json)

    def _check_parts(self, transforms: Sequence[Transform[Any]]) -> None:
        super()._check_parts(transforms)
        if len({each.tensor for each in transforms}) != len(self._prepared.taps):
            raise ValueError("its transforms do not match the tensors at its cut.")

    def _upgrade_pickle(self) -> None:
        for name in ("_site", "_mask", "_is_bypassed"):
            del vars(self)[name]
        self._call = _ThisCall()
        self._last_trained = None
        super()._upgrade_pickle()

    def extra_repr(self) -> str:
        return f"after={', '.join(map(repr, self.site.cut.layers))}" if self.fitted else ""


def attach(model: nn.Module, bottleneck: InsertedBottleneck) -> None:
    """Put a fitted bottleneck into the model, on its device and in the mode of the layer that it follows."""
    layers = [find_module(model, name) for name in bottleneck.site.cut.layers]
    layer = layers[-1]
    bottleneck.to(device_of(layer if list(layer.parameters()) else model), dtype_of(model)).train(layer.training)
    _holder(model, layer).add_module(ATTRIBUTE, bottleneck)
    bottleneck.hook_into(model, layers)


def detach(model: nn.Module) -> InsertedBottleneck:
    """Take the bottleneck and all its hooks out of the model, and return it."""
    bottleneck = require_bottleneck(model)
    bottleneck.unhook_from(model)
    for module in list(model.modules()):
        if module._modules.get(ATTRIBUTE) is bottleneck:
            delattr(module, ATTRIBUTE)
    return bottleneck


@contextlib.contextmanager
def attached(model: nn.Module, bottleneck: InsertedBottleneck) -> Iterator[None]:
    """Put a bottleneck into the model for the block."""
    attach(model, bottleneck)
    try:
        yield
    finally:
        detach(model)


def bare_copy(model: nn.Module) -> nn.Module:
    """Return a copy of the structure alone, which shares the model's weights and has no bottleneck."""
    bare = copy_model(model, {id(weight): weight for weight in named_weights(model).values()})
    if find_bottleneck(bare) is not None:
        detach(bare)
    return bare


def find_bottleneck(model: nn.Module) -> InsertedBottleneck | None:
    found = (module._modules.get(ATTRIBUTE) for module in model.modules())
    return next((module for module in found if isinstance(module, InsertedBottleneck)), None)


def require_bottleneck(model: nn.Module) -> InsertedBottleneck:
    """Return the bottleneck that was inserted into exactly this model."""
    bottleneck = find_bottleneck(model)
    if bottleneck is None:
        raise ValueError(
            f"{type(model).__name__} has no bottleneck. Call gibq.insert or gibq.load first. A quantizer that you put "
            "in yourself needs no split: call its compress and decompress."
        )
    if not any(_owner(hook) is bottleneck for hook in model._load_state_dict_post_hooks.values()):
        raise ValueError(
            f"the bottleneck was not inserted into this {type(model).__name__}. Pass the model that it was."
        )
    return bottleneck


@contextlib.contextmanager
def without_nested_tensors(model: nn.Module) -> Iterator[None]:
    """``nn.TransformerEncoder`` would hand its layers nested tensors, which a bottleneck cannot read."""
    encoders = _nested_encoders(model)
    _set_nesting(model, encoders, False)
    try:
        yield
    finally:
        _set_nesting(model, encoders, True)


def _owner(hook: Any) -> Any:
    return getattr(getattr(hook, "func", hook), "__self__", None)


def _save_pretrained(model: Any, *args: Any, **kwargs: Any) -> Any:
    warnings.warn(
        "from_pretrained builds this model without its bottleneck. To get that back, call "
        "gibq.load(model, folder) on its result.",
        stacklevel=2,
    )
    return type(model).save_pretrained(model, *args, **kwargs)


def _nested_encoders(model: nn.Module) -> list[str]:
    return [name for name, module in model.named_modules() if getattr(module, "use_nested_tensor", False) is True]


def _set_nesting(model: nn.Module, encoders: list[str], value: bool) -> None:
    for name in encoders:
        model.get_submodule(name).use_nested_tensor = value  # type: ignore[assignment]


def _holder(model: nn.Module, layer: nn.Module) -> nn.Module:
    """The layer's last leaf of its own: a container would call a new child as one more step."""
    containers = nn.Sequential | nn.ModuleList | nn.ModuleDict
    leaves = [each for each in layer.modules() if not each._modules and not isinstance(each, containers)]
    if not leaves:
        raise ValueError("an empty container cannot hold a bottleneck. Choose the layer before it.")
    uses = Counter(module for _, module in model.named_modules(remove_duplicate=False))
    return min(reversed(leaves), key=uses.__getitem__)
