"""`nearest_code` against faiss, and its growth in time and memory: ``python -m benchmarks.search``."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import faiss
import torch
from torch import Tensor

from benchmarks.timing import median_seconds, print_ratios, print_table
from torch_gibq.search.nearest import nearest_code

Shape = tuple[int, int, int]  # vectors, width, codes

MAIN_SHAPES = [(24576, 3, 512), (16384, 8, 1024), (16384, 64, 1024)]
WIDTH_SWEEP = [(8192, width, 1024) for width in (1, 2, 4, 8, 16, 32, 64, 128, 256)]
CODE_SWEEP = [(4096, 16, codes) for codes in (2, 16, 256, 4096, 65536)]
SMALL_BATCHES = [(256, 3, 512), (256, 8, 1024), (256, 64, 1024)]


def gaussian_problem(shape: Shape) -> tuple[Tensor, Tensor]:
    count, width, num_codes = shape
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, width, generator=generator), torch.randn(num_codes, width, generator=generator)


def race_faiss(shape: Shape) -> dict[str, float]:
    """Time both searches. faiss builds its index beforehand; our time includes packing the codebook."""
    vectors, codebook = gaussian_problem(shape)
    index = faiss.IndexFlatL2(codebook.shape[1])
    index.add(codebook.numpy())
    queries = vectors.numpy()
    agreement = (nearest_code(vectors, codebook).numpy() == index.search(queries, 1)[1][:, 0]).mean()
    if agreement < 0.9:  # faiss rounds in float32, so it misses near ties, most of all at width 1.
        raise RuntimeError(f"The searches agree on only {agreement:.1%} of {shape}.")
    return median_seconds({"ours": lambda: nearest_code(vectors, codebook), "faiss": lambda: index.search(queries, 1)})


def in_new_process(function: Callable[..., float], *arguments: Any) -> float:
    # Forked from a small server: a spawned child would inherit this process's peak memory.
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def working_megabytes(shape: Shape) -> float:
    """Return how far one search raises the peak resident memory, beyond the indices that it returns."""
    nearest_code(*gaussian_problem((1024, *shape[1:])))
    vectors, codebook = gaussian_problem(shape)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    indices = nearest_code(vectors, codebook)
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return max(0, growth * (1 if sys.platform == "darwin" else 1024) - indices.nbytes) / 1e6


def first_call_seconds(cache_folder: str) -> float:
    os.environ["NUMBA_CACHE_DIR"] = cache_folder
    problem = gaussian_problem((8, 8, 8))
    start = time.perf_counter()
    nearest_code(*problem)
    return time.perf_counter() - start


def growth_row(shape: Shape) -> tuple[object, ...]:
    larger = (10 * shape[0], *shape[1:])
    small, large = gaussian_problem(shape), gaussian_problem(larger)
    seconds = median_seconds({"1x": lambda: nearest_code(*small), "10x": lambda: nearest_code(*large)})
    megabytes = (f"{in_new_process(working_megabytes, each):.1f}" for each in (shape, larger))
    return shape, f"{seconds['10x'] / seconds['1x']:.1f}x", *megabytes


def main() -> None:
    faiss.omp_set_num_threads(torch.get_num_threads())
    print(f"## Nearest code on {torch.get_num_threads()} threads; cases are (vectors, width, codes)")
    for title, shapes in (
        ("Against faiss IndexFlatL2", MAIN_SHAPES),
        ("By width", WIDTH_SWEEP),
        ("By codebook size", CODE_SWEEP),
        ("Small batches", SMALL_BATCHES),
    ):
        print_ratios(title, "faiss", {str(shape): race_faiss(shape) for shape in shapes})
    print_table(
        "Ten times the vectors",
        ("Case", "Time", "Working memory (MB)", "At ten times (MB)"),
        map(growth_row, MAIN_SHAPES),
    )
    huge = (1_000_000, 8, 4096)
    print(f"\nWorking memory for {huge}: {in_new_process(working_megabytes, huge):.1f} MB.")
    with tempfile.TemporaryDirectory() as folder:
        cold, cached = (in_new_process(first_call_seconds, folder) for _ in range(2))
    print(f"First call: {cold:.1f} s to compile, {cached:.1f} s in later processes.")


if __name__ == "__main__":
    main()
