"""ResNet-18 cut after ``layer3``, against image codecs and CompressAI: ``python -m benchmarks.resnet_cut FOLDER``.

The folder holds one JPEG of each ImageNet class, in the classes' order by name. Even images calibrate, odd ones test.
"""

import argparse
import copy
import io
import statistics
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import timm
import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import Compose

import torch_gibq as gibq
from benchmarks import peers
from benchmarks.speed import split_time_ratio
from benchmarks.timing import print_table

SIZES = (256, 512, 1024)
BATCH = 20
IMAGE_CODECS = (("WEBP", 0), ("WEBP", 5), ("WEBP", 30), ("JPEG", 2), ("JPEG", 5), ("JPEG", 15))
PEER_STEPS = 500
PEER_BATCH = 16
CODER_OVERHEAD_BITS = 50


class Protocol:
    """The model and its images, cropped as it expects."""

    def __init__(self, folder: Path) -> None:
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in (".jpeg", ".jpg"))
        if len(paths) != 1000:
            raise SystemExit(f"{folder} holds {len(paths)} JPEG files; one of each of the 1,000 classes is needed.")
        self.model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval().requires_grad_(False)
        steps = timm.data.create_transform(**timm.data.resolve_model_data_config(self.model)).transforms
        crops = [Compose(steps[:2])(Image.open(path).convert("RGB")) for path in paths]
        self.to_tensor = Compose(steps[2:])
        self.calibration = crops[::2]
        self.test = crops[1::2]
        self.labels = torch.arange(1, 1000, 2)
        self.logits = torch.cat([*map(self.model, self.batches(self.test))])

    def batches(self, images: Sequence[Image.Image]) -> Iterator[Tensor]:
        for start in range(0, len(images), BATCH):
            yield torch.stack([self.to_tensor(image) for image in images[start : start + BATCH]])

    def score(self, packets: Sequence[bytes], receiver: Callable[[Sequence[bytes]], Tensor]) -> tuple[str, str]:
        """Mean bytes and top-1."""
        logits = torch.cat([receiver(packets[start : start + BATCH]) for start in range(0, len(packets), BATCH)])
        return f"{peers.mean_bits(packets) / 8:.1f}", self.top1(logits)

    def top1(self, logits: Tensor) -> str:
        return f"{(logits.argmax(1) == self.labels).float().mean():.1%}"


def halves(protocol: Protocol, size: int, **options: Any) -> tuple[nn.Module, nn.Module]:
    model = copy.deepcopy(protocol.model)
    data = protocol.batches(protocol.calibration)
    return gibq.split(gibq.insert(model, "layer3", data, 8 * size, progress=False, **options))


def divergence(output: Tensor, original: Tensor) -> Tensor:
    return nn.functional.kl_div(output.log_softmax(1), original.log_softmax(1), reduction="batchmean", log_target=True)


def sent(protocol: Protocol, sender: nn.Module, receiver: nn.Module, **limit: int) -> tuple[str, ...]:
    packets = [sender(batch, **limit) for batch in protocol.batches(protocol.test)]
    logits = torch.cat([*map(receiver, packets)])
    lengths = [len(packet) for part in packets for packet in part]
    figures = protocol.top1(logits), f"{divergence(logits, protocol.logits):.3f}"
    return f"{statistics.mean(lengths):.1f}", str(max(lengths)), *figures


def seed_rows(protocol: Protocol, quantizer: str, seeds: Sequence[int]) -> Iterator[tuple[object, ...]]:
    """Each seed after the first shuffles the calibration images, which gives each of them other probes."""
    test = list(zip(protocol.batches(protocol.test), protocol.logits.split(BATCH), strict=True))
    for seed in seeds:
        order = torch.randperm(len(protocol.calibration), generator=torch.Generator().manual_seed(seed))
        data = protocol.batches([protocol.calibration[index] for index in order] if seed else protocol.calibration)
        options = {"quantizer": quantizer, "quality": divergence, "progress": False}
        points = gibq.sweep(protocol.model, "layer3", [8 * size for size in SIZES], data, test, **options).points
        yield quantizer, seed, *(f"{point.quality:.4f} ({point.packet_bytes:.1f})" for point in points)


