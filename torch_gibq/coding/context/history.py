"""Predicts a frame from the rebuilt frames before it.

It is exact in float64, as the predictor for maps is. Values are whole multiples of 2^-16 and weights of 2^-14, and none
is over 64. So a sum of up to 2^10 products is a whole multiple of 2^-30 under 2^22.
"""

import numpy as np

from .predictor import LIMIT, snap

LAGS = 4
_VALUE_UNITS = 1 << 16


class History:
    """The last frames of a batch of sequences, as the receiver has them. They start as zeros.

    Args:
        weights: From the last ``LAGS`` frames, the latest first, to the next. They serve the last channels.
        unit: The size of a large value.
        past: The :attr:`past` to go on from.
    """

    def __init__(self, weights: np.ndarray, unit: float, shape: tuple[int, int], past: np.ndarray | None) -> None:
        self._weights = weights
        self._unit = unit
        self._shape = shape
        self._first_predicted = shape[1] - weights.shape[1]
        self.past = np.zeros((shape[0], len(weights))) if past is None else past

    def predict(self) -> np.ndarray:
        """Return the next frame, (samples, channels)."""
        frame = np.zeros(self._shape)
        frame[:, self._first_predicted :] = (self.past @ self._weights).clip(-LIMIT, LIMIT) * self._unit
        return frame

    def reveal(self, frame: np.ndarray) -> None:
        latest = snap(frame[:, self._first_predicted :] / self._unit, _VALUE_UNITS)
        self.past = np.concatenate([latest, self.past], 1)[:, : len(self._weights)]
