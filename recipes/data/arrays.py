"""A regression task from the user's own arrays."""

import os
from pathlib import Path

import numpy as np
import torch

from .files import finite_numbers, read_npz
from .task import DataError, RegressionTask, Split

_FEWEST_SAMPLES = 10


def load_arrays(path: str | os.PathLike[str], test_share: float = 0.2) -> RegressionTask:
    """Read ``x`` and ``y`` from an npz file, one row to a sample.

    The test split is ``x_test`` and ``y_test`` if the file has them, and otherwise its last rows, since neighbouring
    rows of a recording are alike. Inputs are standardised with the training statistics.
    """
    path = Path(path).expanduser()
    arrays = read_npz(path, ("x", "y"), optional=("x_test", "y_test"))
    rows = {name: finite_numbers(array, f"{name} in {path}").reshape(len(array), -1) for name, array in arrays.items()}
    if ("x_test" in rows) != ("y_test" in rows):
        raise DataError(f"{path} holds only one of x_test and y_test; it needs both or neither.")
    for inputs, targets in (("x", "y"), ("x_test", "y_test"))[: len(rows) // 2]:
        if len(rows[inputs]) != len(rows[targets]):
            raise DataError(f"{path} has {len(rows[inputs])} rows of {inputs}, but {len(rows[targets])} of {targets}.")
    if "x_test" not in rows:
        if not 0 < test_share < 1:
            raise DataError(f"test_share must lie between 0 and 1, but is {test_share}.")
        edge = len(rows["x"]) - max(2, round(test_share * len(rows["x"])))
        rows = {
            name + part: rows[name][cut] for name in "xy" for part, cut in (("", np.s_[:edge]), ("_test", np.s_[edge:]))
        }
    for name in "xy":
        if rows[name].shape[1] != rows[f"{name}_test"].shape[1]:
            raise DataError(f"In {path}, {name} and {name}_test have different numbers of columns.")
    if len(rows["x"]) < _FEWEST_SAMPLES:
        raise DataError(f"{path} leaves {len(rows['x'])} samples to train on; at least {_FEWEST_SAMPLES} are needed.")

    # This happens in float64, so that a column far from zero keeps its digits.
    mean, deviation = rows["x"].mean(0, dtype=np.float64), rows["x"].std(0, dtype=np.float64)
    target_mean = rows["y"].mean(0, dtype=np.float64)

    def split(part: str) -> Split:
        x, y = (rows[f"x{part}"] - mean) / np.where(deviation > 0, deviation, 1), rows[f"y{part}"] - target_mean
        return Split(torch.from_numpy(x).float(), torch.from_numpy(y).float())

    train, test = split(""), split("_test")
    sizes = f"{train.x.shape[1]} inputs and {train.y.shape[1]} targets"
    return RegressionTask(train, test, f"{path}, {sizes}: {len(train):,} training and {len(test):,} test samples")
