"""A task from the user's own arrays or table."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from torch_gibq.fitting.summary import Needs, summarize
from torch_gibq.fitting.warnings import look_like_a_quantity
from torch_gibq.running.samples import stretches_of

from .files import finite_numbers, is_text, read_npz
from .spreadsheets import read_table
from .task import DataError, RegressionTask, Split

_FEWEST_SAMPLES = 10
_MOST_CLASSES = 4096
_MOST_CLASSES_WITH_GAPS = 20
_FEWEST_PER_CLASS = 5


def load_arrays(
    path: str | os.PathLike[str],
    test_share: float = 0.2,
    *,
    targets: Sequence[str] = (),
    ignored: Sequence[str] = (),
    decimal: str | None = None,
    classes: bool | None = None,
) -> RegressionTask:
    """Read ``x`` and ``y`` from an npz file, or from the columns of a CSV or TSV file, one row to a sample.

    The test split is ``x_test`` and ``y_test`` if the file has them. Otherwise it is stretches of rows from all over
    the file, since neighbouring rows of a recording are alike. Inputs are standardised with the training statistics.

    Args:
        targets, ignored, decimal: For a table, as for ``read_table``.
        classes: Whether ``y`` holds class labels, which become one-hot rows. By default its values tell.
    """
    path = Path(path).expanduser()
    if is_text(path):
        x, y = read_table(path, targets, ignored, decimal)
        is_test = None
    elif targets or ignored or decimal:
        raise DataError(f"--target, --ignore and --decimal are for a CSV or TSV file, which {path} is not.")
    else:
        x, y, is_test = _read_arrays(path)
    if is_test is None:
        if not 0 < test_share < 1:
            raise DataError(f"test_share must lie between 0 and 1, but is {test_share}.")
        is_test = np.isin(np.arange(len(x)), stretches_of(len(x), max(2, round(test_share * len(x)))))
    if (count := int((~is_test).sum())) < _FEWEST_SAMPLES:
        raise DataError(f"{path} leaves {count} samples to train on; at least {_FEWEST_SAMPLES} are needed.")

    # This happens in float64, so that a column far from zero keeps its digits.
    deviation = x[~is_test].std(0, dtype=np.float64)
    x = (x - x[~is_test].mean(0, dtype=np.float64)) / np.where(deviation > 0, deviation, 1)
    names: tuple[str, ...] = ()
    if _are_labels(x, y) if classes is None else classes:
        names, y = _one_hot(y, path)
    else:
        y = finite_numbers(y, f"y in {path}")
        y = y - y[~is_test].mean(0, dtype=np.float64)

    train, test = (Split(*(torch.from_numpy(each[rows]).float() for each in (x, y))) for rows in (~is_test, is_test))
    sizes = f"{x.shape[1]} inputs and {y.shape[1]} {'classes' if names else 'targets'}"
    description = f"{path}, {sizes}: {len(train):,} training and {len(test):,} test samples"
    return RegressionTask(train, test, description, class_names=names)


def _read_arrays(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return all inputs and targets as rows, and which are for testing if the file says so."""
    rows = {}
    for name, array in read_npz(path, ("x", "y"), optional=("x_test", "y_test")).items():
        if array.dtype.kind == "b":
            array = array.astype(np.uint8)
        if name[0] == "y" and array.dtype.kind in "USO" and array.ndim and array.size:
            array = array.astype(str)
        else:
            finite_numbers(array, f"{name} in {path}")
        rows[name] = array.reshape(len(array), -1)
    if ("x_test" in rows) != ("y_test" in rows):
        raise DataError(f"{path} holds only one of x_test and y_test; it needs both or neither.")
    for inputs, targets in (("x", "y"), ("x_test", "y_test"))[: len(rows) // 2]:
        if len(rows[inputs]) != len(rows[targets]):
            raise DataError(f"{path} has {len(rows[inputs])} rows of {inputs}, but {len(rows[targets])} of {targets}.")
    if "x_test" not in rows:
        return rows["x"], rows["y"], None
    for name in "xy":
        if rows[name].shape[1] != rows[f"{name}_test"].shape[1]:
            raise DataError(f"In {path}, {name} and {name}_test have different numbers of columns.")
    x, y = (np.concatenate([rows[name], rows[f"{name}_test"]]) for name in "xy")
    return x, y, np.arange(len(x)) >= len(rows["x"])


def _are_labels(x: np.ndarray, y: np.ndarray) -> bool:
    """Text is. So are whole numbers that recur, unless the inputs have a trend along them."""
    if y.dtype.kind == "U":
        return True
    if y.shape[1] > 1 or (y % 1).any():
        return False
    values, ranks = np.unique(y, return_inverse=True)
    is_numbering = values[0] in (0, 1) and values[-1] - values[0] < len(values) <= _MOST_CLASSES
    if not (is_numbering or len(values) <= _MOST_CLASSES_WITH_GAPS) or len(y) < _FEWEST_PER_CLASS * len(values):
        return False
    summary = summarize(x, ranks.reshape(-1), Needs(None), dim=-1, distributed=False, targets="classes")
    return not look_like_a_quantity(summary.moments)


def _one_hot(y: np.ndarray, path: Path) -> tuple[tuple[str, ...], np.ndarray]:
    values, ranks = np.unique(y, return_inverse=True)
    if y.shape[1] > 1 or not 2 <= len(values) <= min(_MOST_CLASSES, len(y) // 2):
        raise DataError(
            f"The target in {path} has {y.shape[1]} columns and {len(values)} different values, such as "
            f"{values[0].item()!r}. Class labels need one column, with two or more values that recur."
        )
    return tuple(map(str, values)), np.eye(len(values), dtype=np.float32)[ranks.reshape(-1)]
