"""Finds the images and the sounds in a folder, by their names."""

import os
from collections.abc import Iterator
from pathlib import Path

IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp"),
    *(".gif", ".jfif", ".jpe", ".jp2", ".avif", ".heic", ".jxl"),
)
SOUND_SUFFIXES = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff")


def visible_files(folder: Path) -> Iterator[Path]:
    """The files in a folder and its subfolders that are not hidden, in the order of their names."""
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        place = Path(parent)
        if any(place.samefile(above) for above in place.parents if above.is_relative_to(folder)):
            subfolders.clear()  # A link has led back to a folder above.
            continue
        subfolders[:] = sorted(name for name in subfolders if not name.startswith((".", "__MACOSX")))
        yield from (place / name for name in sorted(names) if not name.startswith("."))


def is_named_like_an_image(path: Path) -> bool:
    return path.name.lower().endswith(IMAGE_SUFFIXES)


def is_named_like_a_sound(path: Path) -> bool:
    return path.name.lower().endswith(SOUND_SUFFIXES)
