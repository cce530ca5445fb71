"""Hangs a bottleneck into a model by hooks, so that the model's own classes and keys stay as they are."""

import contextlib
import functools
import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.functional.layout import Positions
from torch_gibq.functional.request import positions_of
from torch_gibq.layers.bottleneck import Bottleneck
from torch_gibq.surgery.tracing.dataflow import with_features
from torch_gibq.surgery.tracing.site import Site
from torch_gibq.training.models import device_of, dtype_of, find_module

ATTRIBUTE = "gibq_bottleneck"


class _ThisCall(threading.local):
    """What the hooks hand on to one another. Each thread has its own, and a copy starts empty."""

    def __init__(self) -> None:
        self.arguments: dict[str, Any] = {}
        self.is_bypassed = False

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
        self._last_trained_arguments: dict[str, Any] = {}
        self._nested_encoders: list[str] = []

    @property
    def site(self) -> Site:
        return self._require_fitted()

    @contextlib.contextmanager
    def bypassed(self) -> Iterator[None]:
        """Let the model run as it did before the insertion, on this thread."""
        self._call.is_bypassed = True
        try:
            yield
        finally:
            self._call.is_bypassed = False

    def positions(self, features: Tensor, arguments: Mapping[str, Any]) -> list[Positions]:
        """Describe the positions of the features in a call of the model with these named arguments."""
        return [self.site.positions(arguments, positions_of(features, self.transforms[0].dim), features)]

    def hook_into(self, model: nn.Module, layer: nn.Module) -> None:
        layer.register_forward_hook(self._after_layer)
        model.register_load_state_dict_post_hook(self._accept_original_checkpoint)
        if self.site.mask is not None:
            model.register_forward_pre_hook(self._before_model, with_kwargs=True)
            model.register_forward_hook(self._after_model, always_call=True)
        if hasattr(model, "save_pretrained"):
            vars(model)["save_pretrained"] = functools.partial(_save_pretrained, model)
        self._nested_encoders = _nested_encoders(model)
        _set_nesting(model, self._nested_encoders, False)

    def unhook_from(self, model: nn.Module) -> None:
        for module in model.modules():
            for hooks in (module._forward_hooks, module._forward_pre_hooks, module._load_state_dict_post_hooks):
                for key in [key for key, hook in hooks.items() if getattr(hook, "__self__", None) is self]:
                    del hooks[key]
                    module._forward_pre_hooks_with_kwargs.pop(key, None)
                    module._forward_hooks_always_called.pop(key, None)
        if getattr(vars(model).get("save_pretrained"), "func", None) is _save_pretrained:
            del vars(model)["save_pretrained"]
        _set_nesting(model, self._nested_encoders, True)

    def _before_model(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        named = self.site.signature.named(args, kwargs)
        self._call.arguments = {name: value for name, value in named.items() if name == self.site.mask}

    def _after_layer(self, layer: nn.Module, args: tuple[Any, ...], output: Any) -> Any:
        if self._call.is_bypassed:
            return output
        # Activation checkpointing replays the layer during the backward pass, when the model's call is over.
        is_replay = not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1
        arguments = self._last_trained_arguments if is_replay else self._call.arguments
        return with_features(output, lambda features: self._sent(features, arguments))

    def _sent(self, features: Tensor, arguments: Mapping[str, Any]) -> Tensor:
        if features.dim() == self.transforms[0].dimensions - 1:  # Layers of torch take one sample without a batch.
            return self._sent(features[None], arguments)[0]
        return self([features], self.positions(features, arguments))[0]

    def _after_model(self, model: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        if torch.is_grad_enabled():
            self._last_trained_arguments = self._call.arguments
        self._call.arguments = {}

    def _accept_original_checkpoint(self, model: nn.Module, keys: Any) -> None:
        """A checkpoint from before the insertion has none of our keys, and leaves the bottleneck as it is."""
        ours = [key for key in keys.missing_keys if ATTRIBUTE in key.split(".")]
        if {key.rpartition(f"{ATTRIBUTE}.")[2] for key in ours} == set(self.state_dict()):
            keys.missing_keys[:] = [key for key in keys.missing_keys if key not in ours]

    def _prepare(self) -> Site:
        super()._prepare()
        return Site.from_json(self.site_json)

    def _upgrade_pickle(self) -> None:
        for name in ("_site", "_mask", "_is_bypassed"):
            del vars(self)[name]
        self._call, self._last_trained_arguments = _ThisCall(), {}
        super()._upgrade_pickle()

    def extra_repr(self) -> str:
        return f"after={self.site.after!r}" if self.fitted else ""


def attach(model: nn.Module, bottleneck: InsertedBottleneck) -> None:
    """Put a fitted bottleneck into the model, on its device and in the mode of the layer that it follows."""
    site = bottleneck.site
    layer = find_module(model, site.after)
    bottleneck.to(device_of(layer if list(layer.parameters()) else model), dtype_of(model)).train(layer.training)
    _holder(model, layer).add_module(ATTRIBUTE, bottleneck)
    bottleneck.hook_into(model, layer)


def detach(model: nn.Module) -> InsertedBottleneck:
    """Take the bottleneck and all its hooks out of the model, and return it."""
    bottleneck = require_bottleneck(model)
    bottleneck.unhook_from(model)
    for module in list(model.modules()):
        if module._modules.get(ATTRIBUTE) is bottleneck:
            delattr(module, ATTRIBUTE)
    return bottleneck


def find_bottleneck(model: nn.Module) -> InsertedBottleneck | None:
    found = (module._modules.get(ATTRIBUTE) for module in model.modules())
    return next((module for module in found if isinstance(module, InsertedBottleneck)), None)


def require_bottleneck(model: nn.Module) -> InsertedBottleneck:
    """Return the bottleneck that was inserted into exactly this model."""
    bottleneck = find_bottleneck(model)
    if bottleneck is None:
        raise ValueError(f"{type(model).__name__} has no bottleneck. Call gibq.insert or gibq.load first.")
    if not any(getattr(hook, "__self__", None) is bottleneck for hook in model._load_state_dict_post_hooks.values()):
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
