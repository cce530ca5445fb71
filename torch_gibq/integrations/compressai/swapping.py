"""Finds and exchanges the parts of a CompressAI model."""

from collections.abc import Mapping
from typing import Any

from compressai.entropy_models import GaussianConditional, GaussianMixtureConditional
from compressai.latent_codecs import RasterScanLatentCodec
from compressai.layers import CheckerboardMaskedConv2d
from compressai.models import JointAutoregressiveHierarchicalPriors
from torch import nn

ROUNDS_ITSELF = (
    "rounds its latent itself, and does not go on with the values that its GaussianConditional returns. With another "
    "quantizer, it would train on other values than its strings hold."
)


class UnsupportedModelError(ValueError):
    """The model would not work properly with another quantizer."""


def check_supported(model: Any) -> None:
    """Refuse what the model's layers show to be hopeless, without running it."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"expected a CompressAI model, but got a {type(model).__name__}.")
    for module in model.modules():
        if _goes_pixel_by_pixel(module):
            raise UnsupportedModelError(
                f"{type(module).__name__} has a pixel-by-pixel context: each scale depends on the values coded just "
                "before it, so it cannot be coded in passes. Use a hyperprior, checkerboard or ELIC model, or put our "
                "context in place of the model's whole prior with fit_latent_codec(model.g_a, model.g_s, ...)."
            )
        if isinstance(module, GaussianMixtureConditional):
            raise UnsupportedModelError(
                f"{type(model).__name__} predicts a mixture, but the tables need one scale an element."
            )


def _goes_pixel_by_pixel(module: nn.Module) -> bool:
    if isinstance(module, JointAutoregressiveHierarchicalPriors):  # Checkerboard models often inherit from it.
        return not isinstance(getattr(module, "context_prediction", None), CheckerboardMaskedConv2d)
    return isinstance(module, RasterScanLatentCodec)


def scale_bound(conditional: GaussianConditional) -> float:
    return float(conditional.scale_bound)


def swap(model: nn.Module, replacements: Mapping[Any, nn.Module]) -> None:
    """Exchange modules wherever they are held. CompressAI's containers keep theirs in a plain dict as well."""
    for parent in [*model.modules(), *replacements.values()]:
        for children in (parent._modules, vars(parent).get("latent_codec")):
            if isinstance(children, dict):
                children.update({name: replacements[old] for name, old in children.items() if old in replacements})
