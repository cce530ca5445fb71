"""The flags of ``gibq paper``, and the files that it writes for each figure."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from torch_gibq._files import write_plot
from torch_gibq._plain_checks import check_count
from torch_gibq.recipes.data import load_poses
from torch_gibq.recipes.outputs import prepare_folder, write_json
from torch_gibq.recipes.regression.network import NetworkSettings

from . import allocation, blocks, noise, pictures
from .problems import PoseProblem
from .store import Row, Store
from .study import Settings, Study


class _Experiment(NamedTuple):
    title: str
    problem: str
    measure: Callable[[Study], list[Row]]
    draw: Callable[[Figure, list[Row]], None]
    inches: tuple[float, float] = (11, 4.8)


_LARGE = f"Gaussian model, {allocation.INPUTS} inputs and {allocation.TARGETS} targets"
_SMALL = f"Gaussian model, {blocks.INPUTS} inputs and {blocks.TARGETS} targets"
_EXPERIMENTS = {
    1: _Experiment("Latent error of ECDQ and D4", _LARGE, noise.lattices, pictures.latent_error),
    2: _Experiment("Task error of ECDQ and D4", _LARGE, noise.lattices, pictures.task_error),
    3: _Experiment("Allocation rules by budget", _LARGE, allocation.rules_by_budget, pictures.rules_by_budget, (11, 7)),
    4: _Experiment(
        "Allocation rules by latent size",
        _LARGE,
        allocation.rules_by_latent_size,
        pictures.rules_by_latent_size,
        (11, 10),
    ),
    5: _Experiment("Bits of each feature", _LARGE, allocation.bits_by_feature, pictures.bits_by_feature, (11, 6)),
    6: _Experiment("GMI-VQ by permutation", _SMALL, blocks.permutations_by_rate, pictures.permutations_by_rate),
    7: _Experiment("Block sizes at 108 nominal bits", _SMALL, blocks.block_sizes, pictures.block_sizes, (8, 4.5)),
    8: _Experiment(
        "GMI-VQ against VMI-VQ", _SMALL, blocks.linear_against_learned, pictures.linear_against_learned, (12, 5.5)
    ),
}
_POSE_FIGURE = 8
_DPI = 100

_STANDARD = {"train_samples": 80_000, "test_samples": 20_000, "points": None, "bits_per_block": [2, 4, 6, 9]}
_QUICK = {"train_samples": 20_000, "test_samples": 5_000, "points": 3, "bits_per_block": [2, 8]}
_STANDARD_STEPS = 3000
_QUICK_STEPS = 400
_LENGTHS = ("max_epochs", "max_steps", "max_time")


def run(
    *,
    figures: int | list[int] | None = None,
    quick: bool = False,
    data: str | None = None,
    views: int | None = None,
    metadata: str | None = None,
    trials: int = 1,
    network_trials: int = 1,
    train_samples: int | None = None,
    test_samples: int | None = None,
    points: int | None = None,
    bits_per_block: int | list[int] | None = None,
    network: NetworkSettings = NetworkSettings(width=128),  # noqa: B008 (it is frozen)
    trainer: dict[str, Any] | None = None,
    seed: int = 0,
    out: str = "runs/paper",
) -> None:
    """Run the paper's experiments, and write a picture and its numbers for each figure.

    Every finished measurement is kept in the output folder, and a later run reuses those whose settings are
    the same.

    Args:
        figures: One or more of 1 to 8; by default all.
        quick: Default to fewer points, samples and training steps.
        data: For figure 8, a Human3.6M folder or an npz of poses. Without it, skeletons are generated.
        views: How many of the four cameras to use; by default one of Human3.6M, otherwise four.
        metadata: Human3.6M's metadata.xml, if it does not lie with the data.
        trials: How many Gaussian models figures 1 to 7 average over.
        network_trials: The same for figure 8.
        train_samples: Of each Gaussian model; by default 80000, or 20000 with --quick.
        test_samples: Of each Gaussian model; by default 20000, or 5000 with --quick.
        points: The most points on a curve of figures 1 to 6; by default all, or 3 with --quick.
        bits_per_block: The rates of figure 8; by default 2 4 6 9, or 2 8 with --quick.
        trainer: Any argument of Lightning's Trainer. Networks train for 3000 steps, or 400 with --quick.
        seed: Of the first trial.
        out: The output folder.
    """
    numbers = list(_EXPERIMENTS) if figures is None else _as_sorted(figures)
    if not numbers:
        raise ValueError("figures needs at least one number.")
    for number in numbers:
        check_count("figures", number, most=len(_EXPERIMENTS))
    given = {
        "train_samples": train_samples,
        "test_samples": test_samples,
        "points": points,
        "bits_per_block": None if bits_per_block is None else _as_sorted(bits_per_block),
    }
    sizes: Row = (_QUICK if quick else _STANDARD) | {name: value for name, value in given.items() if value is not None}
    trainer = _with_defaults(trainer or {}, _QUICK_STEPS if quick else _STANDARD_STEPS)
    settings = Settings(
        trials=trials, network_trials=network_trials, network=network, trainer=trainer, seed=seed, **sizes
    )

    poses = None
    if _POSE_FIGURE in numbers:
        poses = PoseProblem(load_poses(data, views=views, metadata=metadata), seed)
        if data is None:
            print("No --data was given, so figure 8 uses generated skeletons, not real poses.")
    folder = Path(out).expanduser()
    prepare_folder(folder, [f"figure{number}{suffix}" for number in numbers for suffix in (".json", ".png")])
    study = Study(settings, Store(folder / "parts"), poses)
    for number in numbers:
        print(f"Figure {number}: {_EXPERIMENTS[number].title}", flush=True)
        _write_figure(number, study, folder)
    print(
        f"Measured {study.store.measured} points and reused {study.store.reused}. "
        f"Wrote a PNG and a JSON file for each figure to {folder}"
    )


def _write_figure(number: int, study: Study, folder: Path) -> None:
    experiment = _EXPERIMENTS[number]
    settings = study.settings
    rows = experiment.measure(study)

    trials = settings.network_trials if number == _POSE_FIGURE else settings.trials
    data = [f"{experiment.problem}: {trials} trial{'s' * (trials > 1)} of {settings.test_samples:,} test samples"]
    if number == _POSE_FIGURE and study.poses is not None:
        data.append(study.poses.task.description)
        length = ", ".join(f"{key}={settings.trainer[key]}" for key in _LENGTHS if key in settings.trainer)
        data.append(f"Networks of width {settings.network.width}, trained with {length}")
    report = {"title": experiment.title, "data": data, "settings": dataclasses.asdict(settings), "results": rows}
    write_json(folder / f"figure{number}.json", report)

    figure = Figure(figsize=experiment.inches, layout="constrained")
    experiment.draw(figure, rows)
    figure.suptitle("\n".join([f"Figure {number}. {experiment.title}", *data]), fontsize="medium", wrap=True)
    write_plot(folder / f"figure{number}.png", figure, _DPI)


def _as_sorted(values: int | list[int]) -> list[int]:
    return sorted(set(values)) if isinstance(values, list) else [values]


def _with_defaults(trainer: dict[str, Any], steps: int) -> dict[str, Any]:
    length = {} if trainer.keys() & _LENGTHS else {"max_steps": steps}
    return {"devices": 1, "enable_progress_bar": False, "logger": False, **length, **trainer}
