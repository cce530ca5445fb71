"""What ``gibq encode`` and ``gibq decode`` share: which files they read, and which they write for them."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from torch_gibq._files import FileKind, check_output, make_folder
from torch_gibq.coding.files.packet import LONGEST_OPENING, Container, read_size
from torch_gibq.recipes.folders import visible_files


class Job(NamedTuple):
    source: Path
    target: Path


def opening_of(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(LONGEST_OPENING)


def is_bitstream(path: Path) -> bool:
    """Whether a file begins as those of ``gibq encode`` do."""
    opening = opening_of(path)
    try:
        read_size(opening)
    except ValueError:
        return any(container.opens(opening) for container in Container)
    return True


BITSTREAM = FileKind("a file from gibq encode", is_bitstream)
BITSTREAM_SUFFIX = ".gibq"


def separate_output(
    names: Sequence[str], out: str | None, is_input: Callable[[Path], bool]
) -> tuple[list[Path], str | None]:
    """Return the inputs and the output. Without ``out``, the second of two files is the output unless ``is_input``."""
    paths = [Path(name).expanduser() for name in names]
    is_pair = len(paths) == 2 and not any(path.is_dir() for path in paths)
    if out is None and is_pair and not is_input(paths[1]):
        return paths[:1], names[1]
    return paths, out


def list_jobs(
    inputs: Sequence[Path], out: str | None, suffix_for: Callable[[Path], str], is_wanted: Callable[[Path], bool]
) -> list[Job]:
    """Give each input file its output.

    Args:
        inputs: Files and folders.
        out: For one file, the output itself, unless it is a folder or ends in a slash. Otherwise the folder of the
            outputs, in which an input folder's subfolders are repeated. Without it, each lies beside its input.
        suffix_for: What an output's name adds to its input's.
        is_wanted: Which files of a folder count.
    """
    for path in inputs:
        if not path.exists():
            raise FileNotFoundError(f"there is no file or folder {path}. If it is the output, put --out before it.")
    place = None if out is None else Path(out).expanduser()
    is_one_file = len(inputs) == 1 and not inputs[0].is_dir()
    if is_one_file and place is not None and not (place.is_dir() or str(out).endswith(("/", os.sep))):
        if not place.parent.is_dir():
            raise FileNotFoundError(f"cannot write {place}: the folder {place.parent} does not exist.")
        return [Job(inputs[0], place)]
    jobs = []
    for path in inputs:
        root = path if path.is_dir() else path.parent
        for source in _files_of(path, is_wanted):
            target = (place or root) / f"{source.relative_to(root)}{suffix_for(source)}"
            jobs.append(Job(source, target))
    return jobs


def _files_of(path: Path, is_wanted: Callable[[Path], bool]) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = list(visible_files(path))
    wanted = [file for file in files if is_wanted(file)]
    if not wanted:
        raise ValueError(f"the folder {path} holds nothing to read. If it is the output, put --out before it.")
    if len(wanted) < len(files):
        print(f"{path}: leaving out {len(files) - len(wanted):,} files of other kinds.", file=sys.stderr)
    return wanted


def check_jobs(jobs: Iterable[Job], reads: str, writes: FileKind, checkpoint: str | None, overwrite: bool) -> list[Job]:
    """Return the jobs without repeats, or raise if any would destroy a file. ``reads`` is the word for an input."""
    by_target: dict[str, Job] = {}
    for job in jobs:
        first = by_target.setdefault(os.path.normcase(os.path.realpath(job.target)), job)
        if not first.source.samefile(job.source):
            raise ValueError(f"{first.source} and {job.source} would both be written to {job.target}.")
    unique = list(by_target.values())

    inputs = [job.source for job in unique]
    if checkpoint is not None:
        inputs.append(Path(checkpoint).expanduser())
    identities = {_identity(path) for path in inputs if path.exists()}
    for job in unique:
        if job.target.exists() and _identity(job.target) in identities:
            raise ValueError(f"{job.target} is the {reads} itself, or another input. Name another file to write.")
        if job.target.parent.is_dir():
            check_output(job.target, writes, "Name another with --out, or add --overwrite.", overwrite=overwrite)
    return unique


def _identity(path: Path) -> tuple[int, int]:
    """It is the same for all names and links of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino


def run_jobs(jobs: Sequence[Job], convert: Callable[[Job], None]) -> None:
    """Convert each file. A bad one is reported and does not stop the others, but the command then fails."""
    failures = 0
    for job in jobs:
        make_folder(job.target.parent)
        try:
            convert(job)
        except ValueError as error:
            if len(jobs) == 1:
                raise
            print(f"Skipping {job.source}: {error}", file=sys.stderr)
            failures += 1
    if failures:
        raise ValueError(f"{failures:,} of {len(jobs):,} files were skipped.")
