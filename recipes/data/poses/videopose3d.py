"""Human3.6M as VideoPose3D prepares it: one npz of world poses and one of 2D joints."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torch_gibq.recipes.data.files import read_npz
from torch_gibq.recipes.data.task import DataError, RegressionTask

from .human36m import CAMERA_IDS, Take, View, parse_take, select_views, standard_joints
from .lifting import SKELETON_NEEDED, as_joints
from .skeleton import LEFT_JOINTS, RIGHT_JOINTS
from .world import world_task

WORLD_FILE = "data_3d_h36m.npz"
_GROUND_TRUTH_FILE = "data_2d_h36m_gt.npz"


def read_videopose3d(views: int, metadata: Path | None, *, world_file: Path, pixel_file: Path | None) -> RegressionTask:
    """The task of a 3D file and a 2D file. Without ``pixel_file``, it is sought beside the other."""
    if not world_file.is_file():
        raise DataError(f"{pixel_file} holds 2D joints only; the 3D poses, {WORLD_FILE}, are needed beside it.")
    world = _read_takes(world_file, "positions_3d")
    available = [View(take, camera) for take in world for camera in CAMERA_IDS]
    selected = select_views(available, views, world_file)

    def read_world(take: Take) -> np.ndarray:
        return 1000 * standard_joints(world[take], 3, f"{take} in {world_file}")

    pixel_file = pixel_file or _find_pixel_file(world_file.parent)
    read_pixels = read_true_pixels = _pixel_reader(pixel_file, world) if pixel_file else None
    ground_truth = world_file.with_name(_GROUND_TRUTH_FILE)
    if metadata is None and ground_truth != pixel_file and ground_truth.is_file():
        read_true_pixels = _pixel_reader(ground_truth, world)
    return world_task(
        selected,
        f"VideoPose3D's {(pixel_file or world_file).name}",
        unit="metres",
        read_world=read_world,
        read_pixels=read_pixels,
        read_true_pixels=read_true_pixels,
        metadata=metadata,
    )


def _find_pixel_file(folder: Path) -> Path | None:
    candidates = sorted(folder.glob("data_2d_h36m*.npz"))
    if folder / _GROUND_TRUTH_FILE in candidates:
        return folder / _GROUND_TRUTH_FILE
    if len(candidates) > 1:
        names = ", ".join(path.name for path in candidates)
        raise DataError(f"{folder} has several 2D files ({names}); give the path of the one to use.")
    return candidates[0] if candidates else None


def _pixel_reader(path: Path, world: dict[Take, Any]) -> Callable[[View], np.ndarray]:
    _check_symmetry(path)
    takes = _read_takes(path, "positions_2d")

    def read(view: View) -> np.ndarray:
        cameras = takes.get(view.take, [])
        count = len(cameras) if isinstance(cameras, list | tuple) or np.ndim(cameras) else 0
        if count != len(CAMERA_IDS):
            raise DataError(f"{path} has {count} views of {view.take}; a list of 4 is needed for each 3D take.")
        joints = np.asarray(cameras[CAMERA_IDS.index(view.camera)])
        if joints.ndim == 3:  # Detections may run past the 3D take, and carry scores after x and y.
            joints = joints[: len(world[view.take]), :, :2]
        return as_joints(joints, 2, f"{view} in {path}").astype(np.float64)

    return read


def _check_symmetry(path: Path) -> None:
    """COCO's skeleton has 17 joints too; the file's list of left and right joints tells it apart."""
    stored = read_npz(path, [], optional=["metadata"], reports_unused=False).get("metadata")
    details = stored.item() if stored is not None and stored.size == 1 else None
    if not isinstance(details, dict) or details.get("keypoints_symmetry") is None:
        return
    sides = [np.sort(side).tolist() for side in details["keypoints_symmetry"]]
    if sorted(sides) != sorted([list(LEFT_JOINTS), list(RIGHT_JOINTS)]):
        raise DataError(
            f"{path} holds another skeleton ({details.get('layout_name', 'unnamed')}, with the left and "
            f"right joints {sides}); {SKELETON_NEEDED}."
        )


def _read_takes(path: Path, key: str) -> dict[Take, Any]:
    stored = read_npz(path, [key], reports_unused=False)[key]
    subjects = stored.item() if stored.size == 1 else None
    if not isinstance(subjects, dict) or not all(isinstance(takes, dict) for takes in subjects.values()):
        raise DataError(
            f"{key} in {path} is an array of {stored.dtype} with shape {stored.shape}; "
            "VideoPose3D's dictionary of subjects, each a dictionary of takes, is needed."
        )
    return {
        parse_take(subject, name, path): poses
        for subject, takes in subjects.items()
        for name, poses in takes.items()
        if not str(name).startswith("_ALL")
    }
