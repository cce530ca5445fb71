"""``fit_codec`` from few samples: ``python -m benchmarks.little_data [--fashion_mnist FOLDER]``.

Each cell is the mean over the seeds, with the worst seed in brackets. Errors and rates are measured on held-out data.
"""

import argparse
import gzip
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_gibq as gibq
from benchmarks.timing import print_table

SAMPLES_PER_FEATURE = (0.25, 0.5, 1, 2, 4, 8)
BITS = 32
TEST_SAMPLES = 5000


def gaussian() -> tuple[Tensor, Tensor]:
    """Eight noisy copies of some among 200 independent features."""
    x = torch.randn(20_000, 200, generator=torch.Generator().manual_seed(0))
    return x, x[:, :8] + torch.randn(len(x), 8, generator=torch.Generator().manual_seed(1))


def fashion_mnist(folder: Path) -> tuple[Tensor, Tensor]:
    def read(name: str, header: int) -> Tensor:
        return torch.tensor(np.frombuffer(gzip.decompress((folder / name).read_bytes())[header:], np.uint8))

    return read("train-images-idx3-ubyte.gz", 16).view(-1, 784) / 255, read("train-labels-idx1-ubyte.gz", 8).long()


def trial(x: Tensor, y: Tensor, samples: int, quantizer: str, seed: int) -> tuple[float, float, float]:
    """Return the error over that of predicting the sample's mean, the rate over the budget, and the accuracy."""
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    train = order[:samples]
    test = order[-TEST_SAMPLES:]
    codec = gibq.fit_codec(x[train], y[train], BITS, quantizer=quantizer)
    packets = codec.compress(x[test])
    estimate = codec.decompress(packets)
    target = y if y.is_floating_point() else torch.eye(10)[y]
    error = (estimate - target[test]).square().mean() / (target[train].mean(0) - target[test]).square().mean()
    accuracy = (estimate.argmax(1) == target[test].argmax(1)).float().mean()
    return float(error), 8 * sum(map(len, packets)) / len(packets) / BITS, float(accuracy)


def row(x: Tensor, y: Tensor, samples: int, quantizer: str, seeds: int) -> tuple[str, ...]:
    errors, rates, accuracies = zip(*(trial(x, y, samples, quantizer, seed) for seed in range(seeds)), strict=True)

    def cell(values: tuple[float, ...], badness: Callable[[float], float]) -> str:
        return f"{np.mean(values):.3f} ({max(values, key=badness):.3f})"

    accuracy = "" if y.is_floating_point() else f"{np.mean(accuracies):.1%}"
    return str(samples), cell(errors, float), cell(rates, lambda rate: abs(rate - 1)), accuracy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion_mnist", type=Path)
    parser.add_argument("--quantizer", default="ecdq")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gibq.FitWarning)
    problems = {"Gaussian": gaussian()}
    if arguments.fashion_mnist:
        problems["Fashion-MNIST"] = fashion_mnist(arguments.fashion_mnist)
    for name, (x, y) in problems.items():
        counts = [int(share * x.shape[1]) for share in SAMPLES_PER_FEATURE]
        rows = (row(x, y, samples, arguments.quantizer, arguments.seeds) for samples in counts)
        print_table(f"{name}, {BITS} bits", ("Samples", "Error over the mean's", "Rate over budget", "Accuracy"), rows)


if __name__ == "__main__":
    main()
