import shutil

import numpy as np
import pytest

from torch_gibq.recipes.data import DataError, load_poses

PAIRED = ("D2_Positions", "D3_Positions_mono")

# Each layout's writer, and whether metadata.xml lies beside it.
LAYOUTS = {
    "cdf": (lambda data, folder: data.write_official(folder, *PAIRED), False),
    "cdf of h36m-fetch": (lambda data, folder: data.write_official(folder, *PAIRED, prefix="Poses_"), False),
    "world cdf": (lambda data, folder: data.write_official(folder, "D3_Positions"), True),
    "world cdf and 2d": (lambda data, folder: data.write_official(folder, "D3_Positions", PAIRED[0]), False),
    "my poses": (lambda data, folder: data.write_my_poses(folder), True),
    "annot.h5": (lambda data, folder: data.write_h36m_fetch(folder), False),
    "videopose3d": (lambda data, folder: data.write_videopose3d(folder), True),
    "videopose3d alone": (lambda data, folder: data.write_videopose3d(folder), False),
    "mmpose": (lambda data, folder: data.write_mmpose(folder), False),
}


def write_layout(name, miniature, folder):
    write, with_metadata = LAYOUTS[name]
    write(miniature, folder)
    if with_metadata:
        miniature.write_metadata(folder)


def detect(pixels):
    """Like a detector: noisy, longer than the take, and with a score."""
    noisy = pixels + np.random.default_rng(0).normal(0, 5, pixels.shape)
    return np.pad(noisy, [(0, 3), (0, 0), (0, 1)])


def rewrite(path, edit):
    with np.load(path, allow_pickle=True) as file:
        arrays = dict(file)
    edit(arrays)
    np.savez(path, **arrays)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_ground_truth(miniature, tmp_path, layout):
    write_layout(layout, miniature, tmp_path)
    task = load_poses(tmp_path)
    miniature.check(task)
    miniature.check(load_poses(tmp_path, views=4), views=4)
    assert task.train.starts[0] and 5 <= task.train.starts.sum() < len(task.train) / 2
    assert "the full split has 389,938 and 135,836" in task.description
    assert ("resection" in task.description) == (layout in ("world cdf and 2d", "videopose3d alone"))


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kept", [0, 0.5, 0.97])
def test_a_cut_off_file_is_named(miniature, tmp_path, layout, kept):
    write_layout(layout, miniature, tmp_path)
    path = min(path for path in tmp_path.rglob("*") if path.suffix in (".cdf", ".h5", ".npz"))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(DataError, match=f"{path.name} is cut off"):
        load_poses(tmp_path)


@pytest.mark.parametrize("layout", ["cdf", "world cdf", "my poses", "annot.h5"])
def test_a_missing_subject_is_named(miniature, tmp_path, layout):
    write_layout(layout, miniature, tmp_path)
    shutil.rmtree(next(tmp_path.rglob("S7")))
    with pytest.raises(DataError, match="has poses of S1, S5, S6, S8, S9, S11 and lacks S7"):
        load_poses(tmp_path)


def test_links_are_followed_and_clutter_is_skipped(miniature, tmp_path):
    miniature.write_official(tmp_path / "disk", *PAIRED)
    for name in ("._Eating.54138969.cdf", "_ALL 1.54138969.cdf"):
        (tmp_path / "disk/S1/MyPoseFeatures/D2_Positions" / name).write_text("clutter")
    (tmp_path / "data").mkdir()
    (tmp_path / "data/h36m").symlink_to(tmp_path / "disk")
    miniature.check(load_poses(tmp_path / "data"))


def test_two_copies_of_a_take_are_not_counted_twice(miniature, tmp_path):
    write_layout("world cdf", miniature, tmp_path)
    original = next(tmp_path.rglob("TakingPhoto.cdf"))
    shutil.copy(original, original.with_name("Photo.cdf"))
    with pytest.raises(DataError, match="both hold S1 Photo"):
        load_poses(tmp_path)


