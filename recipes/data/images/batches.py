"""Decodes images into a model's input batches, and steps over files that cannot be read."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset
from torchvision.transforms import InterpolationMode
from torchvision.transforms import functional as transforms
from tqdm.auto import tqdm

from torch_gibq.recipes.data.task import DataError
from torch_gibq.recipes.reading import as_rgb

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


class LossReport:
    """Prints each kind of loss once, with the first picture that has it, since a folder may hold thousands."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def note(self, source: object, loss: str) -> None:
        if loss not in self._said:
            self._said.add(loss)
            name = source if isinstance(source, Path) else "a picture"
            tqdm.write(f"Warning: {name}: {loss}. Further pictures of that kind are not named.", sys.stderr)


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
        self.labels = labels
        self.unreadable = unreadable
        self._losses = LossReport()
        decoded = _Decoded(images, preprocessing)
        self._loader = DataLoader(decoded, batch_size, shuffle, num_workers=workers, collate_fn=_collate)

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        is_empty = True
        for x, readings in self._loader:
            for reading in readings:
                self._report(reading)
            if x is None:
                continue
            is_empty = False
            if self.labels is None:
                yield (x,)
            else:
                yield x, torch.tensor([self.labels[each.label] for each in readings if each.failure is None])
        if is_empty:
            raise DataError(f"None of the images can be read, such as {readings[0].path} ({readings[0].failure}).")

    def _report(self, reading: "_Reading") -> None:
        for loss in reading.losses:
            self._losses.note(reading.path, loss)
        if reading.failure is not None:
            name = str(reading.path)
            if name not in self.unreadable and len(self.unreadable) < _NAMED_FAILURES:
                tqdm.write(f"Skipping {name}: {reading.failure}", sys.stderr)
            self.unreadable[name] = reading.failure


def random_part(images: Images, count: int | None, seed: int) -> Images:
    """At most ``count`` images in a random order, since a folder's first ones are all of one class."""
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed))
    return Subset(images, order[:count].tolist())


class _Reading(NamedTuple):
    """How reading one image went. It travels with the batch, because a worker process cannot report it."""

    path: Path | None
    label: int
    losses: list[str]
    failure: str | None


class _Decoded(Dataset):
    def __init__(self, images: Images, preprocessing: Preprocessing) -> None:
        self.images = images
        self.preprocessing = preprocessing

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor | None, _Reading]:
        source, label = self.images[index]
        path = source if isinstance(source, Path) else None
        losses: list[str] = []
        try:
            image = as_rgb(source, losses.append)
        except ValueError as error:
            if path is None:
                raise
            return None, _Reading(path, label, losses, str(error.__cause__))
        return self.preprocessing(image), _Reading(path, label, losses, None)


def _collate(items: list[tuple[Tensor | None, _Reading]]) -> tuple[Tensor | None, list[_Reading]]:
    images = [image for image, _ in items if image is not None]
    return torch.stack(images) if images else None, [reading for _, reading in items]
