"""``gibq pose``: a camera sends a few bytes about 2D joints, and the receiver estimates the 3D pose."""

from pathlib import Path
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from torch_gibq.recipes.data import RegressionTask, load_poses
from torch_gibq.recipes.metrics import errors_by_action, format_action_table, pose_errors
from torch_gibq.recipes.outputs import RESULTS, prepare_folder
from torch_gibq.recipes.plots import plot_rate_curves
from torch_gibq.recipes.tables import format_table

from .network import NetworkSettings, QuantizerName
from .sequences import compare_over_time, savings
from .skeletons import plot_skeletons
from .sweep import Point, Sweep, as_budgets


class _Defaults(NamedTuple):
    budgets: tuple[int, ...]
    quantizer: str


_LINEAR = _Defaults((24, 48, 96), "auto")
_TRAINED = _Defaults((48,), "vmivq")
_OVER_TIME = _Defaults((12, 18, 26, 40, 64), "trellis")
_COLUMNS = {"mpjpe": ("MPJPE mm", ".1f"), "p_mpjpe": ("P-MPJPE mm", ".1f")}


def run(
    *,
    data: str | None = None,
    views: int | None = None,
    metadata: str | None = None,
    bits: float | list[float] | None = None,
    quantizer: QuantizerName | None = None,
    sequences: bool = False,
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
        bits: One or more budgets; by default 24 48 96, or 48 with --train, or 12 to 64 with --sequences.
        quantizer: By default auto, which picks one on held-out data; vmivq with --train; trellis with --sequences.
        sequences: Predict each frame from those before it, and compare that with coding each frame alone.
        train: Train a network with Lightning, instead of fitting the linear codec.
        trainer: Any argument of Lightning's Trainer, such as --trainer.max_epochs 5.
        resume: Continue from the checkpoints in the output folder.
        seed: The seed of training. The data stay the same.
        out: The output folder.
    """
    if sequences and train:
        raise ValueError("--sequences fits linear codecs, and cannot go with --train.")
    usual = _TRAINED if train else _LINEAR
    if sequences:
        usual = _OVER_TIME
    sweep = Sweep(
        budgets=as_budgets(bits, usual.budgets),
        quantizer=quantizer or usual.quantizer,
        train=train,
        network=network,
        trainer=trainer or {},
        resume=resume,
        seed=seed,
        out=Path(out).expanduser(),
        plots=("rate.png", "skeletons.png"),
    )
    task = load_poses(data, views=views, metadata=metadata)
    if sequences:
        _over_time(task, sweep)
        return
    if data is None and sweep.reports:
        print("No --data was given, so these are generated skeletons, not real poses.")
    points = sweep.measure(task)
    test = task.test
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


def _over_time(task: RegressionTask, sweep: Sweep) -> None:
    prepare_folder(sweep.out, [RESULTS, "rate.png"])
    print(task.description, flush=True)
    rows = []
    for bits in tqdm(sweep.budgets, "Fitting and coding", unit="budget", leave=False):
        for label, result in compare_over_time(task, bits, sweep.quantizer):
            rows.append(Point(label, bits, result).row() | pose_errors(result.prediction, task.test.y)._asdict())
    rows.sort(key=lambda row: row["model"])
    print(format_table(rows, _COLUMNS))
    for error, share in savings(rows, "mpjpe"):
        print(f"At {error:.1f} mm, prediction saves {share:.1%} of the bits, by interpolation.")
    sweep.save(task, rows)
    plot_rate_curves(sweep.out / "rate.png", rows, "mpjpe", "MPJPE (mm)", task.description)
    print(f"Wrote results.json and rate.png to {sweep.out}")
