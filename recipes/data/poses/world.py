"""Human3.6M layouts whose 3D poses are in the world frame, and so need cameras."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import groupby
from pathlib import Path

import numpy as np

from torch_gibq.recipes.data.task import DataError, RegressionTask

from .cameras import Camera
from .human36m import Take, View, check_frame_counts, human36m_task, read_metadata
from .lifting import SKELETON_NEEDED, check_skeleton
from .resection import resect

# As a share of the 2D joints' spread, so that it holds in any unit: about half a pixel. Ground truth
# reprojects far better. With a detector's noise, a turn of the camera passes for a shift of its centre.
_MAX_RELATIVE_RESECTION_ERROR = 0.005
# Above a detector's error, below that of another skeleton or of another camera.
_MAX_MEDIAN_OFFSET_PX = 25.0
_RESECTION_FRAMES_PER_TAKE = 50


def world_task(
    selected: list[View],
    layout: str,
    *,
    unit: str,
    read_world: Callable[[Take], np.ndarray],
    read_pixels: Callable[[View], np.ndarray] | None,
    read_true_pixels: Callable[[View], np.ndarray] | None,
    metadata: Path | None,
) -> RegressionTask:
    """Bring world poses into each camera's frame.

    Args:
        selected: The views to read.
        layout: What the files are called in messages.
        unit: The unit of the files; ``read_world`` has converted it to millimetres.
        read_world: A take's poses, ``[T, 17, 3]``.
        read_pixels: A view's input, ``[T, 17, 2]``. Without it, the poses are projected.
        read_true_pixels: A view's exact 2D, from which cameras are recovered if there is no ``metadata``.
        metadata: The official ``metadata.xml``.
    """

    @lru_cache(maxsize=1)  # The views of a take are adjacent.
    def world_of(take: Take) -> np.ndarray:
        world = read_world(take)
        check_skeleton(world, str(take), unit=unit)
        return world

    if metadata is not None:
        cameras = read_metadata(metadata)
        calibration = f"cameras from {metadata.name}"
    elif read_true_pixels is not None:
        cameras, error = _recover_cameras(selected, world_of, read_true_pixels)
        calibration = f"cameras recovered by resection, within {error:.2g} px"
    else:
        raise DataError(
            f"Found Human3.6M in world coordinates ({layout}), but no cameras and no 2D poses. Put the "
            "official metadata.xml (from the data set's code archive) in the same folder, or add the "
            "ground-truth 2D poses."
        )

    def read(view: View) -> tuple[np.ndarray, np.ndarray]:
        world = world_of(view.take)
        camera = cameras[view.take.subject, view.camera]
        points = camera.to_camera_frame(world)
        if (points[..., 2] <= 0).any():
            raise DataError(f"{view} lies behind its camera ({calibration}); the official cameras are needed.")
        projected = camera.project(world)
        if read_pixels is None:
            return projected, points
        pixels = read_pixels(view)
        check_frame_counts(view, pixels, points)
        if (offset := np.median(np.linalg.norm(pixels - projected, axis=-1))) > _MAX_MEDIAN_OFFSET_PX:
            raise DataError(
                f"The 2D joints of {view} lie {offset:.0f} px from its projected 3D joints ({calibration}). "
                f"Check the cameras, and that the 2D is in pixels; {SKELETON_NEEDED}."
            )
        return pixels, points

    return human36m_task(selected, read, f"{layout}; {calibration}", unit=unit)


def _recover_cameras(
    selected: list[View], read_world: Callable[[Take], np.ndarray], read_pixels: Callable[[View], np.ndarray]
) -> tuple[Mapping[tuple[int, str], Camera], float]:
    """Each subject's cameras, and the largest reprojection error among them."""
    cameras = {}
    errors = []
    for subject, views in groupby(selected, key=lambda view: view.take.subject):
        samples: dict[str, list[np.ndarray]] = {}
        for view in views:
            world = read_world(view.take)
            pixels = read_pixels(view)
            check_frame_counts(view, pixels, world)
            stride = max(1, len(world) // _RESECTION_FRAMES_PER_TAKE)
            samples.setdefault(view.camera, []).append(np.dstack([world[::stride], pixels[::stride]]))
        for camera, frames in samples.items():
            joints = np.concatenate(frames).reshape(-1, 5)
            cameras[subject, camera], error = _resect_or_refuse(joints[:, :3], joints[:, 3:], subject, camera)
            errors.append(error)
    return cameras, max(errors)


def _resect_or_refuse(world: np.ndarray, pixels: np.ndarray, subject: int, name: str) -> tuple[Camera, float]:
    try:
        camera, error = resect(world, pixels)
    except np.linalg.LinAlgError:
        found = "its joints determine no camera"
    else:
        limit = _MAX_RELATIVE_RESECTION_ERROR * (pixels - pixels.mean(axis=0)).std()
        if error <= limit:
            return camera, error
        found = f"the reprojection error is {error:.3g} px, above {limit:.2g}"
    raise DataError(
        f"Found no metadata.xml, and resection could not recover camera {name} of S{subject}: {found}. "
        "Put the official metadata.xml in the same folder, or add ground-truth 2D poses that match the 3D "
        "(VideoPose3D's data_2d_h36m_gt.npz); detections are too noisy."
    )
