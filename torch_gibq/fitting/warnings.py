"""Says when a fit will serve poorly, with the numbers."""

import math
import sys
import warnings

import torch

from torch_gibq.errors import FitWarning
from torch_gibq.theory.moments import Moments
from torch_gibq.theory.whitening import inverse_or_zero

_LEAST_SPENT = 0.6
_MOST_SPENT = 1.25
FEWEST_ROWS = 16
_FEWEST_ORDERED_CLASSES = 4


def warn(message: str) -> None:
    """Raise a :class:`FitWarning` at the line that called into the library."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "torch_gibq",
        "torch",
        "contextlib",
    ):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


def warn_of_spending(name: str, spent: float, budget: float, cause: str) -> None:
    """Warn if packets will be empty, or far from their budget."""
    if budget > 0 and not _LEAST_SPENT * budget <= spent <= _MOST_SPENT * budget + 8:
        amount = f"about {spent:.3g} bits a sample" if spent else "nothing"
        warn(f"{name} will send {amount}, although its budget is {budget:.6g} bits. {cause}")


def warn_of_few_rows(name: str, rows: float) -> None:
    if rows < FEWEST_ROWS:
        warn(
            f"{name} is fitted on only {rows:.0f} feature vectors, so new data may be far off its budget. "
            f"Give it at least {FEWEST_ROWS}, and better a few hundred."
        )


def warn_of_small_calibration(samples: int, vectors: float, channels: int, is_sequence: bool) -> None:
    """``vectors`` counts the positions of all samples."""
    if vectors < channels or (samples < FEWEST_ROWS and not is_sequence):
        advised = max(2 * FEWEST_ROWS * (not is_sequence), math.ceil(4 * channels * samples / vectors))
        warn(
            f"Calibration saw only {samples} samples, with {vectors:.0f} feature vectors of {channels} channels. "
            f"New data may lose quality or miss the budget. Give it about {advised} samples or more."
        )


def warn_if_labels_are_quantities(moments: Moments) -> None:
    """Warn if one-hot targets came from numbers that start high, or along which the features have a trend."""
    frequency = moments.mean_y
    used = frequency.nonzero()[:, 0]
    if len(used) < _FEWEST_ORDERED_CLASSES:
        return
    cross = moments.cov_xy * inverse_or_zero(moments.var_x).sqrt()[:, None]
    values = torch.arange(len(frequency)).double()
    between_classes = (cross.square() * inverse_or_zero(frequency)).sum()
    along_values = (cross @ values).square().sum() / (values @ moments.cov_y @ values)
    is_chance = along_values * moments.count < 3 * len(cross) + 20
    if used[0] > 1 or (not is_chance and along_values > min(0.8, 10 / len(used)) * between_classes):
        warn(
            f"y holds whole numbers from {int(used[0])} to {int(used[-1])}, which are read as {len(frequency)} "
            "classes, but they look like a quantity. Pass targets='values' to predict their size, or "
            "targets='classes' to confirm."
        )
