"""Searches through the decoder for a latent whose file is better, and no longer.

Each round writes a real file, decodes it, and moves the latent down the slope of its distortion. The move is turned so
that the file keeps its length. The first rounds are greedy. Later ones add fading noise to the latent, to get out of
the nearest minimum. No round depends on how many follow, so more of them are never worse.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

P = dict(lr=0.12, decay=0.3, soft=1.0, greedy=10, noise=0.25, half=40, lr2=0.05, polyak=8.0, margin=0.002, retries=2, gain=1.0, clean=4, log=False, b1=.5, back=0., b2=.9)


class Attempt(Protocol):
    """The file of one latent. Whatever needs the decoder is worked out when it is first asked for."""

    latent: Tensor
    length: int

    @property
    def bits_slope(self) -> Tensor: ...
    @property
    def distortion(self) -> float: ...
    @property
    def distortion_slope(self) -> Tensor: ...
    @property
    def rebuilt(self) -> Tensor: ...


def search(first, attempt, step, limit, rounds):
    best = current = first
    z = first.latent.detach() / step
    random = torch.Generator().manual_seed(0)
    axes = (0, *range(2, z.dim()))
    M = V = 0
    price = 0
    excess = 8 * (first.length - limit * (1 - P["margin"]))
    offset = 0
    for t in range(rounds):
        g = current.distortion_slope * step
        s = current.bits_slope * step
        e = z - current.rebuilt / step
        if not g.any():
            break
        if t == 0:
            h = (-(g * e).sum(axes, keepdim=True) / (e * e).sum(axes, keepdim=True).clamp(min=1e-20)).clamp(min=0)
            live = (g.square().mean(axes, keepdim=True) > 0)
        g0 = g
        g = g + P["soft"] * h * e
        greedy = t < P["greedy"]
        b1, b2 = (P["b1"], P["b2"]) if greedy else (0.9, 0.99)
        a1 = max(1 - b1, 1 / (t + 1)); a2 = max(1 - b2, 1 / (t + 1))
        if t == 0: S = s
        M = M + a1 * (g - M); S = S + a1 * (s - S)
        if t == 0: price = -(g * s).sum() / (s * s).sum().clamp(min=1e-30)
        V = V + a2 * ((g + price * s).square() - V)
        lr = P["lr"] / (1 + P["decay"] * t) if greedy else P["lr2"]
        scale = lr / (V + 0.1 * V.mean()).sqrt()
        fall = (g0 * scale * (g + price * s)).sum()
        if fall > 0: scale = scale * min(1, P["polyak"] * abs(current.distortion) / fall)
        u = scale * S
        su = (s * u).sum().clamp(min=1e-30)
        price = (P["gain"] * excess - (s * scale * M).sum()) / su
        z = z - scale * M - price * u
        is_clean = greedy or (t + 1) % P["clean"] == 0
        if is_clean:
            current = attempt(z * step)
            for r in range(P["retries"]):
                excess = 8 * (current.length - limit * (1 - P["margin"]))
                if current.length <= limit: break
                z = z - (r + 1) * excess / su * u
                current = attempt(z * step)
            excess = 8 * (current.length - limit * (1 - P["margin"]))
            if current.length <= limit and current.distortion < best.distortion:
                best = current
        else:
            tau = P["noise"] / (1 + t / P["half"])
            n = (torch.rand(z.shape, generator=random) - torch.rand(z.shape, generator=random)) * 2.45 * tau
            alive = (first.rebuilt - first.rebuilt.mean(axes, keepdim=True)).abs().amax(axes, keepdim=True) > 0.1 * step
            current = attempt((z + n * alive) * step)
            excess = 0
        if P["log"] is not False: P["log"].append((current.length / limit, current.distortion / first.distortion, best.length / first.length, best.distortion / first.distortion))
    return best
