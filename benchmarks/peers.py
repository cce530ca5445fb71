"""Other libraries' quantizers as codecs with real packets. Each is fitted on features, strongest first."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import faiss
import numpy as np
import torch
from compressai.entropy_models import EntropyBottleneck
from torch import Tensor, nn
from vector_quantize_pytorch import FSQ, VectorQuantize

from torch_gibq.functional.gradients import straight_through
from torch_gibq.losses import BitBudget
from torch_gibq.theory.information import reverse_waterfill

BATCH = 1024
_FSQ_GROUP = 4  # Features to an FSQ layer, whose indices must fit 64 bits.
_OPQ_SAMPLES = 1 << 15


class Codec(Protocol):
    def compress(self, x: Tensor) -> list[bytes]: ...

    def decompress(self, packets: list[bytes]) -> Tensor: ...


def mean_bits(packets: list[bytes]) -> float:
    return 8 * sum(map(len, packets)) / len(packets)


def batches(x: Tensor, steps: int, size: int = BATCH) -> Iterator[Tensor]:
    return (x[torch.randint(len(x), (size,))] for _ in range(steps))


def descend(groups: list[dict[str, Any]], losses: Iterator[Tensor], steps: int) -> None:
    """Adam with a cosine decay, on losses that are computed as they are asked for."""
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for loss in losses:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def gaussian_rates(z: Tensor, bits: float) -> Tensor:
    """The bits that reverse water-filling gives each feature that gets any."""
    rates = torch.from_numpy(reverse_waterfill(z.var(0).double().sort(descending=True).values.numpy(), bits))
    return rates[rates > 0].float()


class OPQ:
    """faiss: a learned rotation onto ``width`` features, then a codebook of 256 for each byte."""

    def __init__(self, z: Tensor, size: int, width: int) -> None:
        self.mean = z.mean(0)
        self.padding = (0, max(0, width - z.shape[1]))
        self.index = faiss.index_factory(max(width, z.shape[1]), f"OPQ{size}_{width},PQ{size}np")
        faiss.downcast_VectorTransform(self.index.chain.at(0)).max_train_points = _OPQ_SAMPLES
        self.index.train(self._centred(z))

    def _centred(self, z: Tensor) -> np.ndarray:
        return nn.functional.pad(z - self.mean, self.padding).numpy()

    def compress(self, z: Tensor) -> list[bytes]:
        return [code.tobytes() for code in self.index.sa_encode(self._centred(z))]

    def decompress(self, packets: list[bytes]) -> Tensor:
        codes = torch.tensor([list(packet) for packet in packets], dtype=torch.uint8)
        return torch.from_numpy(self.index.sa_decode(codes.numpy()))[:, : len(self.mean)] + self.mean


class VQ:
    """vector-quantize-pytorch: a codebook of 256 for each byte, from k-means and then moving averages.

    The first ``width`` features are dealt out to the codebooks back and forth, which evens out their strength.
    """

    def __init__(self, z: Tensor, size: int, width: int, steps: int = 200) -> None:
        order = torch.arange(width).view(-1, size)
        order[1::2] = order[1::2].flip(1)
        self.members = order.T
        self.layers = [VectorQuantize(width // size, 256, kmeans_init=True, decay=0.95) for _ in range(size)]
        for layer, part in zip(self.layers, self._parts(z), strict=True):
            for batch in (part[: 16 * BATCH], *batches(part, steps)):
                layer(batch[None])
            layer.eval()

    def _parts(self, z: Tensor) -> tuple[Tensor, ...]:
        return nn.functional.pad(z, (0, max(0, self.members.numel() - z.shape[1])))[:, self.members].unbind(1)

    def compress(self, z: Tensor) -> list[bytes]:
        indices = [layer(part[None])[1][0] for layer, part in zip(self.layers, self._parts(z), strict=True)]
        return list(map(bytes, torch.stack(indices, 1).tolist()))

    def decompress(self, packets: list[bytes]) -> Tensor:
        indices = torch.tensor([list(packet) for packet in packets]).T
        return torch.cat([layer.codebook[index] for layer, index in zip(self.layers, indices, strict=True)], 1)


class TrainedFSQ(nn.Module):
    """vector-quantize-pytorch's FSQ between trained linear maps. A packet is its levels as one number."""

    def __init__(self, z: Tensor, size: int, steps: int = 1000) -> None:
        super().__init__()
        levels = fsq_levels(z.var(0).tolist(), 8 * size)
        groups = [levels[start : start + _FSQ_GROUP] for start in range(0, len(levels), _FSQ_GROUP)]
        self.layers = nn.ModuleList(FSQ(group, preserve_symmetry=True, materialize_codebook=False) for group in groups)
        self.size = size
        self.deviation = z.std(0).clamp(min=1e-6)
        self.encoder = nn.Linear(z.shape[1], len(levels))
        decoder = nn.Linear(len(levels), z.shape[1])
        for layer, gain in ((self.encoder, 0.5), (decoder, 2.0)):
            layer.load_state_dict({"weight": gain * torch.eye(*layer.weight.shape), "bias": 0 * layer.bias})
        errors = (decoder(self._quantize(batch)[0]) * self.deviation - batch for batch in batches(z, steps))
        groups = [{"params": [*self.parameters(), *decoder.parameters()], "lr": 2e-3}]
        descend(groups, (error.square().mean() for error in errors), steps)

    def _quantize(self, z: Tensor) -> tuple[Tensor, Tensor]:
        parts = self.encoder(z / self.deviation)[None].split(_FSQ_GROUP, -1)
        values, indices = zip(*(layer(part) for layer, part in zip(self.layers, parts, strict=True)), strict=True)
        return torch.cat(values, -1)[0], torch.cat(indices).T

    @torch.no_grad()
    def compress(self, z: Tensor) -> list[bytes]:
        numbers = self._quantize(z)[1].numpy().astype(object) @ self._place_values()
        return [number.to_bytes(self.size, "big") for number in numbers]

    def decompress(self, packets: list[bytes]) -> Tensor:
        numbers = [int.from_bytes(packet, "big") for packet in packets]
        values = []
        for layer, place in zip(self.layers, self._place_values(), strict=True):
            values.append(layer.indices_to_codes(torch.tensor([n // place % layer.codebook_size for n in numbers])))
        return torch.cat(values, 1)

    def _place_values(self) -> list[int]:
        sizes = [layer.codebook_size for layer in self.layers]
        return [math.prod(sizes[:place]) for place in range(len(sizes))]


def fsq_levels(variances: list[float], bits: int) -> list[int]:
    """Add one level at a time where it removes the most error for its bits, as long as all fit."""

    def error(count: int) -> float:  # Within 4% of the error of Lloyd and Max's quantizers for a Gaussian.
        return 2.72 / (count + 0.7) ** 2 if count > 1 else 1.0

    levels = [1] * len(variances)
    while fitting := [i for i, n in enumerate(levels) if math.prod(levels) // n * (n + 1) <= 1 << bits]:
        worth = {
            i: variances[i] * (error(levels[i]) - error(levels[i] + 1)) / math.log(1 + 1 / levels[i]) for i in fitting
        }
        levels[max(worth, key=worth.__getitem__)] += 1
    return [count for count in levels if count > 1]


class LearnedBottleneck(nn.Module):
    """CompressAI's ``EntropyBottleneck`` between two maps, all trained on ``distortion(decoded, input)`` and rate.

    The maps should start on features of unit step. A price holds the layer's own estimate at ``bits``; its
    coder adds about 50 bits to that.
    """

    def __init__(self, encoder: nn.Module, decoder: nn.Module, x: Tensor) -> None:
        super().__init__()
        _, channels, *self.shape = encoder(x[:1]).shape
        self.encoder = encoder
        self.bottleneck = EntropyBottleneck(channels)
        self.decoder = decoder

    def fit(
        self, x: Tensor, bits: float, distortion: Callable[[Tensor, Tensor], Tensor], steps: int, batch: int, lr: float
    ) -> "LearnedBottleneck":
        density = {"params": self.bottleneck.parameters(), "lr": 3e-2}
        latent = self.encoder(x).detach()
        descend([density], (self._bits(part)[1].mean() for part in batches(latent, 300, batch)), 300)

        def loss(part: Tensor) -> Tensor:
            values, rate = self._bits(self.encoder(part))
            return budget(distortion(self.decoder(values), part), rate)

        budget = BitBudget(bits)
        maps = [{"params": [weight], "lr": lr * float(weight.detach().abs().max())} for weight in self._weights()]
        descend(
            [{"params": self.bottleneck.parameters(), "lr": 1e-2}, *maps], map(loss, batches(x, steps, batch)), steps
        )
        self.bottleneck.update(force=True, update_quantiles=True)
        return self.eval()

    def _weights(self) -> list[Tensor]:
        return [*self.encoder.parameters(), *self.decoder.parameters()]

    def _bits(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Values and bits as rounding gives them. Noise lends the gradient; at low rates it overstates the bits."""
        values, likelihoods = self.bottleneck(latent, training=False)
        rounded, noisy = (-each.log2().flatten(1).sum(1) for each in (likelihoods, self.bottleneck(latent)[1]))
        return straight_through(values.detach(), latent), straight_through(rounded.detach(), noisy)

    @torch.no_grad()
    def compress(self, x: Tensor) -> list[bytes]:
        return self.bottleneck.compress(self.encoder(x))

    @torch.no_grad()
    def decompress(self, packets: list[bytes]) -> Tensor:
        return self.decoder(self.bottleneck.decompress(packets, self.shape))


def unit_step(z: Tensor, bits: float) -> tuple[int, float]:
    """How many of the leading features deserve bits, and the step that spends about ``bits`` on them."""
    rates = gaussian_rates(z, bits)
    return len(rates), float(z.std(0).max() * 2 ** -rates[0] * math.sqrt(2 * math.pi * math.e))


def linear_bottleneck(z: Tensor, bits: float, steps: int = 1500) -> LearnedBottleneck:
    count, step = unit_step(z, bits)
    encoder = nn.Linear(z.shape[1], count, bias=False)
    decoder = nn.Linear(count, z.shape[1], bias=False)
    for layer, gain in ((encoder, 1 / step), (decoder, step)):
        layer.load_state_dict({"weight": gain * torch.eye(*layer.weight.shape)})
    return LearnedBottleneck(encoder, decoder, z).fit(z, bits, nn.functional.mse_loss, steps, 256, 2e-3)
