"""From 2D and 3D joints to the pose task: checks, standardised inputs and hip-centred targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_gibq.recipes.data.files import finite_numbers
from torch_gibq.recipes.data.task import DataError, RegressionTask, Split

from .skeleton import JOINT_NAMES, LEFT_JOINTS, NUM_JOINTS, PARENTS, RIGHT_JOINTS

SKELETON_NEEDED = f"the 17 Human3.6M joints are needed, in the order {', '.join(JOINT_NAMES)}"

_LEG_LENGTH_RANGE_MM = (200, 2000)
_MAX_LEFT_RIGHT_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class PosePairs:
    """Frames seen by a camera: ``pixels`` ``[N, 17, 2]`` and camera-frame ``points`` ``[N, 17, 3]`` in mm.

    ``actions`` is one name for all frames, an array of one name per frame, or unknown. So is ``clips``, for
    frames that follow one another in time.
    """

    pixels: np.ndarray
    points: np.ndarray
    actions: str | np.ndarray | None = None
    clips: str | np.ndarray | None = None


def as_joints(array: Any, coordinates: int, name: str, *, joints: int = NUM_JOINTS) -> np.ndarray:
    """Finite ``[N, joints, coordinates]``, from that shape or from ``[N, joints * coordinates]``."""
    array = finite_numbers(array, name)
    if array.shape[1:] not in ((joints, coordinates), (joints * coordinates,)):
        needed = SKELETON_NEEDED if joints == NUM_JOINTS else f"Human3.6M's {joints} joints are needed"
        raise DataError(f"{name} has shape {array.shape}, not (frames, {joints}, {coordinates}); {needed}.")
    return array.reshape(-1, joints, coordinates)


def check_skeleton(points: np.ndarray, name: str, *, unit: str) -> None:
    """Refuse poses ``[N, 17, 3]``, converted from ``unit`` to mm, whose bones are not those of a person."""
    sample = points[:: max(1, len(points) // 1000)].astype(np.float64)
    lengths = np.median(np.linalg.norm(sample - sample[:, PARENTS], axis=-1), axis=0)
    leg = lengths[JOINT_NAMES.index("rknee")] + lengths[JOINT_NAMES.index("rfoot")]
    for left, right in zip(LEFT_JOINTS, RIGHT_JOINTS, strict=True):
        if max(lengths[[left, right]]) > _MAX_LEFT_RIGHT_RATIO * min(lengths[[left, right]]):
            raise DataError(
                f"{name} is another skeleton: the bones to {JOINT_NAMES[left]} and {JOINT_NAMES[right]} "
                f"measure {lengths[left]:.4g} and {lengths[right]:.4g} mm; {SKELETON_NEEDED}."
            )
    if not _LEG_LENGTH_RANGE_MM[0] <= leg <= _LEG_LENGTH_RANGE_MM[1]:
        raise DataError(f"{name} has legs of {leg:.4g} mm when read as {unit}; convert it to {unit}.")


def lifting_task(train: Sequence[PosePairs], test: Sequence[PosePairs], source: str) -> RegressionTask:
    """Join the frames of each split. Both are standardised with the statistics of ``train``."""
    known = [pairs.actions for pairs in (*train, *test) if pairs.actions is not None]
    names = tuple(sorted({str(name) for actions in known for name in np.unique(actions)}))
    train_pixels, test_pixels = (
        np.concatenate([pairs.pixels for pairs in split]).reshape(-1, 2 * NUM_JOINTS) for split in (train, test)
    )
    mean = train_pixels.mean(axis=0, dtype=np.float64)
    deviation = train_pixels.std(axis=0, dtype=np.float64)
    # Inputs that are already centred on the hip have constant coordinates.
    deviation[np.ptp(train_pixels, axis=0) == 0] = 1

    def join(split: Sequence[PosePairs], pixels: np.ndarray) -> Split:
        x = ((pixels - mean) / deviation).astype(np.float32)
        y = np.concatenate([pairs.points - pairs.points[:, :1] for pairs in split], dtype=np.float32)
        actions = _action_indices(split, names) if names else None
        return Split(torch.from_numpy(x), torch.from_numpy(y).flatten(1), actions, _clip_starts(split))

    description = f"{source}: {len(train_pixels):,} training and {len(test_pixels):,} test poses"
    return RegressionTask(join(train, train_pixels), join(test, test_pixels), description, names)


def describe_views(views: int) -> str:
    return "one view" if views == 1 else f"{views} views"


def _clip_starts(split: Sequence[PosePairs]) -> torch.Tensor | None:
    if any(pairs.clips is None for pairs in split):
        return None
    starts = []
    for pairs in split:
        clips = np.broadcast_to(np.asarray(pairs.clips), len(pairs.pixels))
        starts.append(np.concatenate([[True], clips[1:] != clips[:-1]])[: len(clips)])
    return torch.from_numpy(np.concatenate(starts))


def _action_indices(split: Sequence[PosePairs], names: Sequence[str]) -> torch.Tensor:
    indices = [np.broadcast_to(np.searchsorted(names, np.asarray(pairs.actions)), len(pairs.pixels)) for pairs in split]
    return torch.from_numpy(np.concatenate(indices, dtype=np.int64))
