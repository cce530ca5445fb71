"""The one way in which files are written.

``check_output`` is called before the work, and refuses to replace a file of another kind. ``write_atomically`` and
``writing_folder`` then write whole or not at all.
"""

import contextlib
import io
import os
import re
import secrets
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

_SEARCHED_BYTES = 1 << 16
_EXIF_SOFTWARE = 0x0131
_UNSIGNED_PLOT_FORMATS = ("jpg", "jpeg", "tif", "tiff", "webp", "avif")


class FileKind(NamedTuple):
    """What a writer produces, and so what it may replace."""

    name: str
    """It completes the words "is not", as in "a plot"."""
    recognises: Callable[[Path], bool]


def holds(pattern: bytes) -> Callable[[Path], bool]:
    """Return a test of whether a regular expression occurs near the start or the end of a file."""

    def recognises(path: Path) -> bool:
        with path.open("rb") as file:
            start = file.read(_SEARCHED_BYTES)
            file.seek(max(len(start), path.stat().st_size - _SEARCHED_BYTES))
            return re.search(pattern, start + file.read(), re.DOTALL) is not None

    return recognises


SAFETENSORS = FileKind("a safetensors file", holds(rb'\A.{4}\x00{4}\{["}]'))
ONNX_GRAPH = FileKind("an ONNX graph from torch", holds(rb"\A\x08.\x12\x07pytorch"))
PLOT = FileKind("a plot", holds(rb"Matplotlib"))


def check_output(path: Path, kind: FileKind, remedy: str, *, overwrite: bool = False) -> None:
    """Raise ``OSError`` unless ``path`` can be written, and is new, empty or a file of this kind.

    Args:
        remedy: A sentence for the user whose file is of another kind.
        overwrite: Accept a file of any kind.
    """
    target = _writable_target(path)
    if overwrite or not target.exists() or target.stat().st_size == 0:
        return
    if not kind.recognises(target):
        raise FileExistsError(f"{path} exists and is not {kind.name}, so it is left as it is. {remedy}")


def write_atomically(path: Path, content: bytes) -> None:
    """Whenever the process ends, ``path`` holds either all of ``content`` or what it held before.

    A symbolic link is followed. An earlier file hands on its owner and permissions, and its other hard links keep the
    earlier content. A new file gets the permissions that the umask allows.
    """
    _write_together([(path, content)])


@contextlib.contextmanager
def writing_folder(folder: Path, kinds: Mapping[str, FileKind]) -> Iterator[Path]:
    """Yield a scratch folder, in which the block writes files with the names of ``kinds``.

    Their places in ``folder`` are checked before the block runs. After it, they take those places in the order of
    ``kinds``, as in ``write_atomically``, but none does until all are on the disk. Other files in ``folder`` stay.
    """
    new_folders = [place for place in (folder, *folder.parents) if not place.exists()]
    try:
        make_folder(folder)
        for name, kind in kinds.items():
            check_output(folder / name, kind, "Move it, or name another folder.")
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial") as scratch:
            yield Path(scratch)
            written = [name for name in kinds if Path(scratch, name).exists()]
            _write_together((folder / name, Path(scratch, name).read_bytes()) for name in written)
    except BaseException:
        for place in new_folders:
            with contextlib.suppress(OSError):
                place.rmdir()
        raise


def make_folder(folder: Path) -> None:
    """Create a folder and its parents, unless it exists."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"cannot write into {folder}, which is a file. Name a folder.")
    folder.mkdir(parents=True, exist_ok=True)


def write_plot(path: Path, figure: Any, dpi: int) -> None:
    """Write a matplotlib figure as a ``PLOT``, in the format that the file's name asks for."""
    file_format = path.suffix.removeprefix(".").lower()
    options = {}
    if file_format in _UNSIGNED_PLOT_FORMATS:  # Into the others, matplotlib puts its name by itself.
        options["pil_kwargs"] = {"exif": software_tag("Matplotlib")}
    content = io.BytesIO()
    figure.savefig(content, format=file_format, dpi=dpi, **options)
    write_atomically(path, content.getvalue())


def software_tag(name: str) -> bytes:
    """Return EXIF data that name the program that wrote a picture."""
    from PIL import Image

    exif = Image.Exif()
    exif[_EXIF_SOFTWARE] = name
    return exif.tobytes()


def _writable_target(path: Path) -> Path:
    """Return the place that ``path`` leads to, or raise ``OSError`` if no file can be put there."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder. Name a file.")
    if os.path.lexists(target) and not target.is_file():
        raise OSError(f"cannot write {path}: it is a device, a pipe or a loop of links. Name a file.")
    # A rename would ignore that the file itself is protected.
    for place in (target, target.parent):
        if place.exists() and not os.access(place, os.W_OK):
            raise PermissionError(f"cannot write {path}: {place} is read-only.")
    return target


def _write_together(files: Iterable[tuple[Path, bytes]]) -> None:
    targets: dict[Path, Path] = {}
    try:
        for path, content in files:
            target = _writable_target(path)
            partial = target.with_name(f".{secrets.token_hex(8)}.partial")
            targets[partial] = target
            try:
                _write_successor(target, partial, content)
            except OSError as error:
                raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        for partial, target in targets.items():
            partial.replace(target)
    finally:
        for partial in targets:
            partial.unlink(missing_ok=True)


def _write_successor(target: Path, partial: Path, content: bytes) -> None:
    """Write the file that will replace ``target``. It is at no moment open to more users than that is."""
    is_new = not target.exists()
    mode = 0o666 if is_new else 0o600
    with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if not is_new:
            _copy_access(target, partial)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _copy_access(source: Path, destination: Path) -> None:
    """Copy the owner, the group, the mode and any access list, as far as this user and this file system may."""
    earlier = source.stat()
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(destination, -1, earlier.st_gid)
            os.chown(destination, earlier.st_uid, -1)
    with contextlib.suppress(OSError):
        shutil.copystat(source, destination)
    if destination.stat().st_gid != earlier.st_gid:  # The group's rights must not pass to another group.
        destination.chmod(stat.S_IMODE(earlier.st_mode) & ~stat.S_IRWXG)
