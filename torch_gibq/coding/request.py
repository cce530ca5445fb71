"""How a batch of features is laid out, which the sender and the receiver must agree on."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np

from torch_gibq._arrays import Array, largest_magnitude

from .levels import Opening

MAX_ELEMENTS = 1 << 26
"""The most values (features times positions) in one packet."""
MAX_BATCH_ELEMENTS = 1 << 30
"""The most values in one call of ``compress`` or ``decompress``."""

Counter: TypeAlias = int | Sequence[int] | Array
MaxBytes: TypeAlias = int | Sequence[int] | Array | None


class Request(NamedTuple):
    """Describes a batch of shape (samples, positions, features)."""

    samples: int
    positions: int
    mask: Array | None = None
    """What to send, bool (samples, positions, 1 or features)."""
    counter: Array | int = 0
    """What varies the dither, int64 (1 or samples, 1, 1)."""
    room: np.ndarray | None = None
    """The most bytes of each payload, (1 or samples,), as ``Frame.room`` gives them."""
    opening: Opening | None = None
    """Under a cap, what the sender chose for each packet, once that is known."""
    dither: Array | None = None
    """For training and fitting, random dither for each sent value, in place of the one that both ends derive."""
    shape: tuple[int, ...] = ()
    """The position dimensions, for a code that looks at neighbours."""
    levels: Array | None = None
    """How much coarser each position's step is than the code's own, int64 (1 or samples, 1 or positions, 1)."""
    hints: Array | None = None
    """The bank's table for the scale that a hyperprior expects of each value, (samples, positions, features)."""
    past: np.ndarray | None = None
    """For a causal code within a stream, its ``History.past``."""


def check_size(samples: int, shape: Sequence[int], features: int, dim: int) -> None:
    """Refuse a batch that is beyond the limits, before anything is allocated for it."""
    if (
        not isinstance(shape, Sequence | np.ndarray)
        or not all(isinstance(size, Integral) and size >= 0 for size in shape)
        or abs(dim) > len(shape) + 1
    ):
        raise ValueError(f"shape must list the sizes of the positions around dim={dim}, but is {shape}.")
    elements = features * math.prod(max(1, int(size)) for size in shape)
    if elements > MAX_ELEMENTS or samples * elements > MAX_BATCH_ELEMENTS:
        raise ValueError(
            f"{samples} samples of {elements} values exceed the limits of {MAX_ELEMENTS} values a "
            f"packet and {MAX_BATCH_ELEMENTS} a call. Use smaller tiles or batches."
        )


def positions_of(x: Array, dim: int) -> tuple[int, ...]:
    """Return the sizes of all dimensions but the batch and the features."""
    return tuple(size for axis, size in enumerate(x.shape) if axis not in (0, dim % x.ndim))


def check_finite(rows: Array, can_mask: bool = False) -> None:
    if not math.isfinite(largest_magnitude(rows)):
        advice = " Remove or mask them." if can_mask else ""
        raise ValueError(f"cannot compress NaN or infinite values.{advice}")
