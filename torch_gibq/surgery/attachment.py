"""Hangs a bottleneck into a model by hooks, so that the model's own classes and keys stay as they are."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..layers.bottleneck import Bottleneck
from .batches import Call
from .dataflow import with_features
from .models import device_of, dtype_of, find_module
from .site import Site

ATTRIBUTE = "gibq_bottleneck"


class InsertedBottleneck(Bottleneck):
    """A bottleneck that knows its place in a model."""

    _settings = (*Bottleneck._settings, "site_json")

    def __init__(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> None:
        self.site_json: dict[str, Any] | None = None
        super().__init__(device, dtype)
        self._site: Site | None = None
        self._mask: Tensor | None = None
        self._is_bypassed = False
        self._nested_encoders: list[str] = []

    @property
    def site(self) -> Site:
        self._require_fitted()
        assert self._site is not None
        return self._site

    @contextlib.contextmanager
    def bypassed(self) -> Iterator[None]:
        """Let the model run as it did before the insertion."""
        self._is_bypassed = True
        try:
            yield
        finally:
            self._is_bypassed = False

    def _before_model(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._mask = self.site.mask_of(Call(args, kwargs))

    def _after_layer(self, layer: nn.Module, args: tuple[Any, ...], output: Any) -> Any:
        return output if self._is_bypassed else with_features(output, self._with_mask)

    def _with_mask(self, features: Tensor) -> Tensor:
        mask = self._mask
        if mask is not None and mask.dim() == 2:  # A model with a cache computes only the last positions.
            mask = mask[:, -self._size(features)[0] :]
        return self(features, mask)

    def _after_model(self, model: nn.Module, args: tuple[Any, ...], output: Any) -> None:
        if not (model.training and torch.is_grad_enabled()):  # Else activation checkpointing may need it again.
            self._mask = None

    def _accept_original_checkpoint(self, model: nn.Module, keys: Any) -> None:
        """A checkpoint from before the insertion has none of our keys, and leaves the bottleneck as it is."""
        ours = [key for key in keys.missing_keys if ATTRIBUTE in key.split(".")]
        if {key.rpartition(f"{ATTRIBUTE}.")[2] for key in ours} == set(self.state_dict()):
            keys.missing_keys[:] = [key for key in keys.missing_keys if key not in ours]

    def _check_state(self) -> None:
        super()._check_state()
        if self.fitted:
            Site.from_json(self.site_json)

    def _adopt(self, draft: Any) -> None:
        super()._adopt(draft)
        self._site = Site.from_json(self.site_json) if self.fitted else None

    def extra_repr(self) -> str:
        place = f"after={self.site.after!r}, " if self.fitted else ""
        return f"{place}channels={self.channels}, grid={self.grid}, dim={self.dim}"


def attach(model: nn.Module, bottleneck: InsertedBottleneck) -> None:
    """Put a fitted bottleneck into the model, on its device and in the mode of the layer that it follows."""
    site = bottleneck.site
    layer = find_module(model, site.after)
    bottleneck.to(device_of(layer if list(layer.parameters()) else model), dtype_of(model)).train(layer.training)
    _holder(model, layer).add_module(ATTRIBUTE, bottleneck)
    layer.register_forward_hook(bottleneck._after_layer)
    model.register_load_state_dict_post_hook(bottleneck._accept_original_checkpoint)
    if site.mask is not None:
        model.register_forward_pre_hook(bottleneck._before_model, with_kwargs=True)
        model.register_forward_hook(bottleneck._after_model)
    bottleneck._nested_encoders = _nested_encoders(model)
    _set_nesting(model, bottleneck._nested_encoders, False)


def detach(model: nn.Module) -> InsertedBottleneck:
    """Take the bottleneck and all its hooks out of the model, and return it."""
    bottleneck = require_bottleneck(model)
    for module in list(model.modules()):
        for hooks in (module._forward_hooks, module._forward_pre_hooks, module._load_state_dict_post_hooks):
            for key in [key for key, hook in hooks.items() if getattr(hook, "__self__", None) is bottleneck]:
                del hooks[key]
                module._forward_pre_hooks_with_kwargs.pop(key, None)
        if module._modules.get(ATTRIBUTE) is bottleneck:
            delattr(module, ATTRIBUTE)
    _set_nesting(model, bottleneck._nested_encoders, True)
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
