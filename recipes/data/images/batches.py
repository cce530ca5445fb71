"""Decodes images into a model's input batches, and steps over files that cannot be read."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset
from torchvision.transforms import InterpolationMode
from torchvision.transforms import functional as transforms
from tqdm.auto import tqdm

from torch_gibq.recipes.data.task import DataError

from .loading import Images

_NAMED_FAILURES = 5


@dataclass(frozen=True)
class Preprocessing:
    """To RGB from 0 to 1, the shorter side to ``resize``, a central square of ``size``, then ``(x - mean) / std``."""

    size: int
    resize: int
    interpolation: str
    mean: Sequence[float]
    std: Sequence[float]

    def __call__(self, image: Image.Image) -> Tensor:
        image = transforms.resize(as_rgb(image), [self.resize], InterpolationMode(self.interpolation))
        return transforms.normalize(transforms.to_tensor(transforms.center_crop(image, self.size)), self.mean, self.std)


def as_rgb(image: Image.Image) -> Image.Image:
    """Convert to 8-bit RGB. Pillow itself would turn floats from 0 to 1 black, and 16-bit grey white."""
    if image.mode == "F" or image.mode.startswith("I"):
        values = np.asarray(image, np.float64)
        if not np.isfinite(values).all():
            raise ValueError("it holds NaN or infinite pixels")
        ranges = (65535,) if image.mode.startswith("I;16") else (1, 255, 65535) if image.mode == "F" else (255, 65535)
        white = next((top for top in ranges if values.max() <= 1.5 * top), values.max())
        image = Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    return (image.convert("RGBA") if image.mode == "P" else image).convert("RGB")


class ImageBatches:
    """Batches ``(x, y)``, or ``(x,)`` without ``labels``, decoded anew in each pass.

    Args:
        labels: For each class of the data, the model's output that stands for it.
        unreadable: Collects the files that were skipped, with the reason. Each is reported once.
    """

    def __init__(
        self,
        images: Images,
        preprocessing: Preprocessing,
        labels: Sequence[int] | None,
        unreadable: dict[str, str],
        *,
        batch_size: int,
        shuffle: bool = False,
        workers: int = 0,
    ) -> None:
        self.labels, self.unreadable = labels, unreadable
        decoded = _Decoded(images, preprocessing)
        self._loader = DataLoader(decoded, batch_size, shuffle, num_workers=workers, collate_fn=_collate)

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        is_empty = True
        for x, classes, failures in self._loader:
            for failure in failures:
                self._note(failure)
            if x is not None:
                is_empty = False
                yield (x,) if self.labels is None else (x, torch.tensor([self.labels[index] for index in classes]))
        if is_empty:
            raise DataError(f"None of the images can be read, such as {failures[0].path} ({failures[0].reason}).")

    def _note(self, failure: "_Failure") -> None:
        if failure.path not in self.unreadable and len(self.unreadable) < _NAMED_FAILURES:
            tqdm.write(f"Skipping {failure.path}: {failure.reason}", sys.stderr)
        self.unreadable[failure.path] = failure.reason


def random_part(images: Images, count: int | None, seed: int) -> Images:
    """At most ``count`` images in a random order, since a folder's first ones are all of one class."""
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed))
    return Subset(images, order[:count].tolist())


@dataclass(frozen=True)
class _Failure:
    path: str
    reason: str


class _Decoded(Dataset):
    def __init__(self, images: Images, preprocessing: Preprocessing) -> None:
        self.images, self.preprocessing = images, preprocessing

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, int] | _Failure:
        image, label = self.images[index]
        if isinstance(image, Path):
            try:
                with Image.open(image) as opened:
                    image = as_rgb(ImageOps.exif_transpose(opened))
            except Exception as error:  # The decoders raise nearly any type on a damaged file.
                return _Failure(str(image), str(error))
        return self.preprocessing(image), label


def _collate(items: list[tuple[Tensor, int] | _Failure]) -> tuple[Tensor | None, list[int], list[_Failure]]:
    """Failures travel with the batch, because a worker process cannot note them."""
    pairs = [item for item in items if not isinstance(item, _Failure)]
    x = torch.stack([image for image, _ in pairs]) if pairs else None
    return x, [label for _, label in pairs], [item for item in items if isinstance(item, _Failure)]
