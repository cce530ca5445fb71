"""What a cap costs in bits and in time: ``python -m benchmarks.caps``."""

import argparse
from collections.abc import Iterator

import torch

import torch_gibq as gibq
from benchmarks.timing import median_seconds, print_table
from torch_gibq.recipes.data import RegressionTask, gaussian_model, load_covariances, sample_gaussian
from torch_gibq.recipes.metrics import nmse
from torch_gibq.theory.information import task_rate_bound

CAPS = (48, 96, 200)
LAYERS = {"trellis": gibq.TrellisQuantizer, "d4": gibq.LatticeQuantizerD4, "ecdq": gibq.RateAllocatedECDQ}
SHAPES = ((4096, 64), (8, 64, 32, 32))
BITS_PER_VALUE = 2


def cost_rows(task: RegressionTask, moments: gibq.Moments) -> Iterator[list[str]]:
    def cost(codec: gibq.TaskCodec, bits: int) -> str:
        packets = codec.compress(task.test.x, max_bytes=bits // 8)
        assert max(map(len, packets)) <= bits // 8
        return f"{bits / task_rate_bound(moments, nmse(codec.decompress(packets), task.test.y)):.3f}"

    for name in LAYERS:
        codecs = [gibq.fit_codec(task.train.x, task.train.y, bits, quantizer=name, cap=True) for bits in CAPS]
        yield [f"{name}, fitted for each cap", *map(cost, codecs, CAPS)]
        yield [f"{name}, fitted at {CAPS[-1]} bits", *(cost(codecs[-1], bits) for bits in CAPS)]


def time_ratio(name: str, shape: tuple[int, ...]) -> str:
    train, z = torch.randn(2, *shape) * torch.linspace(0.5, 2, shape[1]).view(-1, *[1] * (len(shape) - 2))
    options = {} if name == "trellis" else {"dither": False}
    free, capped = (
        LAYERS[name](shape[1], BITS_PER_VALUE * z[0].numel(), cap=cap, dim=1, **options).fit(train)
        for cap in (False, True)
    )
    seconds = median_seconds({"free": lambda: free.compress(z), "capped": lambda: capped.compress(z)}, rounds=15)
    return f"{seconds['capped'] / seconds['free']:.1f}x"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gaussian", help="an npz of covariances; by default the paper's 100 x 70 model")
    parser.add_argument("--only", choices=["cost", "time"])
    arguments = parser.parse_args()
    torch.manual_seed(0)
    if arguments.only != "time":
        known = load_covariances(arguments.gaussian) if arguments.gaussian else gaussian_model()
        moments = gibq.Moments.from_covariances(known.cov_x, known.cov_y, known.cov_xy)
        rows = cost_rows(sample_gaussian(known, num_test=40_000), moments)
        print_table("The whole cap over the bits that the bound needs", ["Codec", *(f"{n} bits" for n in CAPS)], rows)
    if arguments.only != "cost":
        rows = ([name, *(time_ratio(name, shape) for shape in SHAPES)] for name in LAYERS)
        print_table("The time of a capped compress over an uncapped one", ["Quantizer", *map(str, SHAPES)], rows)


if __name__ == "__main__":
    main()
