"""Text generation across the two halves of a language model."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor

from torch_gibq.coding.request import MaxBytes
from torch_gibq.surgery.tracing.language import MASK, POSITIONS, cache_in, is_encoder_decoder
from torch_gibq.surgery.tracing.signature import name_arguments

from .halves import Receiver, Sender


@torch.no_grad()
def generate(sender: Sender, receiver: Receiver, *args: Any, max_bytes: MaxBytes = None, **options: Any) -> Any:
    """Return what a Hugging Face model's own ``generate`` does, with only packets between its two halves.

    An encoder's result is sent once. A decoder-only model sends the prompt, and then one packet for each token.

    Args:
        args, options: The inputs and options of ``generate``, such as ``input_ids`` and ``max_new_tokens``.
        max_bytes: Under a cap, the most bytes of each packet, the prompt's included.
    """
    if not (isinstance(sender, Sender) and isinstance(receiver, Receiver)):
        raise ValueError("generate takes the sender and the receiver of gibq.split, and then the model's inputs.")
    if not hasattr(receiver.model, "generate"):
        raise ValueError(f"{type(receiver.model).__name__} cannot generate text. Split a model with a language head.")
    signature = sender.site.signature
    options = name_arguments(signature.positional, args, options)
    if is_encoder_decoder(receiver.model):
        theirs = [known.name for known in signature.inputs if known.role != "receiver" and known.name in options]
        packets = sender(**{name: options.pop(name) for name in theirs}, max_bytes=max_bytes)
        return receiver.generate(packets, **options)

    model: Any = copy.copy(receiver.model)
    settings = options.get("generation_config") or model.generation_config
    if (options.get("num_beams", settings.num_beams) or 1) > 1:
        raise ValueError("a stream cannot reorder the sender's cache, as beam search must. Pass num_beams=1.")
    up, down = sender.stream(), receiver.stream()

    @functools.wraps(receiver.model.forward)
    def step(input_ids: Tensor, **given: Any) -> Any:
        if (cache := cache_in(given)) is not None and cache.get_seq_length() != up.length:
            raise ValueError("a stream cannot take tokens back or start from a cache. Generate one token at a time.")
        sent = {known.name: given.get(known.name) for known in signature.inputs if known.name in (MASK, POSITIONS)}
        kept = {name: given[name] for name in ("logits_to_keep", "return_dict") if name in given}
        return down(up(input_ids=input_ids, **sent, max_bytes=max_bytes), **kept)

    model.forward = step
    return model.generate(**{**options, "use_cache": True, "cache_implementation": "dynamic"})
