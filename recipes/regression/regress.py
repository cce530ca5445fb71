"""``gibq regress``: bits against task error on the user's own arrays or table."""

from pathlib import Path
from typing import Any, Literal

from torch_gibq.recipes.data.arrays import load_arrays
from torch_gibq.recipes.plots import plot_rate_curves
from torch_gibq.recipes.tables import format_table

from .network import NetworkSettings, QuantizerName
from .sweep import Sweep, as_budgets

_LINEAR_BUDGETS = (16, 32, 64)
_TRAINED_BUDGETS = (32,)
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def run(
    *,
    data: str,
    target: str | list[str] | None = None,
    ignore: str | list[str] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    classes: bool | None = None,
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
        data: A CSV or TSV file with a header; or an npz of x and y, and perhaps x_test and y_test. A row is a sample.
        target: The names of the columns to predict; by default the one called y, target or label.
        ignore: Columns that are no inputs, such as a sample's number. All other columns of numbers are.
        decimal: The decimal mark, if the numbers do not show it.
        classes: Whether the target holds class labels, true or false; by default its values tell.
        test_share: The share of the rows, in stretches from all over the file, that is held out if there is no x_test.
        bits: One or more budgets; by default 16 32 64, or 32 with --train.
        quantizer: By default auto, which picks one on held-out data, or vmivq with --train.
        train: Train a network with Lightning, instead of fitting the linear codec.
        trainer: Any argument of Lightning's Trainer, such as --trainer.max_epochs 5.
        resume: Continue from the checkpoints in the output folder.
        seed: The seed of training.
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
    task = load_arrays(
        data,
        test_share,
        targets=_as_names(target),
        ignored=_as_names(ignore),
        decimal=None if decimal is None else _DECIMAL_MARKS[decimal],
        classes=classes,
    )
    points = sweep.measure(task)
    if not sweep.reports:
        return

    rows = [point.row() for point in points]
    shown = ("nmse", "Task NMSE")
    if task.class_names:
        shown = ("accuracy", "Accuracy")
        for point, row in zip(points, rows, strict=True):
            row["accuracy"] = float((point.result.prediction.argmax(1) == task.test.y.argmax(1)).double().mean())
    print(format_table(rows, {"accuracy": ("Accuracy", ".1%")}))
    sweep.save(task, rows)
    plot_rate_curves(sweep.out / "rate.png", rows, *shown, task.description)
    print(f"Wrote results.json and rate.png to {sweep.out}")


def _as_names(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []
