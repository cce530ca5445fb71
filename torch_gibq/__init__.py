"""Task-oriented quantization for PyTorch: spend a bit budget on what the task needs, in real bytes."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import FitWarning, NotFittedError, PacketError
from .formats.moved_modules import answer_to_old_names

answer_to_old_names()

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Import the library on its first use, so that ``torch_gibq.runtime`` can do without torch."""
        if name == "runtime" or (name.startswith("_") and name != "__all__"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        public = importlib.import_module("._public", __name__)
        globals().update({each: getattr(public, each) for each in public.__all__})
        globals()["__all__"] = [*public.__all__, *(kind.__name__ for kind in (FitWarning, NotFittedError, PacketError))]
        globals().pop("__getattr__", None)
        return getattr(importlib.import_module(__name__), name)

    def __dir__() -> list[str]:
        return sorted({*importlib.import_module(__name__).__all__, *globals()})
