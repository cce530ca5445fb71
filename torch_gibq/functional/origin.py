"""The point from which a layer measures data that lie too far from zero for float32.

It is stored as two float32 rows, whose sum it is.
"""

from typing import Any

import torch
from torch import Tensor


def stored_origin(origin: Tensor | None, features: int) -> dict[str, Any]:
    """Return a layer's ``origin`` and ``has_origin`` for a float64 point, or for none."""
    point = torch.zeros(features) if origin is None else origin
    high = point.float()
    return {"origin": torch.stack([high, (point - high).float()]), "has_origin": origin is not None}


def from_origin(rows: Tensor, origin: Tensor) -> Tensor:
    """Take the origin from features on the last dimension."""
    high, low = origin.to(rows.device, torch.promote_types(rows.dtype, torch.float32))
    return rows - high - low


def from_zero(rows: Tensor, origin: Tensor) -> Tensor:
    """Undo :func:`from_origin`."""
    high, low = origin.to(rows.device, torch.promote_types(rows.dtype, torch.float32))
    return rows + low + high