def show_seeds(protocol: Protocol) -> None:
    rows = chain(seed_rows(protocol, "trellis", range(3)), seed_rows(protocol, "ecdq", [0]))
    print_table("KL from the original (real bytes)", ("Quantizer", "Seed", *(f"{size} bytes" for size in SIZES)), rows)


def show_cap(protocol: Protocol) -> None:
    sender, receiver = halves(protocol, SIZES[-1], quantizer="trellis", cap=True)
    rows = (sent(protocol, sender, receiver, max_bytes=size) for size in (64, 128, *SIZES))
    print_table("One capped insertion", ("Mean bytes", "Most bytes", "Top-1", "KL from the original"), rows)


def show_time(protocol: Protocol) -> None:
    image = next(protocol.batches(protocol.test[:1]))
    few = copy.copy(protocol)
    few.calibration = protocol.calibration[::4]
    rows = (
        (
            name,
            *(f"{split_time_ratio(protocol.model, *halves(few, n, quantizer=name), image):.2f}x" for n in SIZES[::2]),
        )
        for name in ("trellis", "ecdq")
    )
    print_table("Both halves over the plain model", ("Quantizer", *(f"{size} bytes" for size in SIZES[::2])), rows)


def image_codec_row(protocol: Protocol, kind: str, quality: int) -> tuple[str, ...]:
    def encode(image: Image.Image) -> bytes:
        image.save(file := io.BytesIO(), kind, quality=quality, optimize=True)
        return file.getvalue()

    def receive(packets: Sequence[bytes]) -> Tensor:
        return protocol.model(next(protocol.batches([Image.open(io.BytesIO(packet)) for packet in packets])))

    return f"{kind}, quality {quality}", *protocol.score([encode(image) for image in protocol.test], receive)


def entropy_bottleneck_row(protocol: Protocol, size: int) -> tuple[str, ...]:
    """Convolutions over 2 x 2 patches, started by PCA and trained to imitate the model's output."""
    layers = list(protocol.model.children())
    bits = 8 * size - CODER_OVERHEAD_BITS
    head = nn.Sequential(*layers[:-3])
    tail = nn.Sequential(*layers[-3:])
    train, test = (torch.cat([*map(head, protocol.batches(part))]) for part in (protocol.calibration, protocol.test))
    patches = nn.functional.unfold(train, 2, stride=2).mT
    rows = patches.flatten(0, 1)
    mean = patches.mean((0, 1))
    axes = torch.linalg.eigh(rows.T.cov()).eigenvectors.flip(1).T
    count, step = peers.unit_step((rows - mean) @ axes.T, bits / patches.shape[1])
    kernels = axes[:count].reshape(count, -1, 2, 2)
    encoder = nn.Conv2d(train.shape[1], count, 2, 2)
    decoder = nn.ConvTranspose2d(count, train.shape[1], 2, 2)
    encoder.load_state_dict({"weight": kernels / step, "bias": -axes[:count] @ mean / step})
    decoder.load_state_dict({"weight": kernels * step, "bias": mean.view(-1, 4).mean(1)})

    def loss(decoded: Tensor, features: Tensor) -> Tensor:
        return divergence(tail(decoded), tail(features))

    codec = peers.LearnedBottleneck(encoder, decoder, train).fit(train, bits, loss, PEER_STEPS, PEER_BATCH, 3e-3)
    return "EntropyBottleneck", *protocol.score(codec.compress(test), lambda packets: tail(codec.decompress(packets)))


def show_peers(protocol: Protocol) -> None:
    header = ("Codec", "Bytes", "Top-1")
    print_table("The input as an image", header, (image_codec_row(protocol, *codec) for codec in IMAGE_CODECS))
    print_table("Trained at the cut", header, (entropy_bottleneck_row(protocol, size) for size in SIZES[::2]))


def main() -> None:
    parts = {"seeds": show_seeds, "cap": show_cap, "time": show_time, "peers": show_peers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    arguments = parser.parse_args()
    torch.manual_seed(0)
    protocol = Protocol(arguments.folder)
    print(f"Unquantized top-1: {protocol.top1(protocol.logits)}")
    for part in arguments.only:
        parts[part](protocol)


if __name__ == "__main__":
    main()
