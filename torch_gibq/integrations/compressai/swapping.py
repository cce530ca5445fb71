"""Finds and exchanges the parts of a CompressAI model."""

from collections.abc import Mapping
from typing import Any

from compressai.entropy_models import GaussianConditional, GaussianMixtureConditional
from compressai.latent_codecs import RasterScanLatentCodec
from compressai.models import JointAutoregressiveHierarchicalPriors
from torch import nn

PIXEL_BY_PIXEL = (
    "has a pixel-by-pixel context: each scale depends on the values coded just before it, so no trellis can search "
    "ahead. Use a hyperprior, checkerboard or ELIC model."
)


def check_supported(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise ValueError(f"expected a CompressAI model, but got a {type(model).__name__}.")
    for module in model.modules():
        if isinstance(module, JointAutoregressiveHierarchicalPriors | RasterScanLatentCodec):
            raise ValueError(f"{type(module).__name__} {PIXEL_BY_PIXEL}")
        if isinstance(module, GaussianMixtureConditional):
            raise ValueError(f"{type(model).__name__} predicts a mixture, but the tables need one scale an element.")


def scale_bound(conditional: GaussianConditional) -> float:
    return float(conditional.scale_bound)


def swap(model: nn.Module, replacements: Mapping[Any, nn.Module]) -> None:
    """Exchange modules wherever they are held. CompressAI's containers keep theirs in a plain dict as well."""
    for parent in [*model.modules(), *replacements.values()]:
        for children in (parent._modules, vars(parent).get("latent_codec")):
            if isinstance(children, dict):
                children.update({name: replacements[old] for name, old in children.items() if old in replacements})
