"""The modules, one to a file."""

# Each quantizer registers its name when it is imported, and a checkpoint may name any of them.
from . import block_vq, context, d4, ecdq, trellis, vmivq  # noqa: F401
