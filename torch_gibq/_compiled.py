"""How the compiled loops are built, chosen and spread over threads.

Loops live in ``*_kernels.py`` modules, which are imported on first use so that numba stays out of
``import torch_gibq``. They release the GIL and run on torch's own OpenMP threads, or on Python threads
where those are out of reach: numba's thread pools ignore ``torch.set_num_threads`` and can abort a forked
``DataLoader`` worker.
"""

import ast
import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from types import ModuleType
from typing import Any

_IMPORTING_PROCESS = os.getpid()
_TeamTask = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class _ForgivingCache:
    """Wraps numba's cache, which fails for good on a file that a crash or a full disk cut short."""

    def __init__(self, cache: Any) -> None:
        self.cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self.cache.load_overload(*arguments)
        except Exception:  # The unpickler raises nearly any type.
            with contextlib.suppress(OSError):
                self.cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            self.cache.save_overload(*arguments)


def _imported_names(module: ModuleType, source: bytes) -> Iterator[str]:
    """Yield the dotted names that a module imports at its top level. Some are of modules, and some of their members."""
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            base = importlib.util.resolve_name("." * statement.level + (statement.module or ""), module.__package__)
            yield base
            yield from (f"{base}.{alias.name}" for alias in statement.names)


@functools.cache
def _source_digest(module_name: str) -> str:
    """Hash the source of a module, and of all that it imports, also indirectly, from its own package or from ours."""
    packages = {module_name.partition(".")[0], __package__}
    sources: dict[str, bytes] = {}
    waiting = [module_name]
    while waiting:
        name = waiting.pop()
        if name in sources or name not in sys.modules or name.partition(".")[0] not in packages:
            continue
        module = sys.modules[name]
        file = getattr(module, "__file__", None)
        if file is not None and file.endswith((".py", ".pyc")):
            sources[name] = Path(file).read_bytes()
            waiting += _imported_names(module, sources[name])
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a ``numba.njit`` decorator that caches machine code wherever a folder is writable.

    Machine code includes the kernels that it calls and the constants that it reads, but numba watches only the
    function's own file, and ignores its bounds check. It names a cache file after the function, though. So the name
    is extended by all else that the code depends on.
    """
    import numba

    def compile_lazily(function: Callable[..., Any]) -> Any:
        jit = functools.partial(numba.njit, nogil=True, error_model="numpy", **options)
        try:
            digest = _source_digest(function.__module__)
        except (OSError, SyntaxError, ValueError):  # Without the sources, stale code could not be told.
            return jit()(function)
        is_checked = numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
        function.__qualname__ += f"_{digest}_checked" if is_checked else f"_{digest}"
        try:
            dispatcher = jit(cache=True)(function)
        except RuntimeError:  # Neither the install nor the home folder is writable.
            return jit()(function)
        if hasattr(dispatcher, "_cache"):
            dispatcher._cache = _ForgivingCache(dispatcher._cache)
        return dispatcher

    return compile_lazily


def _thread_count() -> int:
    """Follow torch's setting where it has been imported. The loops themselves need only numpy."""
    torch = sys.modules.get("torch")
    return torch.get_num_threads() if torch else os.cpu_count() or 1


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(thread_name_prefix="torch_gibq")


@functools.cache
def _openmp_parallel() -> Any:
    """Return the entry point of the OpenMP runtime that torch is linked to, or None."""
    torch = sys.modules.get("torch")
    if sys.platform != "linux" or not torch or not torch.backends.openmp.is_available():
        return None
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = (_TeamTask, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


def _run_together(task: Callable[[], None], threads: int) -> None:
    """Run ``task`` on this thread and on others, and return when all are done."""
    # torch's workers spin for milliseconds after each operation, so any other thread would find the cores
    # taken. They do not survive a fork, though.
    parallel = _openmp_parallel() if os.getpid() == _IMPORTING_PROCESS else None
    if parallel is not None:
        # Always the whole team: OpenMP ends the threads that a smaller one leaves out.
        parallel(_TeamTask(lambda _: task()), None, _thread_count(), 0)
        return
    others = [_pool(os.getpid()).submit(task) for _ in range(threads - 1)]
    try:
        task()
    finally:
        wait(others)


def run_in_threads(work: Callable[[int, int], object], count: int, *, grain: int = 1) -> None:
    """Call ``work(start, stop)`` over ``range(count)`` on at most ``torch.get_num_threads()`` threads.

    ``grain`` is the fewest items that are worth a thread of their own.
    """
    threads = min(_thread_count(), count // max(1, grain))
    if threads <= 1:
        work(0, count)
        return
    waiting = deque((count * part // threads, count * (part + 1) // threads) for part in range(threads))
    errors: list[BaseException] = []

    def take_parts() -> None:
        try:
            while not errors:
                try:
                    start, stop = waiting.popleft()
                except IndexError:
                    return
                work(start, stop)
        except BaseException as error:  # It cannot travel through OpenMP, so it is raised below.
            errors.append(error)

    _run_together(take_parts, threads)
    take_parts()  # Finds nothing, unless an interrupt struck between OpenMP and the handler above.
    if errors:
        raise errors[0]
