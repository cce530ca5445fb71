"""Real bits against task error for linear codecs, ours and the peers': ``python -m benchmarks.rates``."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torch_gibq as gibq
from benchmarks import peers
from benchmarks.timing import print_table
from torch_gibq.recipes.data import RegressionTask, gaussian_model, load_covariances, load_poses, sample_gaussian
from torch_gibq.recipes.metrics import mpjpe, nmse
from torch_gibq.theory.information import task_distortion_bound, task_rate_bound
from torch_gibq.theory.readout import least_squares_readout

GAUSSIAN_BUDGETS = (25, 50, 100, 200)
POSE_BUDGETS = (24, 48, 96)
OURS = {"Trellis": "trellis", "D4": "d4", "ECDQ": "ecdq", "BlockVQ": "block_vq"}
_READOUT_SAMPLES = 1 << 15


class Point(NamedTuple):
    bits: float
    nmse: float
    prediction: Tensor


def widths(z: Tensor, size: int) -> set[int]:
    """A codebook peer tries the features that deserve bits, and two thirds of them, in whole blocks."""
    active = len(peers.gaussian_rates(z, 8 * size))
    return {size * max(1, round(share * active / size)) for share in (2 / 3, 1)}


PEERS: dict[str, Callable[[Tensor, int], list[peers.Codec]]] = {
    "faiss OPQ": lambda z, bits: [peers.OPQ(z, bits // 8, width) for width in widths(z, bits // 8)],
    "vq-pytorch VQ": lambda z, bits: [peers.VQ(z, bits // 8, width) for width in widths(z, bits // 8)],
    "vq-pytorch FSQ": lambda z, bits: [peers.TrainedFSQ(z, bits // 8)],
    "EntropyBottleneck": lambda z, bits: [peers.linear_bottleneck(z, bits)],
}


def measure(task: RegressionTask, name: str, bits: int) -> Point:
    torch.manual_seed(0)
    x = task.train.x
    y = task.train.y
    if name in OURS:
        codec = gibq.fit_codec(x, y, bits, quantizer=OURS[name])
        packets = codec.compress(task.test.x)
        prediction = codec.decompress(packets)
        return Point(peers.mean_bits(packets), nmse(prediction, task.test.y), prediction)
    return min(peer_points(task, name, bits), key=lambda point: point.nmse)


def peer_points(task: RegressionTask, name: str, bits: int) -> Iterator[Point]:
    """A peer gets our task projection before it, and a least-squares readout behind it."""
    x = task.train.x
    y = task.train.y
    projection = gibq.GIBProjection(x.shape[1], min(x.shape[1], y.shape[1]), objective="mse").fit(x, y)
    z = projection.requires_grad_(False)(x)[torch.randperm(len(x))]
    unit = z.std()
    sample = torch.randperm(len(x))[:_READOUT_SAMPLES]
    for codec in PEERS[name](z / unit, bits):
        decoded = codec.decompress(codec.compress(projection(x[sample]) / unit))
        weight, bias = least_squares_readout(decoded, y[sample])
        packets = codec.compress(projection(task.test.x) / unit)
        prediction = codec.decompress(packets).double() @ weight.T + bias
        yield Point(peers.mean_bits(packets), nmse(prediction, task.test.y), prediction)


def compare(
    task: RegressionTask, names: Sequence[str], budgets: Sequence[int], moments: gibq.Moments, axes: Axes
) -> None:
    """Print the table of one task, and draw its curves."""

    def cell(point: Point) -> str:
        if task.covariances is None:
            return f"{point.bits:.1f}, {point.nmse:.4f}, {mpjpe(point.prediction, task.test.y):.1f}"
        return f"{point.bits:.1f}, {point.nmse:.4f}, {point.bits / task_rate_bound(moments, point.nmse):.3f}"

    def row(name: str) -> list[str]:
        points = [measure(task, name, bits) for bits in budgets]
        style = "o-" if name in OURS else "s:"
        axes.plot([p.bits for p in points], [p.nmse for p in points], style, markersize=4, linewidth=1.2, label=name)
        return [name, *map(cell, points)]

    third = "MPJPE in mm" if task.covariances is None else "cost over the bound"
    header = ["Codec", *(f"{bits} bits" for bits in budgets)]
    print_table(f"{task.description}. Real bits, NMSE, {third}", header, map(row, names))
    span = torch.linspace(0.9 * budgets[0], axes.get_xlim()[1], 60).tolist()
    axes.plot(span, [task_distortion_bound(moments, bits) for bits in span], "k--", linewidth=1, label="Shannon bound")
    axes.set(xlabel="Real bits per sample", ylabel="Task NMSE")
    axes.grid(alpha=0.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gaussian", help="an npz of covariances; by default the paper's 100 x 70 model")
    parser.add_argument("--poses", help="as for gibq pose --data; by default generated skeletons")
    parser.add_argument("--codecs", nargs="+", default=[*OURS, *PEERS], choices=[*OURS, *PEERS])
    parser.add_argument("--picture", type=Path, default=Path("runs/rates.png"))
    arguments = parser.parse_args()
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)

    known = load_covariances(arguments.gaussian) if arguments.gaussian else gaussian_model()
    moments = gibq.Moments.from_covariances(known.cov_x, known.cov_y, known.cov_xy)
    compare(sample_gaussian(known, num_test=40_000), arguments.codecs, GAUSSIAN_BUDGETS, moments, left)
    left.set_title("Gaussian model")

    poses = load_poses(arguments.poses)
    moments = gibq.Moments()
    moments.update(poses.test.x, poses.test.y)
    compare(poses, arguments.codecs, POSE_BUDGETS, moments, right)
    right.set_title("Poses, with the bound for Gaussian data")

    left.legend(fontsize="small")
    arguments.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.picture, dpi=110)


if __name__ == "__main__":
    main()
