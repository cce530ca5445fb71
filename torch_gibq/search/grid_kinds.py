"""A grid as the compiled loops see it."""

from typing import NamedTuple

import numpy as np

from .trellis_codes import STATE_COUNTS, trellis_arrays

INTEGERS, D4, TRELLIS = range(3)


class GridArrays(NamedTuple):
    kind: int
    cells: np.ndarray
    """The offset and the price of each small symbol under each table, flat. It is empty if the search needs none."""
    states: int = STATE_COUNTS[0]

    def periods(self, features: int) -> np.ndarray:
        """Return the length after which the grid repeats, along each feature."""
        return (1 + (self.kind == D4) * (np.arange(features) % 4 == 3)).astype(np.float32)

    def points(self, symbols: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the multiples of the step that float32 symbols stand for. The features are the last dimension."""
        if self.kind == TRELLIS:
            return 2 * symbols - states * np.sign(symbols)
        return symbols * self.periods(symbols.shape[-1]) + states

    def arguments(self) -> tuple[object, ...]:
        """Return what ``search_packet`` takes to know the grid."""
        return self.kind, self.cells, *trellis_arrays(self.states)
