"""Poses that a user has already paired and split, as plain arrays in an npz."""

from pathlib import Path

import numpy as np

from torch_gibq.recipes.data.files import read_npz
from torch_gibq.recipes.data.task import DataError, RegressionTask

from .lifting import PosePairs, as_joints, check_skeleton, lifting_task

PLAIN_KEYS = ("x_train", "y_train", "x_test", "y_test")


def read_plain(path: Path) -> RegressionTask:
    """The task of an npz with ``PLAIN_KEYS`` and, optionally, ``actions_train`` and ``actions_test``."""
    arrays = read_npz(path, PLAIN_KEYS, optional=["actions_train", "actions_test"])
    if ("actions_train" in arrays) != ("actions_test" in arrays):
        raise DataError(f"{path} names the actions of one split; give actions_train and actions_test.")
    train, test = (_read_split(arrays, split, path) for split in ("train", "test"))
    return lifting_task([train], [test], f"Pose arrays {path.name}")


def _read_split(arrays: dict[str, np.ndarray], split: str, path: Path) -> PosePairs:
    pixels = as_joints(arrays[f"x_{split}"], 2, f"x_{split} in {path}").astype(np.float64)
    points = as_joints(arrays[f"y_{split}"], 3, f"y_{split} in {path}").astype(np.float64)
    if len(pixels) != len(points):
        raise DataError(
            f"{path} holds {len(pixels)} rows of x_{split} and {len(points)} of y_{split}; "
            "one of each is needed per pose."
        )
    check_skeleton(points, f"y_{split} in {path}", unit="millimetres")
    actions = arrays.get(f"actions_{split}")
    if actions is None:
        return PosePairs(pixels, points)
    if actions.shape != (len(pixels),):
        raise DataError(
            f"actions_{split} in {path} has shape {actions.shape}; ({len(pixels)},) is needed, one per pose."
        )
    return PosePairs(pixels, points, actions.astype(str))
