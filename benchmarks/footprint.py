"""Memory and first-call times, each in a new process: ``python -m benchmarks.footprint``."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

import torch_gibq as gibq
from benchmarks.search import MAIN_SHAPES, Shape, gaussian_problem
from benchmarks.timing import print_table

FIT_BATCH = 4096
FIT_BATCHES = (50, 500)


def in_new_process(function: Callable[..., float], *arguments: Any) -> float:
    # Forked from a small server: a spawned child would inherit this process's peak memory.
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def search_megabytes(shape: Shape) -> float:
    """How far one search raises the peak resident memory, beyond the indices that it returns."""
    gibq.nearest_code(*gaussian_problem((1024, *shape[1:])))
    vectors, codebook = gaussian_problem(shape)
    before = peak_megabytes()
    indices = gibq.nearest_code(vectors, codebook)
    return max(0, peak_megabytes() - before - indices.nbytes / 1e6)


def fit_megabytes(batches: int) -> float:
    stream = (torch.randn(FIT_BATCH, 100) for _ in range(batches))
    gibq.fit_codec(((x, x[:, :70] + torch.randn(FIT_BATCH, 70)) for x in stream), bits=100)
    return peak_megabytes()


def search_once() -> None:
    gibq.nearest_code(*gaussian_problem((8, 8, 8)))


def code_once() -> None:
    z = torch.randn(100, 8)
    layer = gibq.RateAllocatedECDQ(8, 24).fit(z)
    layer.decompress(layer.compress(z))


def first_call_seconds(call: Callable[[], None], cache_folder: str) -> float:
    os.environ["NUMBA_CACHE_DIR"] = cache_folder
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def first_call_row(name: str, call: Callable[[], None]) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        return [name, *(f"{in_new_process(first_call_seconds, call, folder):.1f}" for _ in range(2))]


def main() -> None:
    shapes = [*MAIN_SHAPES, *((10 * count, *rest) for count, *rest in MAIN_SHAPES), (1_000_000, 8, 4096)]
    rows = ((shape, f"{in_new_process(search_megabytes, shape):.1f}") for shape in shapes)
    print_table("nearest_code", ("Vectors, width, codes", "Working memory (MB)"), rows)
    rows = ((count * FIT_BATCH, f"{in_new_process(fit_megabytes, count):.0f}") for count in FIT_BATCHES)
    print_table("fit_codec on a stream", ("Samples", "Peak memory of the process (MB)"), rows)
    calls = {"nearest_code": search_once, "fit, compress and decompress": code_once}
    print_table("First call", ("Call", "Compiling (s)", "Cached (s)"), map(first_call_row, calls, calls.values()))


if __name__ == "__main__":
    main()
