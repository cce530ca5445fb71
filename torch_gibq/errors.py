"""The exceptions that callers may want to catch by name."""

import contextlib
import sys
import warnings
from collections.abc import Iterator

_INNER_PACKAGES = ("torch_gibq", "torch", "contextlib")


class PacketError(ValueError):
    """A packet is damaged, or was not written by this layer with this shape, mask and counter."""


class NotFittedError(RuntimeError):
    """A layer was used before ``fit``, ``calibrate`` or ``load_state_dict`` set it up."""


class FitWarning(UserWarning):
    """A fit went through, but the data or the budget will make it serve poorly."""


def warn(message: str) -> None:
    """Raise a :class:`FitWarning` at the line that called into the library."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER_PACKAGES:
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


@contextlib.contextmanager
def naming_errors(prefix: str) -> Iterator[None]:
    """Put ``prefix``, such as the name of a layer, before the message of any ``ValueError`` from the block."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{prefix}: {error}",)
        raise
