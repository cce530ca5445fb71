"""The layers against their peers, and their growth in time: ``python -m benchmarks.speed``."""

import copy
from collections.abc import Callable

import faiss
import timm
import torch
from compressai.entropy_models import EntropyBottleneck
from torch import Tensor, nn
from vector_quantize_pytorch import VectorQuantize

import torch_gibq as gibq
from benchmarks.search import MAIN_SHAPES, Shape
from benchmarks.timing import median_seconds, print_ratios, print_table

Work = Callable[[], object]

TOKENS = 8
PACKETS = (4096, 64)
MAPS = (8, 64, 32, 32)
BITS_PER_VALUE = 3
KMEANS_SHAPES = [(65536, 3, 512), (65536, 8, 256), (65536, 16, 1024)]


def vq_steps(shape: Shape) -> tuple[Work, Work]:
    """One training step of ``VMIVQ``, and of the peer with its defaults, on the same tokens."""
    vectors, width, codes = shape
    z = torch.randn(vectors // TOKENS, TOKENS * width, requires_grad=True)
    ours = gibq.VMIVQ(TOKENS * width, TOKENS, codes.bit_length() - 1).fit(z[: 2 * codes].detach())
    peer = VectorQuantize(width, codes)

    def our_step() -> None:
        result = ours.quantize(z)
        (result.values.sum() + result.loss).backward()

    def peer_step() -> None:
        values, _, loss = peer(z.view(-1, TOKENS, width))
        (values.sum() + loss).backward()

    return our_step, peer_step


def scalar_pair(shape: tuple[int, ...]) -> tuple[Tensor, gibq.RateAllocatedECDQ, EntropyBottleneck]:
    """Features whose unit-step rounding takes about three bits, and both layers with their defaults."""
    z = 2 * torch.randn(shape)
    ours = gibq.RateAllocatedECDQ(shape[1], BITS_PER_VALUE * z[0].numel(), dim=1).fit(2 * torch.randn(shape))
    peer = EntropyBottleneck(shape[1])
    peer.update()
    return z, ours, peer


def round_trips(shape: tuple[int, ...]) -> tuple[Work, Work]:
    z, ours, peer = scalar_pair(shape)
    return (
        lambda: ours.decompress(ours.compress(z), shape[2:]),
        torch.no_grad()(lambda: peer.decompress(peer.compress(z), shape[2:])),
    )


def scalar_steps(shape: tuple[int, ...]) -> tuple[Work, Work]:
    """One training step of each, through the values and the rate."""
    z, ours, peer = scalar_pair(shape)
    z.requires_grad_()

    def our_step() -> None:
        result = ours.quantize(z)
        (result.values.sum() + result.bits.sum()).backward()

    def peer_step() -> None:
        values, likelihoods = peer(z)
        (values.sum() - likelihoods.log2().sum()).backward()

    return our_step, peer_step


def codebook_fitting_row(shape: Shape) -> tuple[object, ...]:
    """All of ``BlockVQ.fit`` against faiss's default k-means, with distortion on held-out vectors."""
    vectors, width, codes = shape
    train, test = torch.randn(2, vectors, width) * torch.linspace(1, 2, width)
    ours = gibq.BlockVQ(width, 1, codes.bit_length() - 1)
    peer = faiss.Kmeans(width, codes)
    seconds = median_seconds({"ours": lambda: ours.fit(train), "faiss": lambda: peer.train(train.numpy())}, rounds=3)
    our_error = (ours.decompress(ours.compress(test)) - test).square().sum(1).mean()
    distortion = float(our_error) / peer.assign(test.numpy())[0].mean()
    times = (f"{1e3 * time:.0f}" for time in seconds.values())
    return shape, *times, f"{seconds['faiss'] / seconds['ours']:.2f}x", f"{distortion:.4f}"


def split_time_ratio(plain: nn.Module, sender: nn.Module, receiver: nn.Module, image: Tensor) -> float:
    """The time of the sender plus the receiver over that of the plain model."""
    with torch.no_grad():
        seconds = median_seconds({"plain": lambda: plain(image), "split": lambda: receiver(sender(image))}, rounds=31)
    return seconds["split"] / seconds["plain"]


def inserted_rows() -> list[tuple[object, ...]]:
    plain = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    octaves = (nn.functional.interpolate(torch.randn(64, 3, side, side), 224) for side in (4, 14, 56, 224))
    images = sum(octaves) / 2
    rows = []
    for size in (256, 1024):
        halves = gibq.split(gibq.insert(copy.deepcopy(plain), "layer3", images, 8 * size, progress=False))
        rows.append((size, f"{split_time_ratio(plain, *halves, images[:1]):.2f}x"))
    return rows


def growth_row(name: str, build: Callable[..., tuple[Work, Work]], shape: tuple[int, ...]) -> tuple[object, ...]:
    seconds = median_seconds({"1x": build(shape)[0], "10x": build((10 * shape[0], *shape[1:]))[0]})
    return name, shape, f"{seconds['10x'] / seconds['1x']:.1f}x"


def main() -> None:
    torch.manual_seed(0)
    faiss.omp_set_num_threads(torch.get_num_threads())
    print(f"## Layers on {torch.get_num_threads()} threads")
    races = [
        ("VMIVQ forward and backward", "vector-quantize-pytorch", vq_steps, MAIN_SHAPES),
        ("Compress plus decompress", "EntropyBottleneck", round_trips, [PACKETS, MAPS]),
        ("ECDQ forward and backward", "EntropyBottleneck", scalar_steps, [MAPS]),
    ]
    for title, peer, build, shapes in races:
        seconds = {str(shape): median_seconds(dict(zip(("ours", peer), build(shape), strict=True))) for shape in shapes}
        print_ratios(title, peer, seconds)
    print_table(
        "BlockVQ.fit against faiss Kmeans",
        ("Case", "Ours (ms)", "faiss (ms)", "Speed-up", "Distortion, ours over faiss"),
        map(codebook_fitting_row, KMEANS_SHAPES),
    )
    print_table("ResNet-18 split after layer3, one generated image", ("Bytes", "Time over plain"), inserted_rows())
    print_table(
        "Ten times the batch",
        ("Work", "Case", "Time"),
        (growth_row(title, build, shape) for title, _, build, shapes in races for shape in shapes),
    )


if __name__ == "__main__":
    main()
