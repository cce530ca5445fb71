"""Codecs from few photos, and images that are unlike any photo."""

import warnings

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torchvision.transforms.functional import pil_to_tensor

import torch_gibq as gibq
from benchmarks.timing import print_table
from torch_gibq.integrations.compressai import requantize

from .setup import Setup, length_for, mean_point, read_photos, through

HEADER_BYTES = 16
SIDE = 384


def show_unusual(setup: Setup) -> None:
    kinds = {
        "Screenshots": [screenshot(seed) for seed in range(2)],
        "Noise": [torch.rand(1, 3, SIDE, SIDE, generator=torch.Generator().manual_seed(0))],
        "Flat": [torch.full((1, 3, SIDE, SIDE), shade) for shade in (0.0, 0.5, 1.0)],
    }

    def row(photos: int) -> tuple[object, ...]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gibq.FitWarning)
            is_usual = photos == setup.arguments.photos
            codec = setup.codec() if is_usual else requantize(setup.model, read_photos(setup.paths, photos))
        saved = 1 - length_for(setup.stock.quality, codec, setup.kodak) / setup.stock.length
        warned = sum(each.category is gibq.FitWarning for each in caught)
        return photos, f"{saved:.1%}", *(beside_stock(setup, codec, images) for images in kinds.values()), warned

    title = "Saved on Kodak; and on the others, the saving at step 1, and the least gain in dB at the stock bytes"
    print_table(title, ("Photos", "Kodak", *kinds, "Warnings"), map(row, (4, 16, 64, setup.arguments.photos)))


def beside_stock(setup: Setup, codec: gibq.LatentCodec, images: list[Tensor]) -> str:
    stock = [mean_point(setup.stock_round_trip, [x]) for x in images]
    gains = [
        mean_point(through(codec, max_bytes=int(theirs.length) + HEADER_BYTES), [x]).quality - theirs.quality
        for x, theirs in zip(images, stock, strict=True)
    ]
    saved = 1 - mean_point(through(codec), images).length / np.mean([each.length for each in stock])
    return f"{saved:.0%}, {min(gains):+.2f}"


def screenshot(seed: int) -> Tensor:
    """Draw a window with a title bar, buttons and lines of text, light or dark."""
    random = np.random.default_rng(seed)
    paper, ink = ("white", "black") if seed % 2 else ("#1e1e1e", "#d4d4d4")
    image = Image.new("RGB", (SIDE, SIDE), paper)
    draw = ImageDraw.Draw(image)
    draw.rectangle((0, 0, SIDE, 24), fill="#3465a4")
    for top in range(32, SIDE, 14):
        draw.rectangle((4, top, 60, top + 10), fill=tuple(random.integers(256, size=3).tolist()), outline=ink)
        draw.text((70, top), "".join(random.choice(list("etaoinshrdlu   (),="), 50)), fill=ink)
    return pil_to_tensor(image)[None] / 255
