"""One entry point for every pose source."""

from os import PathLike
from pathlib import Path

from .files import npz_keys
from .generated import generated_task
from .mocap import read_mocap
from .plain import read_plain
from .task import RegressionTask


def load_poses(
    path: str | PathLike[str] | None = None,
    *,
    views: int | None = None,
    metadata: str | PathLike[str] | None = None,
    seed: int = 0,
) -> RegressionTask:
    """The task of lifting 2D joints to 3D: ``x`` is ``[N, 34]``, standardised; ``y`` is ``[N, 51]``, in mm."""
    if path is None:
        return generated_task(views or 4, seed)
    path = Path(path).expanduser()
    return read_mocap(path, views or 4) if "positions" in npz_keys(path) else read_plain(path)
