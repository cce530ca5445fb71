"""Finds the training and held-out images of a folder or a torchvision dataset."""

import difflib
import inspect
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchvision
from torch.utils.data import Subset

from torch_gibq.recipes.data.task import DataError
from torch_gibq.recipes.folders import IMAGE_SUFFIXES, is_named_like_an_image, visible_files

from .idx import IdxImages, has_idx_files

Images = Any
"""A sequence of ``(image, label)``. An image is a path or a PIL image; a label is ``NO_LABEL`` or a class's index."""

NO_LABEL = -1

_TRAIN_FOLDERS = ("train", "training")
_HELD_OUT_FOLDERS = ("val", "valid", "validation", "test", "testing")
_FEWEST_IMAGES = 4


@dataclass(frozen=True, eq=False)
class ImageTask:
    """Training and held-out images. ``classes`` names the training labels, and is empty if there are none."""

    train: Images
    test: Images
    classes: Sequence[str]
    description: str
    has_test_labels: bool


def load_images(data: str | Path, dataset: str | None = None, *, download: bool = False) -> ImageTask:
    """Recognise what the folder ``data`` holds, or read the torchvision ``dataset`` whose root it is.

    Where the source has no held-out part, every second image, in the order of the names, is held out.

    Raises:
        DataError: With what was found and what is needed.
    """
    folder = Path(data).expanduser()
    if download and dataset is None:
        raise DataError("--download needs the name of a torchvision dataset. Add --dataset, such as CIFAR10.")
    if has_idx_files(folder) and (dataset is None or "mnist" in dataset.lower()):
        train = IdxImages(folder, "train")
        test = IdxImages(folder, "t10k")
        classes = _numbered(1 + int(max(train.labels.max(), test.labels.max())))
        return ImageTask(train, test, classes, f"idx files in {folder}", True)
    if dataset is not None:
        return _torchvision_dataset(dataset, folder, download)
    if not folder.is_dir():
        remedy = "Give a folder of images, or its root and --dataset for a torchvision dataset."
        raise DataError(f"{folder} {'is not a folder' if folder.exists() else 'does not exist'}. {remedy}")
    return _image_folder(folder)


def _image_folder(folder: Path) -> ImageTask:
    parts = {path.name.lower(): path for path in folder.iterdir() if path.is_dir()}
    # Without a training folder, a second held-out one can take its place.
    found = [parts[name] for name in _TRAIN_FOLDERS if name in parts][:1]
    found += [parts[name] for name in _HELD_OUT_FOLDERS if name in parts]
    if len(found) < 2:
        folder = found[0] if found and len(parts) == 1 else folder
        files, left_out = _files_by_class(folder)
        classes = [name for name in files if name]
        return _alternating(_labelled(files, classes), classes, f"{folder}{left_out}")

    train, train_left_out = _files_by_class(found[0])
    test, test_left_out = _files_by_class(found[1])
    classes = [name for name in train if name] or [name for name in test if name]
    if unknown := [name for name in test if name and name not in classes]:
        raise DataError(
            f"{found[1]} has the class folders {', '.join(unknown[:5])}, which {found[0]} lacks; "
            "the same names are needed in both."
        )
    description = f"{found[0]}{train_left_out}, with {found[1].name} held out{test_left_out}"
    return ImageTask(_labelled(train, classes), _labelled(test, classes), classes, description, "" not in test)


def _files_by_class(folder: Path) -> tuple[dict[str, list[Path]], str]:
    """The images under each subfolder or, without labels, all under ``""``; and a remark on any left out."""
    files: dict[str, list[Path]] = {}
    others: Counter[str] = Counter()
    for path in visible_files(folder):
        if is_named_like_an_image(path):
            top_folder = "".join(path.parent.relative_to(folder).parts[:1])
            files.setdefault(top_folder, []).append(path)
        else:
            others[path.suffix.lower() or path.name] += 1
    if not files:
        found = ", ".join(sorted(path.name for path in folder.iterdir())[:5]) or "nothing"
        raise DataError(
            f"{folder} holds no images, but {found}. It needs files that end in {' '.join(IMAGE_SUFFIXES)}. "
            "For a torchvision dataset, add --dataset."
        )
    kinds = ", ".join(kind for kind, _ in others.most_common(3))
    remark = f" (skipping {others.total():,} files that are not named like images: {kinds})" if others else ""
    if len(files.keys() - {""}) < 2:
        return {"": [path for paths in files.values() for path in paths]}, remark
    loose = files.pop("", [])
    return files, (f" (without {len(loose):,} outside the class folders)" if loose else "") + remark


def _labelled(files: dict[str, list[Path]], classes: Sequence[str]) -> Images:
    labels = {"": NO_LABEL} | {name: index for index, name in enumerate(classes)}
    return [(path, labels[name]) for name, paths in files.items() for path in paths]


def _alternating(images: Images, classes: Sequence[str], source: str) -> ImageTask:
    if len(images) < _FEWEST_IMAGES:
        raise DataError(f"{source} has {len(images)} images; at least {_FEWEST_IMAGES} are needed, better hundreds.")
    train, test = (Subset(images, range(start, len(images), 2)) for start in (0, 1))
    return ImageTask(train, test, classes, f"{source}, with every second image held out", bool(classes))


def _torchvision_dataset(name: str, root: Path, download: bool) -> ImageTask:
    kind = _dataset_class(name)
    name = kind.__name__
    parameters = inspect.signature(kind).parameters
    if download and "download" not in parameters:
        raise DataError(f"torchvision cannot download {name}. Put it into {root}, and leave out --download.")

    def part(**which: Any) -> Any:
        try:
            return kind(str(root), **which, **({"download": True} if download else {}))
        except TypeError as error:
            raise DataError(f"{name} needs more than a folder ({error}). Write it out as an image folder.") from error
        except (RuntimeError, OSError) as error:
            remedy = "" if download else " Give its root as --data, or add --download."
            raise DataError(f"torchvision cannot read {name} in {root} ({error}).{remedy}") from error

    train = part()
    test = None
    if not isinstance(train[0][1], int):
        raise DataError(f"{name} has targets of type {type(train[0][1]).__name__}; one class an image is needed.")
    if "train" in parameters:
        test = part(train=False)
    elif "split" in parameters:
        try:
            test = part(split="test")
        except ValueError:  # Those that keep their test labels secret have no such split.
            test = part(split="val")
    names = getattr(train, "wnids", None) or getattr(train, "classes", None) or getattr(train, "categories", None)
    classes = list(map(str, names)) if names else _numbered(1 + max(train[index][1] for index in range(len(train))))
    source = f"{name} in {root}"
    return _alternating(train, classes, source) if test is None else ImageTask(train, test, classes, source, True)


def _dataset_class(name: str) -> Any:
    kinds = {known.lower(): known for known in torchvision.datasets.__all__ if known[0].isupper()}
    del kinds["fakedata"]  # It takes no root.
    spelling = name.lower().replace("-", "").replace("_", "")
    if spelling not in kinds:
        nearest = ", ".join(kinds[known] for known in difflib.get_close_matches(spelling, kinds, cutoff=0))
        raise DataError(f"torchvision has no dataset {name!r}. The nearest names are {nearest}.")
    return getattr(torchvision.datasets, kinds[spelling])


def _numbered(count: int) -> list[str]:
    return [str(index) for index in range(count)]
