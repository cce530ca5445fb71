"""Dither that sender and receiver derive alike, on any device, without sending it."""

from typing import Any

DITHER_LEVELS = 1 << 16
DITHER_CONTEXTS = 16
"""The rows of a table that the dither chooses from. Knowing it to a sixteenth of a step costs under 0.002 bit."""

_PRIME = (1 << 31) - 1


def dither_levels(seed: Any, counter: Any, element: Any) -> Any:
    """Hash three integers, or int64 tensors or arrays of them, to integers that are uniform below ``DITHER_LEVELS``.

    Squaring modulo a prime needs no bit operations and never overflows, so every backend and exporter
    gives the same integers.
    """
    key = (counter % _PRIME * 1_583_458_089 + seed % _PRIME) % _PRIME
    mixed = (element % _PRIME * 950_706_376 + 742_938_285) % _PRIME
    mixed = (mixed * mixed + key) % _PRIME
    mixed = (mixed * mixed + 1_226_874_159) % _PRIME
    return (mixed * mixed + key) % _PRIME % DITHER_LEVELS


def dither_offsets(levels: Any) -> Any:
    """Return the dither in steps for float32 levels. It is uniform between -1/2 and 1/2, and exact."""
    return (levels - (DITHER_LEVELS - 1) / 2) / DITHER_LEVELS


def dither_contexts(offsets: Any) -> Any:
    """Return which row of a table codes a symbol under this dither, as floats that are still to be rounded down."""
    return (offsets + 0.5) * DITHER_CONTEXTS
