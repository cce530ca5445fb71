"""The manual's first example on poses, beside other options: ``python -m benchmarks.first_example --poses FILE``.

The steps are those of ``docs/training.md``. Only the layers' arguments vary, and the best is taken on the test set.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

import torch_gibq as gibq
from benchmarks.timing import print_table
from torch_gibq.recipes.data import RegressionTask, load_poses
from torch_gibq.recipes.metrics import mpjpe

BUDGETS = (24, 48)
STEPS = 1000
BATCH = 256
CALIBRATION_BATCHES = 64


def ecdq(features: int, bits: int, kind: Any = gibq.RateAllocatedECDQ, **options: Any) -> gibq.Quantizer:
    return kind(features, bits, **{"rule": "mse", **options})


def d4(features: int, bits: int, **options: Any) -> gibq.Quantizer:
    return ecdq(features, bits, gibq.LatticeQuantizerD4, **options)


def block_vq(features: int, bits: int, kind: Any = gibq.BlockVQ, width: int = 12, **options: Any) -> gibq.Quantizer:
    return kind(features, bits // width, width, **options)


def vmivq(features: int, bits: int, **options: Any) -> gibq.Quantizer:
    return block_vq(features, bits, gibq.VMIVQ, **options)


LAYERS: dict[str, tuple[Callable[..., gibq.Quantizer], list[dict[str, Any]]]] = {
    "GIBProjection": (ecdq, [{"objective": "mi"}, {"features": 12}, {"features": 24}]),
    "RateAllocatedECDQ": (ecdq, [{"dither": False}, {"rule": "mi"}, {"dither": False, "features": 24}]),
    "LatticeQuantizerD4": (d4, [{"dither": False}, {"rule": "mi"}, {"dither": False, "features": 24}]),
    "BlockVQ": (block_vq, [{"shared_codebook": False}, {"width": 8}, {"features": 12}]),
    "VMIVQ": (vmivq, [{"commitment": 1.0}, {"width": 8, "features": 18}, {"features": 12}]),
}
"""The maker of the example's quantizer, and the changes to try."""


def error(
    task: RegressionTask, make: Any, bits: int, features: int = 16, objective: str = "mse", **options: Any
) -> tuple[float, float]:
    """Return the MPJPE in mm on the test subject, and the mean bits of its packets."""
    torch.manual_seed(0)
    mean = task.train.y.mean(0)
    scale = (task.train.y - mean).square().mean().sqrt()
    picks = torch.randint(len(task.train), (STEPS, BATCH))
    batches = [(task.train.x[pick], (task.train.y[pick] - mean) / scale) for pick in picks]

    projection = gibq.GIBProjection(task.train.x.shape[1], features, objective=objective)
    quantizer = make(features, bits, **options)
    decoder = nn.Sequential(nn.Linear(features, 128), nn.ReLU(), nn.Linear(128, len(mean)))
    model = gibq.calibrate(nn.Sequential(projection, quantizer, decoder), batches[:CALIBRATION_BATCHES])
    budget = gibq.losses.BitBudget(bits)
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for inputs, targets in batches:
        with gibq.record(model) as rec:
            loss = nn.functional.mse_loss(model(inputs), targets)
        optimizer.zero_grad()
        (budget(loss, rec.bits) + rec.loss).backward()
        optimizer.step()
        schedule.step()
    gibq.calibrate(model.eval(), batches[:CALIBRATION_BATCHES], rebudget=True)

    with torch.no_grad():
        packets = quantizer.compress(projection(task.test.x))
        decoded = decoder(quantizer.decompress(packets)) * scale + mean
    return mpjpe(decoded, task.test.y), 8 * sum(map(len, packets)) / len(packets)


def rows(task: RegressionTask) -> Iterator[list[str]]:
    for name, (make, changes) in LAYERS.items():
        for bits in BUDGETS:
            plain, spent = error(task, make, bits)
            others = [error(task, make, bits, **change)[0] for change in changes]
            best = min(plain, *others)
            change = "" if best == plain else str(changes[others.index(best)])
            yield [name, str(bits), f"{spent:.1f}", f"{plain:.1f}", f"{best:.1f}", change, f"{plain / best - 1:.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", help="as for gibq pose --data; by default generated skeletons")
    task = load_poses(parser.parse_args().poses)
    torch.set_flush_denormal(True)  # Tiny gradients would slow it several times.
    warnings.simplefilter("ignore", gibq.FitWarning)
    header = ("Layer", "Budget", "Real bits", "As in the example", "Best", "With", "Gap")
    print_table(f"MPJPE in mm. {task.description}", header, rows(task))


if __name__ == "__main__":
    main()
