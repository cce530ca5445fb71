"""How the compiled loops are built, chosen and spread over threads.

Loops live in ``*_kernels.py`` modules, which are imported on first use so that numba stays out of
``import torch_gibq``. They release the GIL and run on plain Python threads: numba's own thread pools
ignore ``torch.set_num_threads`` and can abort a forked ``DataLoader`` worker.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch
from torch import Tensor


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a ``numba.njit`` decorator that caches machine code wherever a folder is writable."""
    import numba

    def compile_lazily(function: Callable[..., Any]) -> Any:
        jit = functools.partial(numba.njit, nogil=True, error_model="numpy", **options)
        try:
            return jit(cache=True)(function)
        except RuntimeError:  # Neither the install nor the home folder is writable.
            return jit()(function)

    return compile_lazily


def runs_compiled(tensor: Tensor) -> bool:
    """Whether ``tensor`` holds real CPU memory and no tracer needs to see the operations on it."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return (
        tensor.device.type == "cpu"
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    )


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(thread_name_prefix="torch_gibq")


def run_in_threads(work: Callable[[int, int], object], count: int, *, grain: int = 1) -> None:
    """Call ``work(start, stop)`` over ``range(count)`` on at most ``torch.get_num_threads()`` threads.

    ``grain`` is the fewest items that are worth a thread of their own.
    """
    threads = max(1, min(torch.get_num_threads(), count // max(1, grain)))
    edges = [count * part // threads for part in range(threads + 1)]
    others = [_pool(os.getpid()).submit(work, edges[part], edges[part + 1]) for part in range(1, threads)]
    try:
        work(edges[0], edges[1])
    finally:
        wait(others)
    for other in others:
        other.result()
