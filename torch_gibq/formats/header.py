"""A layer's settings, and all else that must be exact, as JSON in a float tensor that holds one byte in each entry.

Weight averaging treats every buffer as real numbers. It would cut an integer buffer down by one here and there,
whereas a byte that is stored as a float survives by being rounded. An average of two different headers is no
longer near whole numbers, and so is noticed.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

FORMAT_VERSION = 2
_MOST_DRIFT = 0.25


def write_header(values: Mapping[str, Any], length: int = 0) -> Tensor:
    """Return the header for ``values``, padded with spaces to at least ``length``."""
    text = json.dumps({"format": FORMAT_VERSION, **values}, separators=(",", ":"), default=lambda number: number.item())
    return torch.frombuffer(bytearray(text.ljust(length).encode()), dtype=torch.uint8).float()


def read_header(header: Tensor, version: int = FORMAT_VERSION) -> dict[str, Any]:
    """Return the values of a header of that version, or raise ``ValueError``."""
    entries = header.detach().cpu().float()
    try:
        if not ((entries - entries.round().clamp(0, 255)).abs() <= _MOST_DRIFT).all():
            raise ValueError("these are not bytes")
        values = json.loads(entries.round().to(torch.uint8).numpy().tobytes())
        found = values.pop("format")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(
            "the header is damaged. Averaging does that if it mixes a fitted layer with an unfitted one, or two "
            "codebooks: calibrate before the average is created, or calibrate the average itself."
        ) from error
    if found != version:
        raise ValueError(f"the checkpoint has format {found!r}, not {version}. Upgrade torch_gibq.")
    return values
