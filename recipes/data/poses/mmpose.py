"""Human3.6M as MMPose prepares it: one npz per split, with a row per image."""

import re
from itertools import groupby
from pathlib import Path

import numpy as np

from torch_gibq.recipes.data.files import read_npz
from torch_gibq.recipes.data.task import DataError, RegressionTask

from .human36m import View, human36m_task, parse_take, select_views
from .lifting import as_joints

SPLIT_FILES = ("h36m_train.npz", "h36m_test.npz")


def read_mmpose(path: Path, views: int) -> RegressionTask:
    """The task of ``path`` together with the other split's file beside it."""
    files = [path.with_name(name) for name in SPLIT_FILES] if path.name in SPLIT_FILES else [path]
    if absent := [file.name for file in files if not file.is_file()]:
        raise DataError(f"{path} holds one split; {absent[0]} is needed beside it.")
    pieces: dict[View, list[tuple[np.ndarray, np.ndarray]]] = {}
    for file in files:
        names, pixels, points = _read_rows(file)
        start = 0
        for video, frames in groupby(str(name).rpartition("_")[0] for name in names):
            rows = slice(start, start := start + sum(1 for _ in frames))
            pieces.setdefault(_parse_view(video, file), []).append((pixels[rows], points[rows]))

    def read(view: View) -> tuple[np.ndarray, np.ndarray]:
        pixels, points = (np.concatenate(part, dtype=np.float64) for part in zip(*pieces[view], strict=True))
        return pixels, 1000 * points

    return human36m_task(select_views(pieces, views, path.parent), read, "MMPose's npz files", unit="metres")


def _read_rows(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    names, pixels, points = read_npz(path, ["imgname", "part", "S"], reports_unused=False).values()
    # The last channel of both is visibility.
    pixels = as_joints(pixels[..., :2] if pixels.ndim == 3 else pixels, 2, f"part in {path}")
    points = as_joints(points[..., :3] if points.ndim == 3 else points, 3, f"S in {path}")
    if not names.shape == (len(pixels),) == (len(points),):
        raise DataError(
            f"{path} holds {names.size} rows of imgname, {len(pixels)} of part and {len(points)} of S; "
            "one of each is needed per pose. A video may have failed to decode when the file was made."
        )
    return names.astype(str, copy=False), pixels, points


def _parse_view(video: str, path: Path) -> View:
    match = re.search(r"(S\d+)_([^/\\.]+)\.(\d{8})$", video)
    if match is None:
        raise DataError(
            f"imgname in {path} has a name that begins {video!r}; "
            "Human3.6M's are needed, such as 'S1_Directions_1.54138969_000001.jpg'."
        )
    return View(parse_take(match[1], match[2], path), match[3])
