"""The model, the images and the codecs that all parts share."""

import argparse
import functools
import runpy
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torchvision.transforms.functional import center_crop, resize

import torch_gibq as gibq
from torch_gibq.integrations.compressai import requantize
from torch_gibq.recipes.codecs.models import read_model
from torch_gibq.recipes.codecs.pictures import psnr, read_image

PHOTO_SIDE = 256

RoundTrip = Callable[[Tensor], tuple[int, Tensor]]


class Point(NamedTuple):
    length: float
    quality: float


class Setup:
    def __init__(self, arguments: argparse.Namespace, folder: Path) -> None:
        self.arguments = arguments
        self.folder = folder
        self.paths = sorted(arguments.images.glob("*.JPEG"))
        self.kodak = read_kodak(arguments.kodak)[:: arguments.every]
        if arguments.model.suffix == ".py":
            self.model = runpy.run_path(str(arguments.model))["trained"](*arguments.weights)
        else:
            self.model = read_model("bmshj2018-hyperprior", str(arguments.model), None)
            self.model.update(force=True)

    @functools.cached_property
    def stock(self) -> Point:
        return mean_point(self.stock_round_trip, self.kodak)

    def stock_round_trip(self, x: Tensor) -> tuple[int, Tensor]:
        sent = self.model.compress(x)
        return sum(len(strings[0]) for strings in sent["strings"]), self.model.decompress(**sent)["x_hat"]

    def saved(self, exact: bool = False) -> Path:
        """Return the file of a codec, which is calibrated unless it is there already."""
        path = self.folder / ("exact.safetensors" if exact else "codec.safetensors")
        if not path.exists():
            photos = read_photos(self.paths, self.arguments.photos)
            start = time.perf_counter()
            codec = requantize(self.model, photos, exact=exact)
            [quantizer, *_] = codec.coders["context"].quantizers
            choice = f"states={quantizer.states}, predictor {quantizer.predictor!r}"
            print(f"Calibration with exact={exact} took {time.perf_counter() - start:.0f} s, and chose {choice}.")
            gibq.save(codec, path)
        return path

    def codec(self, exact: bool = False) -> gibq.LatentCodec:
        return gibq.load(self.model, self.saved(exact))


def read_kodak(folder: Path) -> list[Tensor]:
    return [read_image(path)[None] / 255 for path in sorted(folder.rglob("*.png"))]


def read_photos(paths: Sequence[Path], count: int) -> list[Tensor]:
    """Return the middles of some of the even images."""
    even = paths[::2]
    images = map(read_image, even[:: max(1, len(even) // count)][:count])
    return [center_crop(x if min(x.shape[1:]) >= PHOTO_SIDE else resize(x, [PHOTO_SIDE]), [PHOTO_SIDE]) for x in images]


def through(codec: gibq.LatentCodec, **options: Any) -> RoundTrip:
    def round_trip(x: Tensor) -> tuple[int, Any]:
        files = codec.compress(x, **options)
        return len(files[0]), codec.decompress(files)

    return round_trip


def mean_point(round_trip: RoundTrip, images: Sequence[Tensor], score: Any = psnr) -> Point:
    points = []
    for x in images:
        length, decoded = round_trip(x)
        points.append((length, score(decoded, x)))
    return Point(*np.mean(points, 0))


def length_at(quality: float, points: Sequence[Point]) -> float:
    """Interpolate the logarithm of the length. Outside the points it is NaN."""
    lengths, qualities = np.array(sorted(points, key=lambda point: point.quality)).T
    return float(np.exp(np.interp(quality, qualities, np.log(lengths), np.nan, np.nan)))


def length_for(quality: float, codec: gibq.LatentCodec, images: Sequence[Tensor], **options: Any) -> float:
    """Walk from a step of one towards a mean PSNR until it is passed, and interpolate."""
    points = [mean_point(through(codec, **options), images)]
    is_better = points[0].quality > quality
    if abs(points[0].quality - quality) < 1e-4:
        return points[0].length
    for step in (1.2, 1.5, 2, 3, 5) if is_better else (0.85, 0.7, 0.5, 0.3):
        points.append(mean_point(through(codec, step=step, **options), images))
        if (points[-1].quality > quality) != is_better:
            break
    return length_at(quality, points)
