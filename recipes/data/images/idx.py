"""Reads MNIST and its look-alikes, such as Fashion-MNIST, from their four idx files."""

import gzip
import math
from pathlib import Path

import numpy as np
from PIL import Image

from torch_gibq.recipes.data.files import _reading
from torch_gibq.recipes.data.task import DataError

_UNSIGNED_BYTES = b"\0\0\x08"


class IdxImages:
    """The ``(image, label)`` pairs of one part, ``"train"`` or ``"t10k"``."""

    def __init__(self, folder: Path, part: str) -> None:
        self.pixels = _read(folder, f"{part}-images", 3)
        self.labels = _read(folder, f"{part}-labels", 1)
        if len(self.pixels) != len(self.labels):
            raise DataError(
                f"{folder} has {len(self.pixels):,} {part} images but {len(self.labels):,} labels; "
                "the files of one dataset are needed."
            )

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Image.Image, int]:
        return Image.fromarray(self.pixels[index]), int(self.labels[index])


def has_idx_files(folder: Path) -> bool:
    """Whether any of the four files lies directly in ``folder``."""
    return any(path.is_file() for part in ("train", "t10k") for path in folder.glob(f"{part}-*[-.]idx[13]-ubyte*"))


def _read(folder: Path, name: str, dimensions: int) -> np.ndarray:
    paths = [folder / f"{name}{joint}idx{dimensions}-ubyte{ending}" for joint in "-." for ending in ("", ".gz")]
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        raise DataError(f"{folder} holds idx files, but not {paths[0].name}; all four are needed, gzipped or not.")
    with _reading(path, "an idx file"):
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):  # Browsers unpack a download and keep its name.
            content = gzip.decompress(content)
        if content[:4] != _UNSIGNED_BYTES + bytes([dimensions]):
            raise ValueError(f"it begins with {content[:4].hex() or 'nothing'}")
        shape = np.frombuffer(content, ">u4", dimensions, offset=4).tolist()
        values = np.frombuffer(content, np.uint8, offset=4 + 4 * dimensions)
        if not 0 < len(values) == math.prod(shape):
            raise ValueError(f"it has {len(values):,} values for the shape {shape}")
        return values.reshape(shape)
