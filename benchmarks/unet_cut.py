"""One budget for all skips of a U-Net, against equal bits a value: ``python -m benchmarks.unet_cut FOLDER``.

The U-Net removes noise from crops of the folder's JPEG files. Even files train and calibrate, and odd ones test.
"""

import argparse
import copy
from itertools import accumulate
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, mse_loss

import torch_gibq as gibq
from benchmarks import peers
from benchmarks.timing import print_table
from torch_gibq.coding.layout import Positions
from torch_gibq.recipes.codecs.pictures import read_image
from torch_gibq.surgery.inserting.attachment import require_bottleneck

SIDE = 32
NOISE = 0.1
STEPS = 1500
BITS_PER_VALUE = (1 / 32, 1 / 16, 1 / 8)


class UNet(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()

        def block(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
            first = nn.Conv2d(inputs, outputs, 3, stride, 1)
            second = nn.Conv2d(outputs, outputs, 3, 1, 1)
            return nn.Sequential(first, nn.ReLU(), second, nn.ReLU())

        self.e1 = block(3, width)
        self.e2 = block(width, 2 * width, 2)
        self.mid = block(2 * width, 4 * width, 2)
        self.d2 = block(6 * width, 2 * width)
        self.d1 = block(3 * width, width)
        self.out = nn.Conv2d(width, 3, 1)
        self.taps = nn.ModuleList(nn.Identity() for _ in range(3))

    def encode(self, x: Tensor) -> list[Tensor]:
        return list(accumulate((self.e1, self.e2, self.mid), lambda h, layer: layer(h), initial=x - 0.5))[1:]

    def decode(self, first: Tensor, second: Tensor, third: Tensor) -> Tensor:
        def joined(coarse: Tensor, fine: Tensor) -> Tensor:
            return torch.cat([interpolate(coarse, fine.shape[2:]), fine], 1)

        return self.out(self.d1(joined(self.d2(joined(third, second)), first))) + 0.5

    def forward(self, x: Tensor) -> Tensor:
        """A bottleneck after one of the taps changes only what the decoder gets of that tensor."""
        return self.decode(*(tap(tensor) for tap, tensor in zip(self.taps, self.encode(x), strict=True)))


def crops(paths: list[Path]) -> Tensor:
    images = (interpolate(read_image(path)[None] / 255, 2 * SIDE, mode="area")[0] for path in paths)
    return torch.stack([quarter for image in images for half in image.chunk(2, 1) for quarter in half.chunk(2, 2)])


def noisy(clean: Tensor) -> Tensor:
    return clean + NOISE * torch.randn(clean.shape)


def joint_point(plain: nn.Module, train: Tensor, test: Tensor, bits: float) -> tuple[float, float]:
    model = gibq.insert(copy.deepcopy(plain), "mid", train, bits, "mse", skips=True, progress=False)
    sender, receiver = gibq.split(model)
    return peers.mean_bits(packets := sender(test)) / 8, float(mse_loss(receiver(packets), plain(test)))


def equal_point(plain: UNet, train: Tensor, test: Tensor, bits_per_value: float) -> tuple[float, float]:
    """Each tensor gets a bottleneck of its own from ``insert``, so only the sharing of the bits differs."""
    decoded = []
    size = 0.0
    for index, tensor in enumerate(plain.encode(test)):
        bits = bits_per_value * tensor[0].numel()
        model = gibq.insert(copy.deepcopy(plain), f"taps.{index}", train, bits, "mse", dim=1, progress=False)
        bottleneck = require_bottleneck(model)
        positions = [Positions(tuple(tensor.shape[2:]))]
        size += peers.mean_bits(packets := bottleneck.compress([tensor], positions, None)) / 8
        decoded += bottleneck.decompress(packets, positions)
    return size, float(mse_loss(plain.decode(*decoded), plain(test)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.JPEG"))
    torch.manual_seed(0)
    plain = UNet()
    clean = crops(paths[::2])
    held_out = crops(paths[1::4])
    losses = (mse_loss(plain(noisy(batch)), batch) for batch in peers.batches(clean, STEPS, 16))
    peers.descend([{"params": plain.parameters(), "lr": 2e-3}], losses, STEPS)
    train = noisy(clean[::4])
    test = noisy(held_out)
    plain.eval().requires_grad_(False)
    print(f"The U-Net lowers the squared error from {NOISE**2:.4f} to {mse_loss(plain(test), held_out):.4f}.")

    values = sum(tensor[0].numel() for tensor in plain.encode(test[:1]))
    shares = (BITS_PER_VALUE[0] / 4, BITS_PER_VALUE[0] / 2, *BITS_PER_VALUE)
    sizes, errors = np.log([joint_point(plain, train, test, share * values) for share in reversed(shares)]).T

    def row(bits_per_value: float) -> tuple[str, ...]:
        size, error = equal_point(plain, train, test, bits_per_value)
        joint = np.exp(np.interp(np.log(error), errors, sizes, np.nan, np.nan))
        return f"{error:.2e}", f"{size:.1f}", f"{joint:.1f}", f"{1 - joint / size:.0%}"

    header = ("Squared error of the output", "Bytes, equal bits a value", "Bytes, one budget (interpolated)", "Saved")
    print_table(f"Three tensors of {values} values in all", header, map(row, BITS_PER_VALUE))


if __name__ == "__main__":
    main()
