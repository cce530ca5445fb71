"""Puts conditional quantizers into a whole model, once it is seen to work with them."""

from typing import Any

from compressai.entropy_models import GaussianConditional
from compressai.latent_codecs import GaussianConditionalLatentCodec

from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.running.models import ModelT, device_of, unwrap

from .conditional import QuantizerConditional, replace_conditionals
from .swapping import check_supported, scale_bound
from .trials import check_only_rounds, check_trains_on_its_strings


def use_conditional_quantizer(model: ModelT, states: int = 32, step: float = 1.0, **options: Any) -> ModelT:
    """Put a :class:`ConditionalQuantizer` in place of each Gaussian conditional of a model, and return the model.

    The model then trains, compresses and decompresses as before. Load a stock checkpoint first. ``gibq.calibrate``
    fits the new tables. The arguments are those of the quantizer.

    Raises:
        ValueError: If a trial on a copy shows that the model would train on other values than its strings hold, or
            could not write them. The model is then unchanged.
    """
    check_supported(model)
    root = unwrap(model)
    conditionals = [each for each in root.modules() if isinstance(each, GaussianConditional)]
    if not conditionals:
        raise ValueError(f"{type(root).__name__} has no GaussianConditional. Use QuantizerBottleneck.")
    if isinstance(root, GaussianConditional | GaussianConditionalLatentCodec):
        raise ValueError("pass the model that holds this layer, or build a QuantizerConditional in its place.")
    replacements = {}
    for old in conditionals:
        check_only_rounds(old)
        if not isinstance(old, QuantizerConditional):
            quantizer = ConditionalQuantizer(states, step, device=device_of(old), **options)
            replacements[old] = QuantizerConditional(quantizer, scale_bound(old)).train(old.training)
    check_trains_on_its_strings(root)
    replace_conditionals(root, replacements)
    return model
