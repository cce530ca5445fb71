"""``gibq regress``: bits against task error on the user's own arrays."""

from pathlib import Path
from typing import Any

from torch_gibq.recipes.data.arrays import load_arrays
from torch_gibq.recipes.tables import format_table

from .network import NetworkSettings, QuantizerName
from .plots import plot_rate_curves
from .sweep import Sweep, as_budgets

_LINEAR_BUDGETS = (16, 32, 64)
_TRAINED_BUDGETS = (32,)


def run(
    *,
    data: str,
    test_share: float = 0.2,
    bits: float | list[float] | None = None,
    quantizer: QuantizerName | None = None,
    train: bool = False,
    network: NetworkSettings = NetworkSettings(),  # noqa: B008 (it is frozen)
    trainer: dict[str, Any] | None = None,
    resume: bool = False,
    seed: int = 0,
    out: str = "runs/regress",
) -> None:
    """Measure real bits against the error of targets that are estimated from packets about your own inputs.

    Args:
        data: An npz of x and y, one row to a sample. It may also hold x_test and y_test.
        test_share: The share of the rows, from the end, that is held out if there is no x_test.
        bits: One or more budgets; by default 16 32 64, or 32 with --train.
        quantizer: By default ecdq, or vmivq with --train.
        train: Train a network with Lightning, instead of fitting the linear codec.
        trainer: Any argument of Lightning's Trainer, such as --trainer.max_epochs 5.
        resume: Continue from the checkpoints in the output folder.
        seed: The seed of training.
        out: The output folder.
    """
    sweep = Sweep(
        budgets=as_budgets(bits, _TRAINED_BUDGETS if train else _LINEAR_BUDGETS),
        quantizer=quantizer or ("vmivq" if train else "ecdq"),
        train=train,
        network=network,
        trainer=trainer or {},
        resume=resume,
        seed=seed,
        out=Path(out).expanduser(),
    )
    task = load_arrays(data, test_share)
    rows = [point.row() for point in sweep.measure(task)]
    if sweep.reports:
        print(format_table(rows, {}))
        sweep.save(task, rows)
        plot_rate_curves(sweep.out / "rate.png", rows, "nmse", "Task NMSE", task.description)
        print(f"Wrote results.json and rate.png to {sweep.out}")
