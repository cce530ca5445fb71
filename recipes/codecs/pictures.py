"""Reads and writes image files, and compares images. Images are (3, height, width), as tensors or arrays."""

import io
import math
from pathlib import Path

import numpy as np
from einops import rearrange
from PIL import Image

from torch_gibq._arrays import Array, as_numpy
from torch_gibq._files import write_atomically
from torch_gibq.recipes.reading import Note, Source, as_rgb


def read_pixels(source: Source, note: Note | None = None) -> np.ndarray:
    """Return what :func:`as_rgb` reads, as uint8."""
    return rearrange(np.array(as_rgb(source, note)), "height width colour -> colour height width")


def read_image(source: Source, note: Note | None = None) -> Array:
    """Return :func:`read_pixels` as a tensor."""
    import torch  # An exported codec runs without it.

    return torch.from_numpy(read_pixels(source, note))


def image_file(image: Array, kind: str, **options: object) -> bytes:
    """Return the file of a uint8 image in one of Pillow's formats."""
    pixels = rearrange(as_numpy(image), "colour height width -> height width colour")
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, **options)
    return file.getvalue()


def format_of(path: Path) -> str:
    """Return the format of Pillow's that a file's name asks for."""
    kind = Image.registered_extensions().get(path.suffix.lower())
    if kind is None or kind not in Image.SAVE:
        raise ValueError(f"{path} is not named like an image that can be written. End it in .png.")
    return kind


def write_image(path: Path, image: Array, **options: object) -> None:
    """Write an image from 0 to 1 in the format that the file's name asks for."""
    pixels = (255 * as_numpy(image)).round().astype(np.uint8)
    write_atomically(path, image_file(pixels, format_of(path), **options))


def psnr(decoded: Array, original: Array) -> float:
    """Return the peak signal-to-noise ratio in dB of two images from 0 to 1."""
    return -10 * math.log10(max(float(((decoded - original) ** 2).mean()), 1e-10))
