"""How a batch is laid out, which the sender and the receiver must agree on."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MAX_ELEMENTS = 1 << 26
"""The most values (features times positions) in one packet."""
MAX_BATCH_ELEMENTS = 1 << 30
"""The most values in one call of ``compress`` or ``decompress``."""

Counter = int | Sequence[int] | Tensor
MaxBytes = int | Sequence[int] | np.ndarray | Tensor | None


class Request(NamedTuple):
    """Describes a batch of shape (samples, positions, features)."""

    samples: int
    positions: int
    mask: Tensor | None = None
    """What to send, bool (samples, positions, 1 or features)."""
    counter: Tensor | int = 0
    """What varies the dither, int64 (1 or samples, 1, 1)."""
    room: Tensor | None = None
    """Under a cap, the most bytes of each payload, int64 (1 or samples,) on the CPU."""


def read_request(
    samples: int,
    shape: tuple[int, ...],
    features: int,
    dim: int,
    mask: Tensor | None,
    counter: Counter,
    device: torch.device,
) -> Request:
    """Check the arguments of a call whose positions have ``shape`` and whose features lie on ``dim``."""
    positions = math.prod(shape)
    if mask is not None:
        given = mask = torch.as_tensor(mask, device=device)
        mask = mask.movedim(dim, -1) if mask.dim() == len(shape) + 2 else mask[..., None]
        if not torch.jit.is_tracing() and mask.shape not in ((samples, *shape, 1), (samples, *shape, features)):
            raise ValueError(f"the mask must have shape {(samples, *shape)}, but has {tuple(given.shape)}.")
        mask = mask.reshape(samples, positions, mask.shape[-1]).bool()
    return Request(samples, positions, mask, _read_counter(counter, samples, device))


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


def positions_of(x: Tensor, dim: int) -> tuple[int, ...]:
    """Return the sizes of all dimensions but the batch and the features."""
    return tuple(size for axis, size in enumerate(x.shape) if axis not in (0, dim % x.dim()))


def _read_counter(counter: Counter, samples: int, device: torch.device) -> Tensor | int:
    if isinstance(counter, int) and -(1 << 63) <= counter < 1 << 63:
        return counter
    try:
        counters = torch.as_tensor(counter, device=device).flatten()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"counter must hold 64-bit integers, but is {counter!r:.60}.") from error
    if counters.shape[0] not in (1, samples) or (counters.is_floating_point() and samples):
        raise ValueError(f"counter must be one integer or {samples}, but is {len(counters)} of {counters.dtype}.")
    return counters.long()[:, None, None]
