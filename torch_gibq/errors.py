"""The two exceptions that callers may want to catch by name."""


class PacketError(ValueError):
    """A packet is damaged, or was not written by this layer with this shape, mask and counter."""


class NotFittedError(RuntimeError):
    """A layer was used before ``fit``, ``calibrate`` or ``load_state_dict`` set it up."""
