import numpy as np
import pytest
import torch

from torch_gibq.recipes.data import DataError, load_poses
from torch_gibq.recipes.data.poses.generated import generate_poses
from torch_gibq.recipes.data.poses.skeleton import LEFT_JOINTS, PARENTS, RIGHT_JOINTS
from torch_gibq.recipes.metrics import mpjpe, nmse

COCO_ORDER = [9, 10, 10, 10, 10, 11, 14, 12, 15, 13, 16, 4, 1, 5, 2, 6, 3]


def linear_prediction(task):
    train, test = (torch.nn.functional.pad(s.x.double(), (0, 1), value=1) for s in (task.train, task.test))
    return test @ torch.linalg.lstsq(train, task.train.y.double(), driver="gelsd").solution


def load_arrays(folder, arrays, **options):
    np.savez(folder / "poses.npz", **{key: array for key, array in arrays.items() if array is not None})
    return load_poses(folder / "poses.npz", **options)


@pytest.fixture
def mocap():
    world = generate_poses(30, np.random.default_rng(0))[0] / 1000
    return {"positions": world - world[:, :1], "root": world[:, 0], "subject": np.repeat([1, 14, 2], 10)}


@pytest.mark.slow
def test_the_cmu_protocol_gives_its_counts_and_linear_error(reference_data):
    task = load_poses(reference_data / "cmu_pose17.npz")
    assert (task.train.x.shape, task.test.y.shape) == ((142_236, 34), (46_492, 51))
    assert mpjpe(linear_prediction(task), task.test.y) == pytest.approx(74.1, abs=0.05)


def test_virtual_cameras_see_the_held_out_subject_upright_and_unmirrored(mocap, tmp_path):
    seen = load_arrays(tmp_path, mocap).test.y.reshape(4, 10 * 17, 3).numpy()
    world = 1000 * mocap["positions"][10:20].reshape(-1, 3)
    for view, azimuth in zip(seen, [0.6, 2.2, 3.8, 5.4], strict=True):
        right, down, forward = np.linalg.lstsq(world, view, rcond=None)[0].T
        aim = np.array([-5 * np.cos(azimuth), -5 * np.sin(azimuth), 1 - 1.55])
        np.testing.assert_allclose(forward, aim / np.linalg.norm(aim), atol=1e-5)
        np.testing.assert_allclose(right, [-np.sin(azimuth), np.cos(azimuth), 0], atol=1e-5)
        np.testing.assert_allclose(np.cross(right, down), forward, atol=1e-5)


def test_a_mocap_file_chooses_its_test_subjects(mocap, tmp_path):
    task = load_arrays(tmp_path, {**mocap, "test_subjects": [1, 2]}, views=1)
    assert (len(task.train), len(task.test)) == (10, 20)


@pytest.mark.parametrize(
    ("key", "edit", "message"),
    [
        ("subject", lambda subject: subject % 3, r"subjects \[1, 2\]; the test subjects \[14\]"),
        ("subject", lambda subject: subject * 0 + 14, "one or more to train on"),
        ("subject", lambda subject: subject[1:], r"subject \(29,\)"),
        ("root", lambda root: None, "it needs root"),
        ("root", lambda root: 1000 * root, "Give root in metres"),
        ("positions", lambda positions: 1000 * positions, "convert it to metres"),
        ("positions", lambda positions: positions + 1, "relative to the hip"),
        ("parents", lambda _: np.arange(17) - 1, "joint parents"),
    ],
)
def test_unusable_mocap_is_refused(mocap, tmp_path, key, edit, message):
    with pytest.raises(DataError, match=message):
        load_arrays(tmp_path, {**mocap, key: edit(mocap.get(key))})


@pytest.mark.parametrize("flat", [False, True])
def test_plain_arrays_give_the_ground_truth(miniature, tmp_path, flat):
    arrays = {
        key: array.reshape(len(array), -1) if flat and array.ndim == 3 else array
        for key, array in miniature.raw().items()
    }
    miniature.check(load_arrays(tmp_path, arrays))
    miniature.check(load_poses(tmp_path))


