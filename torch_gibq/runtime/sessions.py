"""Imports onnxruntime with its telemetry off."""

import functools
import os
from typing import Any

_SWITCH = "ORT_DISABLE_TELEMETRY"
_NO = ("0", "false", "no", "off")


@functools.cache
def import_onnxruntime() -> Any:
    """Return onnxruntime, whose official builds report to Microsoft unless they are told not to.

    A user who wants that sets ``ORT_DISABLE_TELEMETRY=0``, and then nothing is changed.
    """
    is_wanted = os.environ.get(_SWITCH, "").strip().lower() in _NO
    if not is_wanted:
        os.environ[_SWITCH] = "1"
    try:
        import onnxruntime
    except ImportError as error:
        raise ImportError("torch_gibq.runtime needs onnxruntime. Run: pip install onnxruntime") from error
    if not is_wanted:
        # The variable comes too late for an onnxruntime that was imported earlier, and some Windows builds ignore it.
        onnxruntime.disable_telemetry_events()
    return onnxruntime
