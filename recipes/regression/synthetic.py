"""``gibq synthetic``: the paper's Gaussian model, on which the best possible codec is known."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_gibq import Moments
from torch_gibq.recipes.data import gaussian_model, load_covariances, sample_gaussian
from torch_gibq.recipes.plots import plot_rate_curves
from torch_gibq.recipes.tables import format_table
from torch_gibq.theory.information import task_distortion_bound, task_rate_bound

from .network import NetworkSettings, QuantizerName
from .sweep import Sweep, as_budgets

_LINEAR_BUDGETS = (50, 100, 150, 200, 250)
_TRAINED_BUDGETS = (48,)
_COLUMNS = {"bound_nmse": ("Bound NMSE", ".4f"), "cost": ("Cost", ".2f")}


@dataclass(frozen=True, kw_only=True)
class GaussianSettings:
    """The model y = sqrt(correlation) H x + sqrt(1 - correlation) e.

    Args:
        inputs: Size of x.
        targets: Size of y.
        correlation: From 0 to 1.
    """

    inputs: int = 100
    targets: int = 70
    correlation: float = 0.8


def run(
    *,
    data: str | None = None,
    gaussian: GaussianSettings = GaussianSettings(),
    train_samples: int = 80_000,
    test_samples: int = 20_000,
    bits: float | list[float] | None = None,
    quantizer: QuantizerName | None = None,
    train: bool = False,
    network: NetworkSettings = NetworkSettings(),  # noqa: B008 (it is frozen)
    trainer: dict[str, Any] | None = None,
    resume: bool = False,
    seed: int = 0,
    out: str = "runs/synthetic",
) -> None:
    """Measure real bits against task error on Gaussian data, beside the bound that holds for any codec.

    Args:
        data: An npz of cov_x, cov_y and cov_xy, in place of the paper's model.
        train_samples: How many samples to fit on.
        test_samples: How many to send as packets.
        bits: One or more budgets; by default 50 to 250, or 48 with --train.
        quantizer: By default auto, which picks one on held-out data, or vmivq with --train.
        train: Train a network with Lightning, instead of fitting the linear codec.
        trainer: Any argument of Lightning's Trainer, such as --trainer.max_epochs 5.
        resume: Continue from the checkpoints in the output folder.
        seed: The seed of the samples and of training. The model stays the same.
        out: The output folder.
    """
    sweep = Sweep(
        budgets=as_budgets(bits, _TRAINED_BUDGETS if train else _LINEAR_BUDGETS),
        quantizer=quantizer or ("vmivq" if train else "auto"),
        train=train,
        network=network,
        trainer=trainer or {},
        resume=resume,
        seed=seed,
        out=Path(out).expanduser(),
    )
    if data is None:
        model = gaussian_model(gaussian.inputs, gaussian.targets, correlation=gaussian.correlation)
    elif gaussian == GaussianSettings():
        model = load_covariances(data)
    else:
        raise ValueError("--data and --gaussian.* both describe the model. Give only one.")
    task = sample_gaussian(model, num_train=train_samples, num_test=test_samples, seed=seed)
    rows = [point.row() for point in sweep.measure(task)]
    if not sweep.reports:
        return

    moments = Moments.from_covariances(model.cov_x, model.cov_y, model.cov_xy)
    for row in rows[:-1]:
        needed = task_rate_bound(moments, row["nmse"])
        row["bound_nmse"] = task_distortion_bound(moments, row["bits"])
        row["cost"] = row["bits"] / needed if 0 < needed < np.inf else None
    print(format_table(rows, _COLUMNS))
    print("Cost is the real bits over the bits that the bound needs for the same NMSE.")

    sweep.save(task, rows)
    rates = np.linspace(0.8 * sweep.budgets[0], 1.1 * sweep.budgets[-1]).tolist()
    bound = (rates, [task_distortion_bound(moments, rate) for rate in rates])
    plot_rate_curves(sweep.out / "rate.png", rows, "nmse", "Task NMSE", task.description, bound)
    print(f"Wrote results.json and rate.png to {sweep.out}")
