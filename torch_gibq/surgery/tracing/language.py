"""The conventions of Hugging Face's language models."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

MASK = "attention_mask"
POSITIONS = "position_ids"
_POSITION_LIMITS = ("max_target_positions", "max_position_embeddings", "max_seq_len")
_CACHE_NAMES = ("cache", "past_key_values")


def cache_argument(model: nn.Module) -> str | None:
    """Return the name under which the model takes its cache of keys and values, if it has one."""
    parameters = inspect.signature(model.forward).parameters
    if not hasattr(model, "config"):
        return None
    # Some decoders take the switch only among their other keywords. With an encoder, it would reach that too.
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values()) and not is_encoder_decoder(model)
    if "use_cache" not in parameters and not (takes_any and hasattr(model, "generate")):
        return None
    return next((name for name in _CACHE_NAMES if name in parameters), None)


def is_encoder_decoder(model: nn.Module) -> bool:
    return bool(getattr(getattr(model, "config", None), "is_encoder_decoder", False))


def is_causal(model: nn.Module) -> bool:
    """Whether it is a decoder-only model. Some encoders take a cache too, but say that they are no decoders."""
    if cache_argument(model) is None or is_encoder_decoder(model):
        return False
    return hasattr(model, "generate") or any(getattr(module, "is_causal", False) is True for module in model.modules())


def counts_up(positions: Tensor) -> bool:
    """Whether each row is 0, 1, 2 and so on."""
    return bool((positions == torch.arange(positions.shape[-1], device=positions.device)).all())


def position_limit(model: Any) -> int | None:
    """Return how many positions the model was built for. Only one with a table of positions cannot go further."""
    limits = (getattr(model.config, name, None) for name in _POSITION_LIMITS)
    return next((limit for limit in limits if isinstance(limit, int)), None)


def cache_in(arguments: Mapping[str, Any]) -> Any:
    return next((arguments[name] for name in _CACHE_NAMES if hasattr(arguments.get(name), "get_seq_length")), None)


def past_length(arguments: Mapping[str, Any]) -> Any:
    """Return how many tokens the cache of a call holds."""
    cache = cache_in(arguments)
    # A static cache counts in a tensor that it changes in place, so the sum makes a copy.
    return 0 if cache is None else cache.get_seq_length() + 0


def new_cache(model: Any) -> Any:
    import transformers

    release = tuple(int(number) for number in transformers.__version__.split(".")[:2])
    if release < (4, 56):
        raise ImportError(f"streams need the caches of transformers 4.56 or later, not {transformers.__version__}.")
    cache = transformers.DynamicCache(config=model.config)
    if any(hasattr(layer, "conv_states") or not hasattr(layer, "keys") for layer in cache.layers):
        raise ValueError(f"{type(model).__name__} has recurrent layers, and a stream keeps only keys and values.")
    return cache


def fill_skipped_layers(cache: Any, layers: int, samples: int, length: int) -> None:
    """A model counts its tokens by the cache of its first layer. So layers that did not run get a zero for each."""
    for index in range(layers):
        missing = length - cache.get_seq_length(index)
        if missing:
            blank = torch.zeros(samples, 1, missing, 1, device="cpu")
            cache.update(blank, blank, index)
