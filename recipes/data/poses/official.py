"""Human3.6M as one file per take: the official CDF files, the old HDF5 export and h36m-fetch's output."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from torch_gibq.recipes.data.files import read_cdf, read_h5
from torch_gibq.recipes.data.task import DataError, RegressionTask

from .human36m import CAMERA_IDS, Take, View, human36m_task, parse_take, select_views, standard_joints
from .world import world_task

_Key = TypeVar("_Key", Take, View)


def read_official(folder: Path, files: Sequence[Path], views: int, metadata: Path | None) -> RegressionTask | None:
    """The task of the CDF or ``MyPoses`` files among ``files``, if there are any."""
    pixel_files = _view_files(files, "D2_Positions")
    point_files = _view_files(files, "D3_Positions_mono")
    world_files = _take_files(files, "D3_Positions", ".cdf") or _take_files(files, "3D_positions", ".h5")

    def read_pixels(view: View) -> np.ndarray:
        return _read_poses(_file_of(view, pixel_files, "D2_Positions", folder), 2)

    def read_pair(view: View) -> tuple[np.ndarray, np.ndarray]:
        return read_pixels(view), _read_poses(_file_of(view, point_files, "D3_Positions_mono", folder), 3)

    if pixel_files and point_files:
        selected = select_views([*pixel_files, *point_files], views, folder)
        return human36m_task(selected, read_pair, "official CDF files", unit="millimetres")
    if world_files:
        takes = {*world_files, *(view.take for view in pixel_files)}
        is_cdf = next(iter(world_files.values())).suffix == ".cdf"
        return world_task(
            select_views([View(take, camera) for take in takes for camera in CAMERA_IDS], views, folder),
            "official CDF files" if is_cdf else "MyPoses HDF5 files",
            unit="millimetres",
            read_world=lambda take: _read_poses(_file_of(take, world_files, "world 3D", folder), 3),
            read_pixels=read_pixels if pixel_files and metadata is None else None,
            read_true_pixels=read_pixels if pixel_files else None,
            metadata=metadata,
        )
    if kinds := sorted({path.parent.name for path in files if path.suffix == ".cdf"}):
        raise DataError(
            f"{folder} has CDF files in {', '.join(kinds)} only. Each subject's folder needs D2_Positions "
            "with D3_Positions_mono, or D3_Positions with the official metadata.xml."
        )
    return None


def read_h36m_fetch(folder: Path, files: Sequence[Path], views: int) -> RegressionTask | None:
    """The task of the ``S<n>/<Action>-<n>/annot.h5`` among ``files``, if there are any."""
    take_files: dict[Take, Path] = {}
    for path in files:
        if path.name == "annot.h5":
            _add(take_files, parse_take(_subject_of(path), path.parent.name, path), path)
    if not take_files:
        return None
    cameras = {take: read_h5(path, ["camera"])["camera"].astype(str) for take, path in take_files.items()}

    @lru_cache(maxsize=1)  # The views of a take are adjacent.
    def read_take(take: Take) -> tuple[np.ndarray, np.ndarray]:
        path = take_files[take]
        arrays = read_h5(path, ["pose/2d", "pose/3d"])
        pixels = standard_joints(arrays["pose/2d"], 2, f"pose/2d in {path}")
        points = standard_joints(arrays["pose/3d"], 3, f"pose/3d in {path}")
        if not cameras[take].shape == (len(pixels),) == (len(points),):
            raise DataError(
                f"{path} holds {len(pixels)} rows of pose/2d, {len(points)} of pose/3d and camera "
                f"{cameras[take].shape}; one of each is needed per pose."
            )
        return pixels, points

    def read_pair(view: View) -> tuple[np.ndarray, np.ndarray]:
        pixels, points = read_take(view.take)
        rows = cameras[view.take] == view.camera
        return pixels[rows], points[rows]

    available = [View(take, str(camera)) for take in cameras for camera in np.unique(cameras[take])]
    selected = select_views(available, views, folder)
    return human36m_task(selected, read_pair, "h36m-fetch's annot.h5 files", unit="millimetres")


def _files_of_kind(files: Sequence[Path], kind: str, suffix: str) -> list[Path]:
    return [
        path
        for path in files
        if path.parent.name in (kind, f"Poses_{kind}")
        and path.suffix == suffix
        and not path.name.startswith("_ALL")  # Not one of the 15 actions.
    ]


def _take_files(files: Sequence[Path], kind: str, suffix: str) -> dict[Take, Path]:
    found: dict[Take, Path] = {}
    for path in _files_of_kind(files, kind, suffix):
        _add(found, parse_take(_subject_of(path), path.stem, path), path)
    return found


def _view_files(files: Sequence[Path], kind: str) -> dict[View, Path]:
    found: dict[View, Path] = {}
    for path in _files_of_kind(files, kind, ".cdf"):
        name, _, camera = path.stem.partition(".")
        _add(found, View(parse_take(_subject_of(path), name, path), camera), path)
    return found


def _add(found: dict[_Key, Path], key: _Key, path: Path) -> None:
    if key in found and not found[key].samefile(path):
        raise DataError(f"{found[key]} and {path} both hold {key}; a folder with one copy is needed.")
    found[key] = path


def _subject_of(path: Path) -> str:
    for part in reversed(path.absolute().parts):
        if re.fullmatch(r"S\d+", part):
            return part
    raise DataError(f"{path} is in no subject's folder; folders named S1, S5 and so on are needed.")


def _file_of(key: _Key, files: Mapping[_Key, Path], kind: str, folder: Path) -> Path:
    if key not in files:
        raise DataError(f"{folder} has {len(files)} {kind} files, but none for {key}. Unpack its archive again.")
    return files[key]


def _read_poses(path: Path, coordinates: int) -> np.ndarray:
    if path.suffix == ".h5":
        return standard_joints(read_h5(path, ["3D_positions"])["3D_positions"].T, coordinates, str(path))
    poses = read_cdf(path, "Pose")
    return standard_joints(poses[0] if poses.ndim == 3 and len(poses) == 1 else poses, coordinates, str(path))
