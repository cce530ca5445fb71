"""One entry point for every pose source, which tells the layouts apart."""

import os
from pathlib import Path

from torch_gibq.recipes.data.files import npz_keys
from torch_gibq.recipes.data.task import DataError, RegressionTask

from .generated import generated_task
from .mmpose import SPLIT_FILES, read_mmpose
from .mocap import read_mocap
from .official import read_h36m_fetch, read_official
from .plain import PLAIN_KEYS, read_plain
from .videopose3d import WORLD_FILE, read_videopose3d

_LAYOUTS_NEEDED = (
    "Needed is one of: the unpacked Human3.6M folder that holds S1, S5 and so on (CDF or h5 files); "
    f"VideoPose3D's {WORLD_FILE} and 2D file; MMPose's {' and '.join(SPLIT_FILES)}; "
    f"an npz of {', '.join(PLAIN_KEYS)}; an npz of positions, root, subject."
)
_SEARCH_DEPTH = 5
_SKIPPED_FOLDERS = ("images", "imageSequence", "Videos", "__MACOSX")  # Up to millions of files, no poses.


def load_poses(
    path: str | os.PathLike[str] | None = None,
    *,
    views: int | None = None,
    metadata: str | os.PathLike[str] | None = None,
    seed: int = 0,
) -> RegressionTask:
    """The task of lifting 17 joints from an image to 3D.

    ``x``, ``[N, 34]``, holds the 2D joints, standardised per coordinate with the training statistics.
    ``y``, ``[N, 51]``, holds the 3D joints in the camera's frame, minus the hip, in millimetres.

    Args:
        path: A file or folder in any layout of ``docs/data.md``. ``None`` gives generated skeletons.
        views: How many of the four cameras to use. The default is one for Human3.6M, as in the paper,
            and four for motion capture and generated skeletons. Plain arrays have no cameras to choose.
        metadata: Human3.6M's ``metadata.xml``, if it does not lie with the data. Only the layouts with
            world coordinates read it.
        seed: For generated skeletons.

    Raises:
        DataError: If the data cannot be used; the message says what was found and what is needed.
    """
    if views not in (None, 1, 2, 3, 4):
        raise DataError(f"views must be 1, 2, 3 or 4; received {views!r}.")
    if path is None:
        return generated_task(views or 4, seed)
    source = _existing(path)
    cameras = None if metadata is None else _existing(metadata)
    if source.is_dir():
        return _read_folder(source, views, cameras)
    if source.suffix.lower() != ".npz":
        raise DataError(f"{source} is neither a folder nor an npz file. {_LAYOUTS_NEEDED}")
    return _read_npz(source, views, cameras)


def _existing(name: str | os.PathLike[str]) -> Path:
    path = Path(name).expanduser()
    try:
        path.stat()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    return path


def _read_npz(path: Path, views: int | None, metadata: Path | None) -> RegressionTask:
    keys = npz_keys(path)
    if "positions_3d" in keys or "positions_2d" in keys:
        beside = path.with_name("metadata.xml")
        return read_videopose3d(
            views or 1,
            metadata or (beside if beside.is_file() else None),
            world_file=path if "positions_3d" in keys else path.with_name(WORLD_FILE),
            pixel_file=path if "positions_2d" in keys else None,
        )
    if "imgname" in keys:
        return read_mmpose(path, views or 1)
    if "positions" in keys:
        return read_mocap(path, views or 4)
    if not set(keys).isdisjoint(PLAIN_KEYS):
        if views is not None:
            raise DataError(f"{path} holds plain arrays, with no cameras to choose from; leave views out.")
        return read_plain(path)
    raise DataError(f"{path} holds {', '.join(keys) or 'no arrays'}. {_LAYOUTS_NEEDED}")


def _read_folder(folder: Path, views: int | None, metadata: Path | None) -> RegressionTask:
    files = _list_files(folder)
    metadata = metadata or next((path for path in files if path.name == "metadata.xml"), None)
    archives = _candidate_archives(files)
    try:
        if task := read_official(folder, files, views or 1, metadata):
            return task
    except DataError as error:
        # Incomplete CDF folders are often left over from preparing one of the other layouts.
        if prepared := [path for path in archives if path.name in (WORLD_FILE, *SPLIT_FILES)]:
            raise DataError(f"{error} Or give the path of {prepared[0]}.") from error
        raise
    if task := read_h36m_fetch(folder, files, views or 1):
        return task
    if len(archives) == 1:
        return _read_npz(archives[0], views, metadata)
    if archives:
        raise DataError(f"{folder} holds {_name_some(archives, folder)}; give the path of the one to use.")
    raise DataError(f"{folder} holds {_name_some(files, folder)}. {_LAYOUTS_NEEDED}")


def _candidate_archives(files: list[Path]) -> list[Path]:
    """One npz per data set, preferring Human3.6M and its full frame rate."""
    archives = [path for path in files if path.suffix.lower() == ".npz"]
    for name in (WORLD_FILE, *SPLIT_FILES):
        if named := [path for path in archives if path.name == name]:
            return [path for path in named if path.parent.name == "fps50"] or named
    return archives


def _list_files(folder: Path) -> list[Path]:
    """Shallowest first. Links are followed, since large data sets often lie on another disk."""
    files: list[Path] = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        too_deep = len(Path(parent).relative_to(folder).parts) >= _SEARCH_DEPTH
        folders[:] = [name for name in folders if not (too_deep or name in _SKIPPED_FOLDERS or name[0] == ".")]
        files += [Path(parent, name) for name in names if name[0] != "."]
    return sorted(files, key=lambda path: (len(path.parts), path))


def _name_some(files: list[Path], folder: Path, limit: int = 5) -> str:
    names = ", ".join(str(path.relative_to(folder)) for path in files[:limit]) or "no data files"
    return names if len(files) <= limit else f"{names} and {len(files) - limit} more"
