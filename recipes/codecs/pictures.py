"""Reads and writes image files, and compares images."""

import io
from pathlib import Path

import numpy as np
import torch
from einops import rearrange
from PIL import Image, ImageOps
from torch import Tensor

from torch_gibq._files import write_atomically
from torch_gibq.recipes.data.images.batches import as_rgb


def read_image(source: Path | io.BytesIO | Image.Image) -> Tensor:
    """Return an image upright, as uint8 (3, height, width)."""
    if isinstance(source, Path) and not source.is_file():
        raise ValueError(f"there is no image file {source}.")
    try:
        image = source if isinstance(source, Image.Image) else Image.open(source)
        pixels = np.array(as_rgb(ImageOps.exif_transpose(image)))
    except Exception as error:  # The decoders raise nearly any type on a damaged file.
        raise ValueError(f"cannot read {source} as an image: {error}") from error
    return rearrange(torch.from_numpy(pixels), "height width colour -> colour height width")


def image_file(image: Tensor, kind: str, **options: object) -> bytes:
    """Return the file of a uint8 image in one of Pillow's formats."""
    pixels = rearrange(image, "colour height width -> height width colour").numpy(force=True)
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def write_image(path: Path, image: Tensor) -> None:
    """Write an image from 0 to 1 in the format that the file's name asks for."""
    kind = Image.registered_extensions().get(path.suffix.lower())
    if kind not in Image.SAVE:
        raise ValueError(f"{path} is not named like an image that can be written. End it in .png.")
    write_atomically(path, image_file((255 * image).round().byte(), kind))


def psnr(decoded: Tensor, original: Tensor) -> float:
    """Return the peak signal-to-noise ratio in dB of two images from 0 to 1."""
    return float(-10 * (decoded - original).square().mean().clamp(min=1e-10).log10())
