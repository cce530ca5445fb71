"""World-frame motion capture, seen through virtual cameras placed like those of Human3.6M."""

from pathlib import Path

import numpy as np

from torch_gibq.recipes.data.files import finite_numbers, read_npz
from torch_gibq.recipes.data.task import DataError, RegressionTask

from .cameras import Camera
from .lifting import SKELETON_NEEDED, PosePairs, as_joints, check_skeleton, describe_views, lifting_task
from .skeleton import PARENTS

_AZIMUTHS = (0.6, 2.2, 3.8, 5.4)
_CAMERA_DISTANCE_MM = 5000.0
_CAMERA_HEIGHT_MM = 1550.0
_AIM_MM = (0.0, 0.0, 1000.0)
_FOCAL_LENGTH_PX = 1145.0
_IMAGE_SIZE_PX = 1000.0
_ROOT_SCALE = (0.3, 0.3, 1.0)  # Keeps a subject who walks far inside the ring of cameras.
_DEFAULT_TEST_SUBJECTS = (14,)


def film(
    world: np.ndarray, views: int, actions: np.ndarray | None = None, clips: np.ndarray | None = None
) -> list[PosePairs]:
    """What each of the first ``views`` virtual cameras sees of poses ``[N, 17, 3]`` in mm, z up."""
    cameras = [_virtual_camera(azimuth) for azimuth in _AZIMUTHS[:views]]
    return [PosePairs(camera.project(world), camera.to_camera_frame(world), actions, clips) for camera in cameras]


def read_mocap(path: Path, views: int) -> RegressionTask:
    """The task of an npz with ``positions``, ``root`` and ``subject``, and for sequences ``clip``."""
    arrays = read_npz(path, ["positions", "root", "subject"], optional=["parents", "test_subjects", "clip"])
    world = _world_poses(arrays, path)
    subjects = arrays["subject"]
    test_subjects = np.ravel(arrays.get("test_subjects", _DEFAULT_TEST_SUBJECTS)).tolist()
    found = np.unique(subjects).tolist()
    if not set() < set(test_subjects) < set(found):
        raise DataError(
            f"{path} holds the subjects {found}; the test subjects {test_subjects} and one or more to train "
            "on are needed. An array test_subjects in the file chooses others."
        )
    held_out = np.isin(subjects, test_subjects)
    source = (
        f"Motion capture {path.name} through virtual cameras, {describe_views(views)}, "
        f"subject {', '.join(map(str, test_subjects))} held out"
    )
    clips = arrays.get("clip", np.zeros(0))

    def filmed(frames: np.ndarray) -> list[PosePairs]:
        return film(world[frames], views, clips=clips[frames] if clips.shape == frames.shape else None)

    return lifting_task(filmed(~held_out), filmed(held_out), source)


def _world_poses(arrays: dict[str, np.ndarray], path: Path) -> np.ndarray:
    positions = 1000 * as_joints(arrays["positions"], 3, f"positions in {path}").astype(np.float64)
    root = 1000 * finite_numbers(arrays["root"], f"root in {path}").astype(np.float64)
    frames = len(positions)
    if root.shape != (frames, 3) or arrays["subject"].shape != (frames,):
        raise DataError(
            f"{path} holds root {root.shape} and subject {arrays['subject'].shape}; "
            f"its {frames} poses need ({frames}, 3) and ({frames},)."
        )
    if not np.array_equal(arrays.get("parents", PARENTS), PARENTS):
        raise DataError(f"{path} has the joint parents {arrays['parents'].tolist()}; {SKELETON_NEEDED}.")
    check_skeleton(positions, f"positions in {path}", unit="metres")
    if (offset := np.abs(positions[:, 0]).max()) > 1:
        raise DataError(
            f"positions in {path} has the hip up to {offset:.0f} mm from zero; "
            "poses relative to the hip are needed, with the hip's place in root."
        )
    world = positions + (root * _ROOT_SCALE)[:, None]
    if (reach := np.linalg.norm(world[..., :2], axis=-1).max()) > 0.9 * _CAMERA_DISTANCE_MM:
        raise DataError(
            f"{path} moves {reach / 1000:.3g} m from the origin after scaling, up to or past the cameras at "
            f"{_CAMERA_DISTANCE_MM / 1000:g} m. Give root in metres, and centre it on the origin."
        )
    return world


def _virtual_camera(azimuth: float) -> Camera:
    position = np.array(
        [_CAMERA_DISTANCE_MM * np.cos(azimuth), _CAMERA_DISTANCE_MM * np.sin(azimuth), _CAMERA_HEIGHT_MM]
    )
    forward = _AIM_MM - position
    right = np.cross(forward, (0, 0, 1))
    axes = np.stack([right, np.cross(forward, right), forward])
    rotation = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return Camera(rotation, position, np.full(2, _FOCAL_LENGTH_PX), np.full(2, _IMAGE_SIZE_PX / 2))
