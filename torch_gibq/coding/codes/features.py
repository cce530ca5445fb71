"""What the layers and the runtime ask of a code for rows of features."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from torch_gibq._arrays import Array, expand, from_numpy, namespace
from torch_gibq.coding.request import Request


class FeatureCode(Protocol):
    """Turns float32 rows (samples, positions, features) into one payload for each sample, and back."""

    @property
    def usual(self) -> Array:
        """The best guess at the features when nothing is known of them."""

    @property
    def num_symbols(self) -> int:
        """How many symbols a position has."""

    def encode(self, values: Array, request: Request) -> list[bytes]: ...

    def decode(self, payloads: Sequence[bytes], request: Request) -> Array: ...

    def dequantize(self, symbols: Array, request: Request) -> Array:
        """Return the rows that some symbols, (samples, positions, num_symbols), stand for."""


def decode_arrived(code: FeatureCode, payloads: Sequence[Any], request: Request) -> Array:
    """Decode payloads of which some may be ``None``. Those read as empty and masked, and give the usual values."""
    if None not in payloads:
        return code.decode(payloads, request)
    usual = code.usual
    arrived = from_numpy(np.array([payload is not None for payload in payloads]), usual)[:, None, None]
    mask = expand(arrived, (request.samples, request.positions, 1))
    if request.mask is not None:
        mask = mask & request.mask
    values = code.decode([payload or b"" for payload in payloads], request._replace(mask=mask))
    return namespace(usual).where(arrived, values, usual)
