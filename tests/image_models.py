"""Small CompressAI models with random weights whose latents are not all zero, and images for them."""

import torch
from compressai.entropy_models import EntropyBottleneck
from compressai.models import (
    Cheng2020AnchorCheckerboard,
    Elic2022Chandelier,
    Elic2022Official,
    FactorizedPrior,
    MeanScaleHyperprior,
    ScaleHyperprior,
)
from pictures import cosine_transforms, pictures
from torch import nn


def odd_strides():
    """Its layers were changed: tiles of 12 pixels."""
    model = ScaleHyperprior(4, 12)
    model.g_a, model.g_s = nn.Conv2d(3, 12, 6, 6), nn.ConvTranspose2d(12, 3, 6, 6)
    model.h_a, model.h_s = nn.Conv2d(12, 4, 2, 2), nn.Sequential(nn.ConvTranspose2d(4, 12, 2, 2), nn.Softplus())
    return model


ARCHITECTURES = {
    "factorized": lambda: FactorizedPrior(8, 12),
    "scale hyperprior": lambda: ScaleHyperprior(8, 12),
    "mean-scale hyperprior": lambda: MeanScaleHyperprior(8, 12),
    "checkerboard": lambda: Cheng2020AnchorCheckerboard(12),
    "elic": lambda: Elic2022Official(8, 16, [4, 4, 8]),
    "elic chandelier": lambda: Elic2022Chandelier(8, 16, [4, 4, 8]),
    "odd strides": odd_strides,
}


@torch.no_grad()
def lively(name):
    model = ARCHITECTURES[name]().eval()
    last = [layer for layer in model.g_a.modules() if isinstance(layer, nn.Conv2d)]
    last = model.g_a[-2] if name.startswith("elic") else last[-1]
    last.weight *= 3 / model.g_a(pictures(2)).std((2, 3)).mean()
    return model


@torch.no_grad()
def cosine_codec(gain=12.0):
    """A factorized model that works without training: a cosine transform of 4 x 4 blocks, with fitted densities."""
    model = FactorizedPrior(4, 48)
    model.g_a, model.g_s = cosine_transforms(gain)
    model.entropy_bottleneck = density = EntropyBottleneck(48, filters=(3,))
    y, optimizer = model.g_a(pictures(4)), torch.optim.Adam(density.parameters(), 0.2)
    with torch.enable_grad():
        for _ in range(120):
            optimizer.zero_grad()
            (-density(y)[1].log().mean()).backward()
            optimizer.step()
    model.update(force=True, update_quantiles=True)
    return model.eval()
