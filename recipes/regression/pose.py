"""``gibq pose``: a camera sends a few bytes about 2D joints, and the receiver estimates the 3D pose."""

from pathlib import Path
from typing import Any

from torch_gibq.recipes.data import load_poses
from torch_gibq.recipes.metrics import errors_by_action, format_action_table, pose_errors
from torch_gibq.recipes.tables import format_table

from .network import NetworkSettings, QuantizerName
from .plots import plot_rate_curves, plot_skeletons
from .sweep import Sweep, as_budgets

_LINEAR_BUDGETS = (24, 48, 96)
_TRAINED_BUDGETS = (48,)
_COLUMNS = {"mpjpe": ("MPJPE mm", ".1f"), "p_mpjpe": ("P-MPJPE mm", ".1f")}


def run(
    *,
    data: str | None = None,
    views: int | None = None,
    metadata: str | None = None,
    bits: float | list[float] | None = None,
    quantizer: QuantizerName | None = None,
    train: bool = False,
    network: NetworkSettings = NetworkSettings(),  # noqa: B008 (it is frozen)
    trainer: dict[str, Any] | None = None,
    resume: bool = False,
    seed: int = 0,
    out: str = "runs/pose",
) -> None:
    """Measure real bits against the error of 3D poses that are estimated from packets about 2D joints.

    Args:
        data: A Human3.6M folder, or an npz of poses. Without it, skeletons are generated.
        views: How many of the four cameras to use; by default one of Human3.6M, otherwise four.
        metadata: Human3.6M's metadata.xml, if it does not lie with the data.
        bits: One or more budgets; by default 24 48 96, or 48 with --train.
        quantizer: By default ecdq, or vmivq with --train.
        train: Train a network with Lightning, instead of fitting the linear codec.
        trainer: Any argument of Lightning's Trainer, such as --trainer.max_epochs 5.
        resume: Continue from the checkpoints in the output folder.
        seed: The seed of training. The data stay the same.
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
        plots=("rate.png", "skeletons.png"),
    )
    task = load_poses(data, views=views, metadata=metadata)
    if data is None and sweep.reports:
        print("No --data was given, so these are generated skeletons, not real poses.")
    points, test = sweep.measure(task), task.test
    if not sweep.reports:
        return

    rows = [point.row() | pose_errors(point.result.prediction, test.y)._asdict() for point in points]
    print(format_table(rows, _COLUMNS))
    shown = min(points[:-1], key=lambda point: point.result.nmse)
    title = f"{shown.label} at {shown.result.bits:.1f} bits"
    if test.actions is not None:
        for point, row in zip(points, rows, strict=True):
            errors = errors_by_action(point.result.prediction, test.y, test.actions, task.action_names)
            row["actions"] = {action: figures._asdict() for action, figures in errors.items()}
            if point is shown:
                print(f"\nBy action, {title}:\n{format_action_table(errors)}")

    sweep.save(task, rows)
    plot_rate_curves(sweep.out / "rate.png", rows, "mpjpe", "MPJPE (mm)", task.description)
    plot_skeletons(sweep.out / "skeletons.png", shown.result.prediction, test.y, f"Test poses: {title}")
    print(f"Wrote results.json, rate.png and skeletons.png to {sweep.out}")
