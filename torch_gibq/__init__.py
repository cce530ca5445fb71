"""Task-oriented quantization for PyTorch: spend a bit budget on what the task needs, in real bytes."""
# ruff: noqa: F405

import importlib.util
from typing import TYPE_CHECKING, Any

from .errors import FitWarning, NotFittedError, PacketError
from .formats.moved_modules import answer_to_old_names

answer_to_old_names()

__version__ = "0.1.0"

__all__ = [
    "VMIVQ",
    "BlockVQ",
    "ConditionalQuantizer",
    "ContextQuantizer",
    "FitWarning",
    "GIBProjection",
    "LatentCodec",
    "LatticeQuantizerD4",
    "Moments",
    "NotFittedError",
    "PacketError",
    "Quantized",
    "Quantizer",
    "RateAllocatedECDQ",
    "TaskCodec",
    "TrellisQuantizer",
    "allocate_bits",
    "calibrate",
    "cca_init",
    "export",
    "finetune",
    "fit_codec",
    "fit_latent_codec",
    "generate",
    "insert",
    "load",
    "losses",
    "nearest_code",
    "nearest_d4",
    "record",
    "remove",
    "save",
    "split",
    "sweep",
]

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Import the library on its first use, so that ``torch_gibq.runtime`` can do without torch."""
        is_module = name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f".{name}", __name__)
        if name == "runtime" or not (name in __all__ or is_module):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        public = vars(importlib.import_module("._public", __name__))
        globals().update({each: public[each] for each in __all__ if each in public})
        globals().pop("__getattr__", None)
        return getattr(importlib.import_module(__name__), name)

    def __dir__() -> list[str]:
        return sorted({*__all__, *globals()})
