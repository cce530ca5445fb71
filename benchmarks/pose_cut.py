"""A trained pose network, cut after its second layer, against faiss OPQ: ``python -m benchmarks.pose_cut``."""

import argparse
import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torch_gibq as gibq
from benchmarks import peers
from benchmarks.timing import print_table
from torch_gibq.recipes.data import RegressionTask, load_poses
from torch_gibq.recipes.metrics import mpjpe

SIZES = (3, 6, 12)
WIDTH = 256
CUT = 4
TRAINING_STEPS = 6000
TUNING_STEPS = 1000
OPQ_FEATURES_PER_BYTE = (4, 8, 16)
BUDGET_SHARE = {"ecdq": 0.93, "trellis": 0.92, "block_vq": 1.0}
"""The test subject's packets are longer than the training subjects', and must not be longer than OPQ's."""


def trained_network(task: RegressionTask) -> nn.Sequential:
    """Four ReLU layers and a linear one, which gives metres."""
    x = task.train.x
    y = task.train.y / 1000
    hidden = [each for width in (x.shape[1], WIDTH, WIDTH, WIDTH) for each in (nn.Linear(width, WIDTH), nn.ReLU())]
    network = nn.Sequential(*hidden, nn.Linear(WIDTH, y.shape[1]))
    picks = peers.batches(torch.arange(len(x)), TRAINING_STEPS, 512)
    losses = (nn.functional.mse_loss(network(x[pick]), y[pick]) for pick in picks)
    peers.descend([{"params": network.parameters(), "lr": 2e-3}], losses, TRAINING_STEPS)
    return network.eval()


def error(task: RegressionTask, metres: Tensor) -> float:
    return mpjpe(1000 * metres, task.test.y)


@torch.no_grad()
def opq_error(task: RegressionTask, network: nn.Sequential, size: int) -> float:
    """The best of several output widths, on the test set."""
    train = network[:CUT](task.train.x)
    test = network[:CUT](task.test.x)
    codecs = (peers.OPQ(train, size, size * share) for share in OPQ_FEATURES_PER_BYTE)
    return min(error(task, network[CUT:](codec.decompress(codec.compress(test)))) for codec in codecs)


def figures(task: RegressionTask, model: nn.Module) -> str:
    sender, receiver = gibq.split(model)
    packets = sender(task.test.x)
    return f"{error(task, receiver(packets)):.1f} ({peers.mean_bits(packets) / 8:.2f})"


def rows(task: RegressionTask, network: nn.Sequential, quantizer: str) -> Iterator[list[str]]:
    order = torch.randperm(len(task.train))
    data = [(task.train.x[pick], task.train.y[pick] / 1000) for pick in order.split(512)]
    budgets = [8 * size * BUDGET_SHARE[quantizer] for size in SIZES]
    models = [
        gibq.insert(copy.deepcopy(network), str(CUT - 1), data, bits, "mse", quantizer=quantizer, progress=False)
        for bits in budgets
    ]
    yield [quantizer, *(figures(task, model) for model in models)]
    for train, targets in (("bottleneck", "outputs"), ("model", "labels")):
        tuned = copy.deepcopy(models)
        for model in tuned:
            gibq.finetune(model, data, steps=TUNING_STEPS, train=train, targets=targets, model_lr=1e-3, progress=False)
        yield [f"{quantizer}, {train} tuned on {targets}", *(figures(task, model) for model in tuned)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", help="as for gibq pose --data; by default generated skeletons")
    task = load_poses(parser.parse_args().poses)
    torch.manual_seed(0)
    network = trained_network(task)
    print(f"{task.description}. Unquantized: {error(task, network(task.test.x).detach()):.1f} mm.")

    def table() -> Iterator[list[str]]:
        yield ["faiss OPQ", *(f"{opq_error(task, network, size):.1f} ({size})" for size in SIZES)]
        for quantizer in BUDGET_SHARE:
            yield from rows(task, network, quantizer)

    print_table("MPJPE in mm (real bytes)", ["Codec", *(f"{size} bytes" for size in SIZES)], table())


if __name__ == "__main__":
    main()
