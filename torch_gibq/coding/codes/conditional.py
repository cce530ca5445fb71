"""The code for values whose means and scales a network predicts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_gibq._arrays import Array, as_numpy, detached, from_numpy, largest_magnitude, namespace
from torch_gibq.coding.grid_coder import Coded
from torch_gibq.coding.prior import Prior
from torch_gibq.coding.side_information import Reader, write_unary
from torch_gibq.coding.steady_tables import count_chunks, steady_tables
from torch_gibq.coding.tokens import check_steps

from .entropy import EntropyCode


class Prediction(NamedTuple):
    """What a network says about a latent. The arrays broadcast to the shape of ``spread``, which is the latent's."""

    mean: Array
    step: Array | float
    spread: Array
    """The deviation of each value in steps, as float32."""
    weights: Array | None = None
    """How much each value's error counts. Only the sender has them."""
    shifts: Array | None = None
    """Those that the sender chose for the boundaries between tables. Only the receiver is told them."""


@dataclass(frozen=True)
class ConditionalCode(EntropyCode):
    """Takes its prior from a :class:`Prediction`, which the two ends may compute with different rounding errors.

    A payload is the shifts that make their tables agree all the same (see ``steady_tables``), and then the range code.
    """

    cells: int

    def prior(self, request: Prediction, earlier: Sequence[Coded]) -> Prior:
        tables, shifts = steady_tables(detached(request.spread), self.cells, request.shifts)
        return Prior(request.spread.shape, request.mean, request.step, request.spread, tables, choice=shifts)

    def search(self, values: Array, request: Prediction) -> list[Coded]:
        return [self.coder.search(values, self.prior(request, []), request.weights)]

    def check(self, passes: Sequence[Coded]) -> None:
        [coded] = passes
        farthest = largest_magnitude(coded.original_steps)
        if not math.isfinite(farthest + largest_magnitude(coded.prior.spread)):
            raise ValueError("cannot compress NaN or infinite values, scales or means.")
        check_steps(farthest)

    def write(self, passes: Sequence[Coded]) -> list[bytes]:
        parts = zip(as_numpy(passes[0].prior.choice), super().write(passes), strict=True)
        return [write_unary(shifts) + range_code for shifts, range_code in parts]

    def read(self, payloads: Sequence[bytes | None], request: Prediction) -> list[Coded]:
        """A lost payload, ``None``, is read as an empty range code."""
        chunks = count_chunks(math.prod(request.spread.shape[1:]), self.cells)
        shifts = np.zeros((len(payloads), chunks), np.int64)
        range_codes = [b""] * len(payloads)
        for index, payload in enumerate(payloads):
            if payload is not None:
                reader = Reader(payload)
                shifts[index] = reader.unary(chunks, self.cells)
                range_codes[index] = reader.rest()
        return super().read(range_codes, request._replace(shifts=from_numpy(shifts, request.spread)))

    def bits(self, passes: Sequence[Coded]) -> Array:
        shifts = passes[0].prior.choice
        return super().bits(passes) + 8 * namespace(shifts).ceil((shifts + 1).sum(1) / 8)

    def dequantize(self, symbols: Array, request: Prediction) -> Array:
        return self.values([self.coder.from_symbols(symbols, self.prior(request, []))])
