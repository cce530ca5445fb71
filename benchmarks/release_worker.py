"""One side of ``benchmarks.release``. It reads "next" to set up and name a piece of work, and "time" to time that."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch

import torch_gibq as gibq

SHAPES = ((4096, 64), (8, 64, 32, 32))
BITS_PER_VALUE = 2
PAUSE_SECONDS = 0.05
TURN_SECONDS = 0.03
LAYERS = {
    "ECDQ": gibq.RateAllocatedECDQ,
    "D4": gibq.LatticeQuantizerD4,
    "trellis": gibq.TrellisQuantizer,
    "capped ECDQ": partial(gibq.RateAllocatedECDQ, cap=True),
    "capped trellis": partial(gibq.TrellisQuantizer, cap=True),
}

Work = tuple[str, Callable[[], object]]


def train_step(layer: gibq.Quantizer, z: torch.Tensor) -> None:
    result = layer.quantize(z.detach().requires_grad_())
    (result.values.sum() + result.bits.sum() + result.loss).backward()


def calls_of(name: str, layer: gibq.Quantizer, z: torch.Tensor) -> Iterator[Work]:
    shape = tuple(z.shape)
    yield f"{name} compress {shape}", partial(layer.compress, z)
    yield f"{name} decompress {shape}", partial(layer.decompress, layer.compress(z), shape[2:])
    yield f"{name} training step {shape}", partial(train_step, layer, z)
    if z.dim() == 2:
        yield f"{name} one packet, both ends", lambda: layer.decompress(layer.compress(z[:1]))


def all_work() -> Iterator[Work]:
    for shape in SHAPES:
        train, z = torch.randn(2, *shape)
        for name, kind in LAYERS.items():
            yield from calls_of(name, kind(shape[1], BITS_PER_VALUE * z[0].numel(), dim=1).fit(train), z)
    train, z = torch.randn(2, *SHAPES[0])
    yield from calls_of("BlockVQ", gibq.BlockVQ(64, 16, 8).fit(train), z)
    yield from calls_of("VMIVQ", gibq.VMIVQ(64, 16, 8).fit(train), z)
    for name in ("ECDQ", "trellis", "capped trellis"):
        yield f"{name} fit", partial(LAYERS[name](64, 128).fit, train)
    scales = 4 * torch.rand(1, 192, 32, 48)
    y = scales * torch.randn(scales.shape)
    conditional = gibq.ConditionalQuantizer()
    yield "conditional compress", partial(conditional.compress, y, scales)
    yield "conditional decompress", partial(conditional.decompress, conditional.compress(y, scales), scales)


def median_seconds(run: Callable[[], object]) -> float:
    seconds: list[float] = []
    while sum(seconds) < TURN_SECONDS:
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    time.sleep(PAUSE_SECONDS)  # The threads stop spinning before the other side's turn.
    return statistics.median(seconds)


def main() -> None:
    torch.manual_seed(0)
    works = all_work()
    for request in sys.stdin:
        if request.strip() == "next":
            name, run = next(works, ("", list))
            run()
            print(name, flush=True)
        else:
            print(median_seconds(run), flush=True)


if __name__ == "__main__":
    main()
