"""Images for the tests of codecs, and a transform that suits them without training."""

import functools

import torch
from torch import nn

import torch_gibq as gibq


def pictures(count, height=64, width=64):
    layers = [nn.functional.interpolate(torch.rand(count, 3, n, n), (height, width), mode="bilinear") for n in (3, 24)]
    return 0.6 * layers[0] + 0.4 * layers[1]


@torch.no_grad()
def cosine_transforms(gain):
    """An encoder to the 48 cosine coefficients of each block of 4 x 4 pixels, and its inverse."""
    basis = torch.cos((torch.arange(4) + 0.5) * torch.arange(4)[:, None] * torch.pi / 4)
    basis = nn.functional.normalize(basis)
    weight = torch.kron(torch.eye(3), torch.kron(basis, basis)).view(48, 3, 4, 4)
    encoder = nn.Conv2d(3, 48, 4, 4, bias=False)
    decoder = nn.ConvTranspose2d(48, 3, 4, 4, bias=False)
    encoder.weight.copy_(gain * weight)
    decoder.weight.copy_(weight / gain)
    return encoder, decoder


def error(decoded, x):
    return float((decoded - x).square().mean())


class Corner(nn.Module):
    """A task that reads little but one corner."""

    def forward(self, x):
        return x[..., :24, :24] + 1e-3 * x.mean()


@functools.cache
def cosine_latent_codec(states):
    """Copy it before changing it."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return gibq.fit_latent_codec(*cosine_transforms(gain=12.0), pictures(8), bits_per_position=24, states=states)
