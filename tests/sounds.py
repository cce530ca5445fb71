"""A small audio model that works without training, and sounds for it."""

import functools
import math

import torch
from torch import nn

import torch_gibq as gibq

RATE = 8000
HOP = 8


class Lapped(nn.Module):
    """A lapped cosine transform. It is exact, except at the ends of its input."""

    def __init__(self):
        super().__init__()
        time = torch.arange(2 * HOP) + 0.5
        cosines = (math.pi / HOP * (time + HOP / 2) * (torch.arange(HOP)[:, None] + 0.5)).cos()
        basis = math.sqrt(2 / HOP) * (math.pi * time / (2 * HOP)).sin() * cosines
        self.encoder = nn.Conv1d(1, HOP, 2 * HOP, HOP, HOP // 2, bias=False)
        self.decoder = nn.ConvTranspose1d(HOP, 1, 2 * HOP, HOP, HOP // 2, bias=False)
        for layer in (self.encoder, self.decoder):
            layer.weight.data = basis[:, None].clone()


def trained():
    return Lapped()


def tones(count, length, seed=0, rate=RATE):
    """Return (count, 1, length): chords with a little noise."""
    random = torch.Generator().manual_seed(seed)
    hertz = 100 + 900 * torch.rand(count, 3, 1, generator=random, dtype=torch.float64)
    chords = (2 * math.pi * hertz * torch.arange(length) / rate).sin().mean(1, keepdim=True).float()
    return 0.5 * chords + 0.002 * torch.randn(count, 1, length, generator=random)


@functools.cache
def lapped_codec():
    model = Lapped()
    options = {"kbps": 24, "sample_rate": RATE, "states": 8, "progress": False}
    return gibq.fit_latent_codec(model.encoder, model.decoder, tones(32, 400), distortion="mse", **options)


def snr(decoded, original):
    return float(10 * (original.square().sum() / (decoded - original).square().sum()).log10())
