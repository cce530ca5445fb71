"""The order in which positions are coded, and the neighbours that each may look at.

Positions fall into four *phases*, and all those of a phase are coded at once. In a map, the phases are the corners of
each 2 x 2 cell. In a sequence, each phase halves the gaps that the earlier ones left::

    0 2 0 2
    3 1 3 1        0 3 2 3 1 3 2 3 0 3 2 3
    0 2 0 2
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

PHASES = 4
TAPS = 9
"""A position looks at itself and at eight neighbours."""

PATTERNS = {1: np.array([[0, 3, 2, 3, 1, 3, 2, 3]]), 2: np.array([[0, 2], [3, 1]])}
SPACINGS = {1: (1, 4, 2, 1), 2: (1, 1, 1, 1)}
"""How far apart the taps of each phase are."""
_OFFSETS = {
    1: np.array([(0, column) for column in range(-4, 5)]),
    2: np.array(list(itertools.product((-1, 0, 1), repeat=2))),
}


class Order(NamedTuple):
    """Positions are numbered by their turn, so that each phase is a slice."""

    positions: np.ndarray
    """The row-major position that has each turn."""
    turns: np.ndarray
    """The turn of each position."""
    phases: tuple[slice, ...]
    neighbours: np.ndarray
    """The turns of each turn's taps, (positions, TAPS). One beyond the edge has the turn after the last."""


def as_map(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the rows and columns of any position dimensions. All but the last count as rows."""
    return math.prod(shape[:-1]), math.prod(shape[-1:])


@functools.lru_cache(maxsize=16)
def coding_order(shape: tuple[int, ...], axes: int) -> Order:
    """``axes`` is 2 for a map, or 1 if each row is a sequence of its own."""
    height, width = as_map(shape)
    rows, columns = np.indices((height, width)).reshape(2, -1)
    phases = _phases_at(rows, columns, axes)
    positions = phases.argsort(kind="stable")
    turns = positions.argsort()
    edges = np.searchsorted(phases[positions], np.arange(PHASES + 1)).tolist()
    taps = taps_of(shape, axes, np.array(SPACINGS[axes])[phases, None])
    neighbours = np.append(turns, len(turns))[taps[positions]]
    return Order(positions, turns, tuple(itertools.starmap(slice, itertools.pairwise(edges))), neighbours)


def taps_of(shape: tuple[int, ...], axes: int, spacing: np.ndarray | int) -> np.ndarray:
    """Return the row-major position of each position's taps. One beyond the edge has the number after the last."""
    height, width = as_map(shape)
    rows, columns = np.indices((height, width)).reshape(2, -1, 1)
    rows = rows + spacing * _OFFSETS[axes][:, 0]
    columns = columns + spacing * _OFFSETS[axes][:, 1]
    is_inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    return np.where(is_inside, rows * width + columns, height * width)


def earlier_taps(phase: int, axes: int) -> np.ndarray:
    """Return which taps of a position in that phase belong to earlier phases."""
    place = np.argwhere(PATTERNS[axes] == phase)[0]
    rows, columns = (place + SPACINGS[axes][phase] * _OFFSETS[axes]).T
    return _phases_at(rows, columns, axes) < phase


def _phases_at(rows: np.ndarray, columns: np.ndarray, axes: int) -> np.ndarray:
    pattern = PATTERNS[axes]
    return pattern[rows % pattern.shape[0], columns % pattern.shape[1]]
