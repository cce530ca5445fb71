"""Says when a fit will serve poorly, with the numbers."""

import contextlib
import math
import warnings
from collections.abc import Iterator

import torch

from torch_gibq.errors import FitWarning, warn
from torch_gibq.theory.moments import Moments
from torch_gibq.theory.whitening import inverse_or_zero

_LEAST_SPENT = 0.6
_MOST_SPENT = 1.25
FEWEST_ROWS = 16
_FEWEST_ORDERED_CLASSES = 4
NEARLY_NOTHING = 0.85
"""A fit that keeps this share of the error of sending nothing is of little use."""
_NOTABLY_WORSE = 1.15


@contextlib.contextmanager
def rehearsing() -> Iterator[None]:
    """Silence a trial fit. The real one says what there is to say."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        yield


def warn_if_little_better(name: str, measure: str, error: float, of_nothing: float, count: int, advice: str) -> None:
    """Warn if a fit's ``error`` on ``count`` held-out samples is near that of sending nothing."""
    if error > NEARLY_NOTHING * of_nothing > 0:
        warn(
            f"{name} is little better than sending nothing. On {count} held-out samples, its {measure} is "
            f"{error:.3g}, and that of a guess is {of_nothing:.3g}. {advice}"
        )


def warn_if_squared_error_suffers(name: str, argument: str, error: float, least_error: float) -> None:
    """Warn if aiming for information, by default, costs much of the target's squared error."""
    if error > _NOTABLY_WORSE * least_error + 0.01:
        warn(
            f"{name} aims for information by default, which leaves about {error:.0%} of the target's variance as "
            f"error. {argument}='mse' would leave {least_error:.0%}. Pass that if your loss is a squared error or a "
            f"distance, or {argument}='mi' to confirm."
        )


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
    used = moments.mean_y.nonzero()[:, 0]
    if look_like_a_quantity(moments):
        warn(
            f"y holds whole numbers from {int(used[0])} to {int(used[-1])}, which are read as {len(moments.mean_y)} "
            "classes, but they look like a quantity. Pass targets='values' to predict their size, or "
            "targets='classes' to confirm."
        )


def look_like_a_quantity(moments: Moments) -> bool:
    """Whether one-hot targets came from numbers that start high, or along which the features have a trend."""
    frequency = moments.mean_y
    used = frequency.nonzero()[:, 0]
    if len(used) < _FEWEST_ORDERED_CLASSES:
        return False
    cross = moments.cov_xy * inverse_or_zero(moments.var_x).sqrt()[:, None]
    values = torch.arange(len(frequency)).double()
    between_classes = (cross.square() * inverse_or_zero(frequency)).sum()
    along_values = (cross @ values).square().sum() / (values @ moments.cov_y @ values)
    is_chance = along_values * moments.count < 3 * len(cross) + 20
    return bool(used[0] > 1 or (not is_chance and along_values > min(0.8, 10 / len(used)) * between_classes))