def test_constant_input_coordinates_stay_zero(miniature, tmp_path):
    raw = miniature.raw()
    task = load_arrays(tmp_path, {key: raw[key] - raw[key][:, :1] for key in raw if key[0] in "xy"})
    assert not task.train.x[:, :2].any() and not task.test.x[:, :2].any()
    assert task.test.actions is None


@pytest.mark.parametrize(
    ("key", "edit", "message"),
    [
        ("y_test", lambda y: None, "it needs y_test"),
        ("y_test", lambda y: y[1:], "rows of x_test"),
        ("y_test", lambda y: y[:0], "one row or more"),
        ("y_train", lambda y: y / 1000, "convert it to millimetres"),
        ("y_train", lambda y: y[:, COCO_ORDER], "another skeleton"),
        ("y_train", lambda y: y.swapaxes(1, 2), r"not \(frames, 17, 3\)"),
        ("x_train", lambda x: x.astype(str), "real numbers"),
        ("x_train", lambda x: np.insert(x, 7, np.inf, axis=0), "first in row 7"),
        ("actions_test", lambda actions: None, "actions of one split"),
        ("actions_test", lambda actions: actions[1:], "one per pose"),
    ],
)
def test_unusable_plain_arrays_are_refused(miniature, tmp_path, key, edit, message):
    arrays = miniature.raw()
    with pytest.raises(DataError, match=message):
        load_arrays(tmp_path, {**arrays, key: edit(arrays[key])})


def test_a_path_without_poses_says_what_it_holds(tmp_path):
    archive = tmp_path / "Poses_D3_Positions_S1.tgz"
    with pytest.raises(DataError, match="Cannot open"):
        load_poses(archive)
    archive.touch()
    with pytest.raises(DataError, match=f"holds {archive.name}.*unpacked"):
        load_poses(tmp_path)
    with pytest.raises(DataError, match="neither a folder nor an npz"):
        load_poses(archive)
    with pytest.raises(DataError, match=r"holds weights\. Needed is"):
        load_arrays(tmp_path, {"weights": np.ones(3)})
    (tmp_path / "other.npz").touch()
    with pytest.raises(DataError, match=r"other\.npz, poses\.npz; give the path"):
        load_poses(tmp_path)


def test_views_that_do_not_exist_are_refused(miniature, tmp_path):
    with pytest.raises(DataError, match="received 5"):
        load_poses(views=5)
    with pytest.raises(DataError, match="no cameras to choose"):
        load_arrays(tmp_path, miniature.raw(), views=4)


def test_generated_skeletons_are_labelled_seeded_and_learnable():
    task = load_poses(views=1)
    assert task.description.startswith("Generated")
    assert task.train.x.dtype == task.train.y.dtype == torch.float32
    assert task.test.y.equal(load_poses(views=1).test.y)
    assert not task.test.y.equal(load_poses(views=1, seed=1).test.y)
    assert nmse(linear_prediction(task), task.test.y) < 0.2


def test_generated_skeletons_have_human_bones_and_knees():
    poses, _ = generate_poses(500, np.random.default_rng(0))
    bones = poses - poses[:, PARENTS]
    lengths = np.linalg.norm(bones, axis=-1)
    np.testing.assert_allclose(lengths[:, LEFT_JOINTS], lengths[:, RIGHT_JOINTS])
    assert np.ptp(lengths[:, 1:] / lengths[:, 1:2], axis=0).max() < 1e-9
    assert (poses[:, 10, 2] > poses[:, 0, 2]).all()
    to_the_left = poses[:, 4] - poses[:, 1]
    for knee in (2, 5):
        assert ((np.cross(bones[:, knee], bones[:, knee + 1]) * to_the_left).sum(axis=-1) > 0).all()