def test_only_the_requested_views_must_be_complete(miniature, tmp_path):
    write_layout("cdf", miniature, tmp_path)
    (tmp_path / "S6/MyPoseFeatures/D2_Positions/Sitting 1.58860488.cdf").unlink()
    miniature.check(load_poses(tmp_path))
    with pytest.raises(DataError, match="D2_Positions files, but none for S6 Sitting 1, camera 58860488"):
        load_poses(tmp_path, views=4)
    (tmp_path / "S6/MyPoseFeatures/D3_Positions_mono/Sitting 1.58860488.cdf").unlink()
    with pytest.raises(DataError, match="S6 Sitting 1 from the cameras 54138969, 55011271, 60457274"):
        load_poses(tmp_path, views=4)


@pytest.mark.parametrize(
    ("shape", "message"), [((3, 32, 2), "3 frames in 2D and 1"), ((12, 16, 2), "32 joints are needed")]
)
def test_2d_that_does_not_fit_the_3d_is_refused(miniature, tmp_path, shape, message):
    write_layout("cdf", miniature, tmp_path)
    miniature.write_cdf(tmp_path / "S6/MyPoseFeatures/D2_Positions/Sitting 1.54138969.cdf", np.ones(shape))
    with pytest.raises(DataError, match=message):
        load_poses(tmp_path)


def test_universal_poses_are_not_taken_for_the_target(miniature, tmp_path):
    miniature.write_official(tmp_path, "D2_Positions", "D3_Positions_mono_universal")
    with pytest.raises(DataError, match="CDF files in D2_Positions, D3_Positions_mono_universal only"):
        load_poses(tmp_path)


def test_world_poses_ask_for_cameras_and_take_them_from_anywhere(miniature, tmp_path):
    miniature.write_official(tmp_path / "poses", "D3_Positions")
    with pytest.raises(DataError, match=r"no cameras.*metadata\.xml"):
        load_poses(tmp_path / "poses")
    miniature.check(load_poses(tmp_path / "poses", metadata=miniature.write_metadata(tmp_path)))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:2000], "Cannot read cameras"),
        (lambda text: text.replace("w0", "w1"), "holds 0 finite camera parameters"),
        (lambda text: text.replace("[", "[1 "), "holds 301 finite camera parameters"),
        (lambda text: text.replace("[", "[x"), "Cannot read cameras"),
    ],
)
def test_damaged_metadata_is_refused(miniature, tmp_path, edit, message):
    write_layout("videopose3d", miniature, tmp_path)
    path = tmp_path / "metadata.xml"
    path.write_text(edit(path.read_text()))
    with pytest.raises(DataError, match=message):
        load_poses(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_on_windows_gives_the_same_cameras(miniature, tmp_path, encoding):
    write_layout("my poses", miniature, tmp_path)
    path = tmp_path / "metadata.xml"
    text = path.read_text().replace("utf-8", encoding.removesuffix("-sig"))
    path.write_text(text.replace("[", "\n[\n"), encoding=encoding, newline="\r\n")
    miniature.check(load_poses(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["data_3d_h36m.npz", "data_2d_h36m_gt.npz", "h36m_train.npz", "h36m_test.npz"])
def test_either_file_of_a_pair_finds_the_other(miniature, tmp_path, name):
    miniature.write_videopose3d(tmp_path)
    miniature.write_mmpose(tmp_path)
    miniature.check(load_poses(tmp_path / name))


@pytest.mark.parametrize(("layout", "name"), [("videopose3d", "data_3d_h36m.npz"), ("mmpose", "h36m_train.npz")])
def test_half_a_pair_names_the_other_half(miniature, tmp_path, layout, name):
    write_layout(layout, miniature, tmp_path)
    (tmp_path / name).unlink()
    with pytest.raises(DataError, match=f"{name}.* needed beside it"):
        load_poses(tmp_path)


@pytest.mark.slow
def test_detections_are_inputs_but_never_calibrate_cameras(miniature, tmp_path):
    detections = miniature.write_videopose3d(tmp_path, name_2d="cpn", edit=detect)
    with pytest.raises(DataError, match=r"resection could not recover camera 54138969 of S1.* [67]\.\d+ px"):
        load_poses(detections)
    miniature.write_videopose3d(tmp_path)
    exact, detected = load_poses(tmp_path), load_poses(detections)
    miniature.check(exact)
    assert detected.test.y.equal(exact.test.y)
    assert 0.01 < (detected.test.x - exact.test.x).std() < 0.2


@pytest.mark.parametrize(
    "edit",
    [lambda pixels: pixels[::-1], lambda pixels: pixels * [-1, 1], np.zeros_like],
    ids=["reversed", "mirrored", "constant"],
)
def test_resection_refuses_2d_that_no_camera_saw(miniature, tmp_path, edit):
    miniature.write_videopose3d(tmp_path, edit=edit)
    with pytest.raises(DataError, match="resection could not recover"):
        load_poses(tmp_path)


def test_resection_refuses_detections_whatever_their_unit(miniature, tmp_path):
    miniature.write_videopose3d(tmp_path, edit=lambda pixels: detect(pixels) / 500 - 1)
    with pytest.raises(DataError, match="resection could not recover"):
        load_poses(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"symmetry": [list(range(1, 17, 2)), list(range(2, 17, 2))]}, "another skeleton"),
        ({"edit": lambda pixels: pixels[:, :16]}, r"shape \(\d+, 16, 2\).*17 Human3.6M joints"),
        ({"edit": lambda pixels: pixels[:, ::-1]}, "px from its projected 3D joints"),
        ({"edit": lambda pixels: pixels[:5]}, "5 frames in 2D"),
        ({"edit": lambda pixels: pixels * np.nan}, "NaN or infinity"),
    ],
)
def test_wrong_videopose3d_joints_are_refused(miniature, tmp_path, options, message):
    miniature.write_videopose3d(tmp_path, **options)
    miniature.write_metadata(tmp_path)
    with pytest.raises(DataError, match=message):
        load_poses(tmp_path)


