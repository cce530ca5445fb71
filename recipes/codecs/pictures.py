"""Reads and writes image files, and compares images."""

import io
from pathlib import Path

import numpy as np
import torch
from einops import rearrange
from PIL import Image
from torch import Tensor

from torch_gibq._files import write_atomically
from torch_gibq.recipes.data.images.reading import Note, Source, as_rgb


def read_image(source: Source, note: Note | None = None) -> Tensor:
    """Return what :func:`as_rgb` reads, as uint8 (3, height, width)."""
    pixels = np.array(as_rgb(source, note))
    return rearrange(torch.from_numpy(pixels), "height width colour -> colour height width")


def image_file(image: Tensor, kind: str, **options: object) -> bytes:
    """Return the file of a uint8 image in one of Pillow's formats."""
    pixels = rearrange(image, "colour height width -> height width colour").numpy(force=True)
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, **options)
    return file.getvalue()


def format_of(path: Path) -> str:
    """Return the format of Pillow's that a file's name asks for."""
    kind = Image.registered_extensions().get(path.suffix.lower())
    if kind is None or kind not in Image.SAVE:
        raise ValueError(f"{path} is not named like an image that can be written. End it in .png.")
    return kind


def write_image(path: Path, image: Tensor, **options: object) -> None:
    """Write an image from 0 to 1 in the format that the file's name asks for."""
    write_atomically(path, image_file((255 * image).round().byte(), format_of(path), **options))


def psnr(decoded: Tensor, original: Tensor) -> float:
    """Return the peak signal-to-noise ratio in dB of two images from 0 to 1."""
    return float(-10 * (decoded - original).square().mean().clamp(min=1e-10).log10())
