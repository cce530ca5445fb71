"""`nearest_code` against faiss, and its growth in time: ``python -m benchmarks.search``."""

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


def growth_row(shape: Shape) -> tuple[object, ...]:
    small = gaussian_problem(shape)
    large = gaussian_problem((10 * shape[0], *shape[1:]))
    seconds = median_seconds({"1x": lambda: nearest_code(*small), "10x": lambda: nearest_code(*large)})
    return shape, f"{seconds['10x'] / seconds['1x']:.1f}x"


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
    print_table("Ten times the vectors", ("Case", "Time"), map(growth_row, MAIN_SHAPES))


if __name__ == "__main__":
    main()
