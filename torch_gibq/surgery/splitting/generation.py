"""Text generation across the two halves of a language model."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch

from torch_gibq.coding.request import MaxBytes
from torch_gibq.surgery.tracing.language import MASK, POSITIONS, cache_in, is_encoder_decoder
from torch_gibq.surgery.tracing.signature import name_arguments

from .halves import Receiver, Sender
from .settings import check_settings

_FOR_THE_RECEIVER = ("logits_to_keep", "return_dict")
_OF_NO_EFFECT = ("use_cache", "cache_position", "output_attentions", "output_hidden_states")


@torch.no_grad()
def generate(sender: Sender, receiver: Receiver, *args: Any, max_bytes: MaxBytes = None, **options: Any) -> Any:
    """Return what a Hugging Face model's own ``generate`` does, with only packets between its two halves.

    An encoder's result is sent once. A decoder-only model sends the prompt, and then one packet for each token.

    Args:
        args, options: The inputs and options of ``generate``, such as ``input_ids`` and ``max_new_tokens``.
        max_bytes: Under a cap, the most bytes of each packet, the prompt's included.

    Raises:
        ValueError: For an input or a setting that the halves are not known to honour, also if it comes from a
            generation config.
    """
    if not (isinstance(sender, Sender) and isinstance(receiver, Receiver)):
        raise ValueError("generate takes the sender and the receiver of gibq.split, and then the model's inputs.")
    if not hasattr(receiver.model, "generate"):
        raise ValueError(f"{type(receiver.model).__name__} cannot generate text. Split a model with a language head.")
    signature = sender.site.signature
    options = name_arguments(signature.positional, args, options)
    if "inputs" in options:
        options[signature.inputs[0].name] = options.pop("inputs")
    sent = [known.name for known in signature.inputs if known.role != "receiver"]
    if is_encoder_decoder(receiver.model):
        inputs = {name: options.pop(name) for name in sent if name in options}
        return receiver.generate(sender(**inputs, max_bytes=max_bytes), **options)

    # The sender refuses the last three itself, if the model reads them and they cannot travel.
    check_settings(receiver.model, options, [*sent, MASK, POSITIONS, "token_type_ids"])
    model: Any = copy.copy(receiver.model)
    model.forward = _forward_across(sender, receiver, max_bytes)
    return model.generate(**{**options, "use_cache": True, "cache_implementation": "dynamic"})


def _forward_across(sender: Sender, receiver: Receiver, max_bytes: MaxBytes) -> Callable[..., Any]:
    """Return a ``forward`` for ``generate`` to call, which hands each step from one end of a stream to the other."""
    up = sender.stream()
    down = receiver.stream()

    @functools.wraps(receiver.model.forward)
    def forward(**given: Any) -> Any:
        nonlocal up, down
        cache = cache_in(given)
        if cache is None and up.length:  # Phi-3 reads the whole text again when it changes its frequencies.
            up = sender.stream()
            down = receiver.stream()
        if cache is not None and cache.get_seq_length() != up.length:
            raise ValueError("a stream cannot take tokens back or start from a cache. Generate one token at a time.")
        own = {name: given.pop(name) for name in _FOR_THE_RECEIVER if name in given}
        sent = {name: value for name, value in given.items() if value is not cache and name not in _OF_NO_EFFECT}
        return down(up(**sent, max_bytes=max_bytes), **own)

    return forward
