"""What all Human3.6M layouts share: names, cameras' calibration, and the paper's split."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from tqdm import tqdm

from torch_gibq.recipes.data.task import DataError, RegressionTask

from .cameras import Camera, euler_rotation
from .lifting import PosePairs, as_joints, check_skeleton, describe_views, lifting_task

TRAIN_SUBJECTS = (1, 5, 6, 7, 8)
TEST_SUBJECTS = (9, 11)
CAMERA_IDS = ("54138969", "55011271", "58860488", "60457274")

_PAPER_FRAMES = (389_938, 135_836)
_JOINTS_17_OF_32 = (0, 1, 2, 3, 6, 7, 8, 12, 13, 14, 15, 17, 18, 19, 25, 26, 27)
_ACTIONS = (
    *("Directions", "Discussion", "Eating", "Greeting", "Phoning", "Photo", "Posing", "Purchases"),
    *("Sitting", "SittingDown", "Smoking", "Waiting", "WalkDog", "Walking", "WalkTogether"),
)
_OTHER_SPELLINGS = {"TakingPhoto": "Photo", "WalkingDog": "WalkDog", "WalkingTogether": "WalkTogether"}


class Take(NamedTuple):
    """One performance of an action. ``number`` is 0 where its name has none."""

    subject: int
    action: str
    number: int

    def __str__(self) -> str:
        return f"S{self.subject} {self.action}" + (f" {self.number}" if self.number else "")


class View(NamedTuple):
    """One take as one camera saw it."""

    take: Take
    camera: str

    def __str__(self) -> str:
        return f"{self.take}, camera {self.camera}"


# One of its videos is unusable, so the usual split drops the take. h36m-fetch calls it "Directions-2".
_DROPPED_TAKES = (Take(11, "Directions", 0), Take(11, "Directions", 2))


def parse_take(subject: str, name: str, origin: Path) -> Take:
    """The take for a subject such as ``S1`` and a name such as ``Sitting 1``, found in ``origin``."""
    match = re.fullmatch(r"S(\d+)/([A-Za-z]+)(?:[ _-](\d))?", f"{subject}/{name}")
    if match is None or (action := _OTHER_SPELLINGS.get(match[2], match[2])) not in _ACTIONS:
        raise DataError(
            f"{origin} names the subject {subject!r} and the take {name!r}; Human3.6M's names are needed, "
            f"such as 'S1' and 'Sitting 1'. Its actions are {', '.join(_ACTIONS)}."
        )
    return Take(int(match[1]), action, int(match[3] or 0))


def standard_joints(array: object, coordinates: int, name: str) -> np.ndarray:
    """The standard ``[N, 17, coordinates]`` of poses with all 32 joints."""
    return as_joints(array, coordinates, name, joints=32)[:, _JOINTS_17_OF_32].astype(np.float64)


def select_views(available: Iterable[View], views: int, origin: Path) -> list[View]:
    """The views of the paper's split, sorted by subject, take and camera."""
    cameras: dict[Take, set[str]] = {}
    for take, camera in available:
        if take not in _DROPPED_TAKES:
            cameras.setdefault(take, set()).add(camera)
    found = {take.subject for take in cameras}
    needed = {*TRAIN_SUBJECTS, *TEST_SUBJECTS}
    if missing := needed - found:
        raise DataError(
            f"{origin} has poses of {_subject_list(found)} and lacks {_subject_list(missing)}. The split "
            f"needs {_subject_list(TRAIN_SUBJECTS)} to train and {_subject_list(TEST_SUBJECTS)} to test."
        )
    takes = sorted(take for take in cameras if take.subject in needed)
    for take in takes:
        if not cameras[take].issuperset(CAMERA_IDS[:views]):
            raise DataError(
                f"{origin} has {take} from the cameras {', '.join(sorted(cameras[take]))}; "
                f"reading {describe_views(views)} needs {', '.join(CAMERA_IDS[:views])}."
            )
    return [View(take, camera) for take in takes for camera in CAMERA_IDS[:views]]


def human36m_task(
    selected: list[View], read: Callable[[View], tuple[np.ndarray, np.ndarray]], layout: str, *, unit: str
) -> RegressionTask:
    """Read each view's pixels and camera-frame points in mm, which the files give in ``unit``."""
    train: list[PosePairs] = []
    test: list[PosePairs] = []
    for view in tqdm(selected, desc="Reading Human3.6M", unit="take", leave=False, disable=None):
        pixels, points = read(view)
        check_frame_counts(view, pixels, points)
        check_skeleton(points, str(view), unit=unit)
        pairs = PosePairs(pixels.astype(np.float32), points.astype(np.float32), view.take.action, str(view))
        (test if view.take.subject in TEST_SUBJECTS else train).append(pairs)
    views = len({view.camera for view in selected})
    task = lifting_task(train, test, f"Human3.6M ({layout}), {describe_views(views)}")
    full_train, full_test = (views * frames for frames in _PAPER_FRAMES)
    if (len(task.train), len(task.test)) == (full_train, full_test):
        return task
    return replace(task, description=f"{task.description} (the full split has {full_train:,} and {full_test:,})")


def check_frame_counts(view: View, pixels: np.ndarray, points: np.ndarray) -> None:
    if len(pixels) != len(points):
        raise DataError(
            f"{view} has {len(pixels)} frames in 2D and {len(points)} in 3D; equal numbers are needed. "
            "One of its files may be cut off."
        )


def read_metadata(path: Path) -> Mapping[tuple[int, str], Camera]:
    """The cameras of the official ``metadata.xml``, by subject and camera id."""
    needed = "Human3.6M's metadata.xml (from its code archive) is needed, with 300 numbers in the element w0"
    try:
        text = ElementTree.parse(path).findtext(".//{*}w0", default="")
        numbers = np.array(text.strip().strip("[]").split(), dtype=np.float64)
    except (OSError, ElementTree.ParseError, ValueError, LookupError) as error:
        raise DataError(f"Cannot read cameras from {path} ({error}); {needed}.") from error
    if len(numbers) != 300 or not np.isfinite(numbers).all():
        raise DataError(f"{path} holds {np.isfinite(numbers).sum()} finite camera parameters; {needed}.")
    poses = numbers[:264].reshape(4, 11, 6)
    lenses = numbers[264:].reshape(4, 9)
    return {
        (subject, camera): Camera(euler_rotation(pose[:3]), pose[3:], lens[:2], lens[2:4], lens[4:])
        for camera, camera_poses, lens in zip(CAMERA_IDS, poses, lenses, strict=True)
        for subject, pose in enumerate(camera_poses, start=1)
    }


def _subject_list(subjects: Iterable[int]) -> str:
    return ", ".join(f"S{subject}" for subject in sorted(subjects)) or "no subject"
