"""A variable-rate quantizer's code on arrays. It drives the same compiled loops as the layer, and needs no torch."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_gibq.search.grid_kinds import D4, INTEGERS, TRELLIS, GridArrays
from torch_gibq.search.trellis_codes import PRICED_SYMBOLS, STATE_COUNTS

from . import range_coder
from .capped_coder import CappedCoder
from .dither import dither_contexts, dither_levels, dither_offsets
from .range_coder import SKIPPED, ContextMachine
from .scales import CENTROID_REACH, NUM_CENTROIDS
from .tokens import are_valid_tables, check_steps


@dataclass(frozen=True, eq=False)
class FeatureArrays:
    """Codes float32 rows (samples, positions, features), of which a bool array of that shape says what is wanted.

    The fields are those of ``FeatureCode`` and ``GridArrays``.
    """

    mean: np.ndarray
    sent: np.ndarray
    step: np.ndarray
    spread: np.ndarray
    tables: np.ndarray
    cdf: np.ndarray
    centroids: np.ndarray
    cells: np.ndarray
    kind: int
    states: int
    machine: ContextMachine
    seed: int | None
    is_capped: bool

    def __post_init__(self) -> None:
        """The loops check no index."""
        count, contexts = len(self.cdf), self.cdf.shape[1]
        is_priced = self.kind == TRELLIS or (self.kind == INTEGERS and self.is_capped)
        is_sound = (
            are_valid_tables(self.cdf)
            and self.sent.shape == self.step.shape == self.spread.shape == self.tables.shape
            and self.centroids.shape == (count, NUM_CENTROIDS)
            and self.cells.shape == (is_priced * count * contexts * (2 * PRICED_SYMBOLS + 1) * 2,)
            and (self.kind, self.states) in {(kind, size) for kind in (INTEGERS, D4, TRELLIS) for size in STATE_COUNTS}
            and max(self.machine.state_context) < contexts >= 1 + (self.kind != INTEGERS)
            and (self.kind != D4 or self.machine.stretch == len(self.sent))
            and (self.machine.stretch > 0 or not len(self.sent))
            and all(np.isfinite(part).all() for part in (self.step, self.spread, self.centroids, self.cells))
        )
        if not is_sound:
            raise ValueError("the coding tables do not belong together")

    @property
    def usual(self) -> np.ndarray:
        """The best guess at the features when nothing is known of them."""
        return self.mean

    def encode(self, rows: np.ndarray, wanted: np.ndarray, room: np.ndarray | None) -> list[bytes]:
        """Return a payload for each sample. Under a cap, it has at most ``room`` bytes."""
        scaled = np.where(wanted[..., self.sent], (rows[..., self.sent] - self.mean[self.sent]) / self.step, 0)
        used = self._used(wanted)
        if room is not None:
            return self._capped.encode(self._capped.choose(scaled, used, room))
        check_steps(float(abs(scaled).max(initial=0)))
        if (dither := self._dither(rows.shape[1])) is not None:
            scaled = scaled + dither * self._grid.periods(len(self.sent))
        symbols = self._search(_flat(scaled), _flat(np.where(used, self.tables, SKIPPED).astype(np.int32)))
        return range_coder.encode(symbols, *self._arguments(used, dither))

    def decode(self, payloads: Sequence[bytes], wanted: np.ndarray) -> np.ndarray:
        used, dither = self._used(wanted), self._dither(wanted.shape[1])
        if self.is_capped:
            steps = self._capped.decode(payloads, used, used.shape[1])
        else:
            decoded = range_coder.decode(payloads, *self._arguments(used, dither))
            steps = self._grid.points(*(part.reshape(used.shape) for part in decoded))
            if dither is None:
                steps += self.centroids[
                    self.tables, steps.clip(-CENTROID_REACH, CENTROID_REACH).astype(int) + CENTROID_REACH
                ]
            else:
                steps -= dither * self._grid.periods(len(self.sent))
        rows = np.broadcast_to(self.mean, wanted.shape).copy()
        rows[..., self.sent] = np.nan_to_num(steps * self.step + self.mean[self.sent])
        return rows

    @property
    def _grid(self) -> GridArrays:
        return GridArrays(self.kind, self.cells, self.states)

    @functools.cached_property
    def _capped(self) -> CappedCoder:
        return CappedCoder(self._grid, self.machine, self.cdf, self.centroids, self.spread)

    def _used(self, wanted: np.ndarray) -> np.ndarray:
        """A block of D4 is sent whole."""
        used = wanted[..., self.sent]
        if blocks := (self.kind == D4) * len(self.sent) // 4:
            used[..., : 4 * blocks] = used[..., : 4 * blocks].reshape(*used.shape[:2], blocks, 4).any(-1).repeat(4, -1)
        return used

    def _dither(self, positions: int) -> np.ndarray | None:
        if self.seed is None:
            return None
        element = np.arange(positions, dtype=np.int64)[:, None] * len(self.mean) + self.sent
        return dither_offsets(dither_levels(self.seed, 0, element).astype(np.float32))

    def _search(self, scaled: np.ndarray, tables: np.ndarray) -> np.ndarray:
        weight = np.ones((1, 1), np.float32)
        if self.kind == INTEGERS or not scaled.size:
            return np.rint(scaled)
        if self.kind == TRELLIS:
            from torch_gibq.search.trellis_kernels import search

            cells = self.cells.reshape(len(self.cdf), 2, -1, 2)
            return search(scaled, tables, weight, cells, self.states, self.machine.stretch)[0]
        from torch_gibq.search.grid_kernels import round_to_d4

        symbols, states = np.zeros(scaled.size, np.float32), np.zeros(scaled.size, np.int8)
        round_to_d4(scaled.ravel(), np.float32(1), len(self.sent), symbols, states)
        return symbols.reshape(scaled.shape)

    def _arguments(self, used: np.ndarray, dither: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, ContextMachine]:
        rows = self.tables * self.cdf.shape[1] + (0 if dither is None else dither_contexts(dither).astype(int))
        return _flat(np.where(used, rows, SKIPPED)), self.cdf.reshape(-1, self.cdf.shape[2]), self.machine


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), rows.shape[1] * rows.shape[2])
