"""The exceptions that callers may want to catch by name."""

import contextlib
from collections.abc import Iterator


class PacketError(ValueError):
    """A packet is damaged, or was not written by this layer with this shape, mask and counter."""


class NotFittedError(RuntimeError):
    """A layer was used before ``fit``, ``calibrate`` or ``load_state_dict`` set it up."""


class FitWarning(UserWarning):
    """A fit went through, but the data or the budget will make it serve poorly."""


@contextlib.contextmanager
def naming_errors(prefix: str) -> Iterator[None]:
    """Put ``prefix``, such as the name of a layer, before the message of any ``ValueError`` from the block."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{prefix}: {error}",)
        raise
