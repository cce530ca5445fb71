"""Runs ONNX graphs, in an onnxruntime whose telemetry is off."""

import contextlib
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_SWITCH = "ORT_DISABLE_TELEMETRY"
_NO = ("0", "false", "no", "off")


class Graph:
    def __init__(self, path: Path, threads: int | None = None, providers: Sequence[Any] | None = None) -> None:
        onnxruntime = import_onnxruntime()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads or 0
        options.log_severity_level = 4  # It would print what it raises.
        # Workers that wait actively would take the cores from the coder and from the other half.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        options.enable_mem_pattern = False  # It would reserve another block for each size of input.
        _register_shared_arena()
        options.add_session_config_entry("session.use_env_allocators", "1")
        self._name = path.name
        self._session = onnxruntime.InferenceSession(path, options, providers or ["CPUExecutionProvider"])
        self._inputs = [each.name for each in self._session.get_inputs()]

    def run(self, named: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """The graph takes those of the inputs that it reads."""
        inputs = {name: named[name] for name in self._inputs}
        try:
            return self._session.run(None, inputs)
        except Exception as error:  # Its types have no common base.
            sizes = ", ".join(str(each.shape) for each in inputs.values())
            raise ValueError(f"{self._name} fails on inputs of {sizes}: {error}") from error


@functools.cache
def _register_shared_arena() -> None:
    """Graphs run in turns, so one's working memory can serve the next."""
    onnxruntime = import_onnxruntime()
    arena = onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR
    place = onnxruntime.OrtMemoryInfo("Cpu", arena, 0, onnxruntime.OrtMemType.DEFAULT)
    with contextlib.suppress(RuntimeError):  # The program may have registered its own.
        onnxruntime.create_and_register_allocator(place, onnxruntime.OrtArenaCfg({}))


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
        message = "torch_gibq.runtime needs onnxruntime. Run: pip install onnxruntime"
        raise ModuleNotFoundError(message, name="onnxruntime") from error
    if not is_wanted:
        # The variable comes too late for an onnxruntime that was imported earlier, and some Windows builds ignore it.
        onnxruntime.disable_telemetry_events()
    return onnxruntime
