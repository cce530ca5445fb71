"""Time beside the stock model's, and memory, from Kodak's size to 4K."""

import functools
import time
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.memory import peak_megabytes
from benchmarks.timing import median_seconds, print_table

from .receivers import in_new_process
from .setup import Setup, through

SIZES = ((512, 768), (1088, 1920), (2176, 3840))
SEARCHED_ROUNDS = 8


def show_time(setup: Setup) -> None:
    codec = setup.codec()

    def row(size: tuple[int, int]) -> tuple[object, ...]:
        x = enlarged(setup, size)
        races = {"stock": lambda: setup.stock_round_trip(x), "ours": lambda: through(codec)(x)}
        seconds = median_seconds(races, rounds=9 if size == SIZES[0] else 2)
        plain, searched = (in_new_process(setup, f"cost {size[0]} {size[1]} {effort}") for effort in (0, 1))
        costs = (seconds["ours"], plain["megabytes"], searched["seconds"], searched["megabytes"])
        megapixels = size[0] * size[1] / 1e6
        return size, f"{seconds['ours'] / seconds['stock']:.2f}", *(f"{cost / megapixels:.3g}" for cost in costs)

    header = ("Image", "Over the stock model's time", "s/Mpx", "MB/Mpx", "s/Mpx at effort 1", "MB/Mpx at effort 1")
    print_table("Compress plus decompress", header, map(row, SIZES))


def show_round(setup: Setup) -> None:
    """The decoder's own pass takes a gradient for its input alone, as the search does."""
    codec = setup.codec()
    x = setup.kodak[0]
    latent = codec.model.g_a(x)

    @torch.enable_grad()
    def forward_and_backward() -> None:
        y = latent.clone().requires_grad_()
        torch.autograd.grad((codec.model.g_s(y) - x).square().mean(), y)

    races = {effort: functools.partial(codec.compress, x, effort=effort) for effort in (0, SEARCHED_ROUNDS)}
    seconds = median_seconds(races | {"decoder": forward_and_backward}, rounds=5)
    each_round = (seconds[SEARCHED_ROUNDS] - seconds[0]) / SEARCHED_ROUNDS
    print(f"A round takes {each_round:.2f} s, {each_round / seconds['decoder']:.2f} times the decoder's two passes.")


def measure_cost(setup: Setup, height: int, width: int, effort: int) -> dict[str, float]:
    round_trip = through(setup.codec(), effort=effort)
    x = enlarged(setup, (height, width))
    round_trip(x[..., :64, :64])
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak to the present size.
    before = peak_megabytes()
    start = time.perf_counter()
    round_trip(x)
    return {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes() - before}


def enlarged(setup: Setup, size: tuple[int, int]) -> Tensor:
    return setup.kodak[0].repeat(1, 1, 5, 5)[..., : size[0], : size[1]].contiguous()
