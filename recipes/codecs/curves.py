"""Rate against PSNR and against a classifier's accuracy, for several codecs."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_gibq._files import write_plot
from torch_gibq.integrations.compressai import ImageCodec

from .pictures import image_file, psnr, read_image

RoundTrip = Callable[[Tensor], tuple[int, Tensor]]
"""From a uint8 image to its file's length, and the image from 0 to 1 that is decoded from it."""


class Point(NamedTuple):
    codec: str
    setting: str
    bits_per_pixel: float
    psnr: float
    accuracy: float | None


def through_codec(codec: ImageCodec, step: float) -> RoundTrip:
    def round_trip(image: Tensor) -> tuple[int, Tensor]:
        packets = codec.compress(image, step)
        return len(packets[0]), codec.decompress(packets)[0].cpu()

    return round_trip


def through_stock_model(model: Any, codec: ImageCodec) -> RoundTrip:
    """The model gets the codec's padding. Only its strings count, although a file would also need the size."""

    def round_trip(image: Tensor) -> tuple[int, Tensor]:
        sent = model.compress(codec.geometry.padded(image[None] / 255))
        decoded = model.decompress(sent["strings"], sent["shape"])["x_hat"][0, :, : image.shape[1], : image.shape[2]]
        return sum(len(strings[0]) for strings in sent["strings"]), decoded

    return round_trip


def through_format(kind: str, quality: int) -> RoundTrip:
    def round_trip(image: Tensor) -> tuple[int, Tensor]:
        file = image_file(image, kind, quality=quality, optimize=True)
        return len(file), read_image(io.BytesIO(file)) / 255

    return round_trip


@torch.no_grad()
def measure(
    round_trip: RoundTrip, images: Sequence[Tensor], network: nn.Module | None, labels: Sequence[int]
) -> tuple[float, float, float | None]:
    """Return the means of the bits a pixel, the PSNR and the network's accuracy."""
    rows = []
    for image, label in zip(images, labels, strict=True):
        size, decoded = round_trip(image)
        is_right = network is not None and int(network(decoded[None]).argmax()) == label
        rows.append((8 * size / image[0].numel(), psnr(decoded, image / 255), float(is_right)))
    rate, quality, accuracy = torch.tensor(rows).mean(0).tolist()
    return rate, quality, None if network is None else accuracy


def plot(points: Sequence[Point], accuracy_name: str, path: Path) -> None:
    measures = {"psnr": "PSNR (dB)"} | ({} if points[0].accuracy is None else {"accuracy": accuracy_name})
    figure = Figure(figsize=(6 * len(measures), 4), layout="constrained")
    for axes, (field, label) in zip(figure.subplots(1, len(measures), squeeze=False)[0], measures.items(), strict=True):
        for codec in dict.fromkeys(point.codec for point in points):
            curve = sorted((point.bits_per_pixel, getattr(point, field)) for point in points if point.codec == codec)
            axes.plot(
                *zip(*curve, strict=True),
                marker="o" if len(curve) > 1 else "*",
                markersize=5 if len(curve) > 1 else 12,
                label=codec,
            )
        axes.set(xlabel="bits a pixel", ylabel=label)
        axes.grid(alpha=0.3)
        axes.legend()
    write_plot(path, figure, dpi=150)
