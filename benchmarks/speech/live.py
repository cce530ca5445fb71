"""One packet every 20 ms: at a mean rate, with losses, and under a cap."""

from collections.abc import Iterator

import torch
from torch import Tensor

import torch_gibq as gibq
from benchmarks.timing import print_table

from .setup import BITS_PER_STAGE, STAGES, Point, Setup, saving

BUDGETS = (44, 64, 88, 120, 184)
LOST_SHARE = 0.05
BURSTS = (1, 3, 6)


def show_live(setup: Setup) -> None:
    curve = [streamed(setup, setup.layer(bits)) for bits in BUDGETS]
    print("Streams:", "; ".join(map(str, curve)))
    rows = ((stock, saving(stock, curve)) for stock in setup.stock)
    print_table("Bytes saved at Lyra's PESQ, live", ("Lyra: bits a frame, PESQ, STOI", "Saved"), rows)


def show_loss(setup: Setup) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for burst in BURSTS:
            is_lost = losses(setup.latents.shape[::2], burst)
            for stages in STAGES:
                bits = BITS_PER_STAGE * stages
                stock = setup.decoded(bits, repeated(setup.stock_latents(stages), is_lost))
                yield burst, f"{is_lost.float().mean():.1%}", stock, streamed(setup, setup.layer(bits), is_lost)

    header = ("Frames in a burst", "Lost", "Lyra with its last frame repeated", "Ours")
    print_table("The same packets lost: bits a frame, PESQ, STOI", header, rows())


def show_caps(setup: Setup) -> None:
    rows = ((int(stock.bits // 8), stock, streamed(setup, setup.layer(stock.bits, cap=True))) for stock in setup.stock)
    print_table("Frames of one size: bits a frame, PESQ, STOI", ("Bytes", "Lyra", "Ours"), rows)


def streamed(setup: Setup, layer: gibq.ContextQuantizer, is_lost: Tensor | None = None) -> Point:
    up = layer.stream()
    down = layer.stream()
    lengths = []
    frames = []
    for time, frame in enumerate(setup.latents.split(1, 2)):
        packets = up.compress(frame)
        lengths += map(len, packets)
        if is_lost is not None:
            packets = [None if lost else packet for packet, lost in zip(packets, is_lost[:, time], strict=True)]
        frames.append(down.decompress(packets))
    assert not layer.cap or max(lengths) <= layer.bits_per_position // 8
    return setup.decoded(8 * sum(lengths) / len(lengths), torch.cat(frames, 2))


def losses(shape: torch.Size, burst: int) -> Tensor:
    """Return which packets (clips, frames) are lost. The first of each clip arrives, so that there is one to repeat."""
    chances = torch.rand(shape[0], shape[1] // burst + 1, generator=torch.Generator().manual_seed(burst))
    is_lost = (chances <= chances.quantile(LOST_SHARE)).repeat_interleave(burst, 1)[:, : shape[1]]
    return is_lost & (torch.arange(shape[1]) > 0)


def repeated(latents: Tensor, is_lost: Tensor) -> Tensor:
    last_arrived = torch.arange(latents.shape[2]).where(~is_lost, 0).cummax(1).values
    return latents.gather(2, last_arrived[:, None].expand_as(latents))