@pytest.mark.parametrize(
    ("name", "key", "message"),
    [
        ("data_3d_h36m.npz", "positions_3d", "lacks S9"),
        ("data_2d_h36m_gt.npz", "positions_2d", "0 views of S9"),
    ],
)
def test_a_subject_missing_from_either_videopose3d_file_is_named(miniature, tmp_path, name, key, message):
    miniature.write_videopose3d(tmp_path)
    rewrite(tmp_path / name, lambda arrays: arrays[key].item().pop("S9"))
    with pytest.raises(DataError, match=message):
        load_poses(tmp_path)


def test_mmpose_is_read_at_its_full_frame_rate(miniature, tmp_path):
    miniature.write_mmpose(tmp_path / "annotation_body3d/fps10", stride=5)
    miniature.write_mmpose(tmp_path / "annotation_body3d/fps50")
    miniature.check(load_poses(tmp_path))


@pytest.mark.parametrize(
    ("key", "edit", "message"),
    [
        ("imgname", lambda names: names[:-2], "rows of imgname"),
        ("imgname", lambda names: np.full(len(names), "frame_1.jpg"), "Human3.6M's are needed"),
        ("S", lambda points: np.pad(points, [(0, 0), (0, 7), (0, 0)]), r"\(\d+, 24, 3\)"),
        ("S", lambda points: 1000 * points, "convert it to metres"),
    ],
)
def test_mmpose_look_alikes_are_refused(miniature, tmp_path, key, edit, message):
    miniature.write_mmpose(tmp_path)
    rewrite(tmp_path / "h36m_test.npz", lambda arrays: arrays.update({key: edit(arrays[key])}))
    with pytest.raises(DataError, match=message):
        load_poses(tmp_path)
