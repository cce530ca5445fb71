"""A miniature Human3.6M, written in every layout from one ground truth.

The cameras, the projection and the expected arrays are computed here without the readers' code.
"""

import h5py
import numpy as np
import pytest
from cdflib import cdfwrite
from scipy.spatial.transform import Rotation

from torch_gibq.recipes.data.poses.generated import generate_poses

CAMERAS = ["54138969", "55011271", "58860488", "60457274"]
KEPT_JOINTS = [0, 1, 2, 3, 6, 7, 8, 12, 13, 14, 15, 17, 18, 19, 25, 26, 27]
SYMMETRY = [list(np.array([4, 5, 6, 11, 12, 13])), list(np.array([1, 2, 3, 14, 15, 16]))]

# Subject, official name, action, and h36m-fetch's folder; in the order in which they must be read.
TAKES = [
    (1, "TakingPhoto", "Photo", "TakingPhoto-1"),
    (1, "WalkingDog 1", "WalkDog", "WalkingDog-1"),
    (5, "Discussion 2", "Discussion", "Discussion-1"),
    (5, "Discussion 3", "Discussion", "Discussion-2"),
    (6, "Sitting 1", "Sitting", "Sitting-1"),
    (6, "SittingDown", "SittingDown", "SittingDown-1"),
    (7, "WalkTogether", "WalkTogether", "WalkingTogether-1"),
    (8, "Directions", "Directions", "Directions-2"),
    (9, "Photo 1", "Photo", "TakingPhoto-1"),
    (11, "Directions", "Directions", "Directions-2"),
    (11, "Directions 1", "Directions", "Directions-1"),
]


def write_cdf(path, poses, *, compression=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    values = poses.reshape(1, len(poses), -1).astype(np.float32)
    spec = {"Variable": "Pose", "Data_Type": 21, "Num_Elements": 1, "Rec_Vary": True, "Compress": 0}
    with cdfwrite.CDF(path, cdf_spec={"Majority": "row_major", "Compressed": compression}, delete=True) as file:
        file.write_var({**spec, "Dim_Sizes": list(values.shape[1:])}, var_data=values)


def write_h5(path, arrays):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(arrays)


class Miniature:
    write_cdf = staticmethod(write_cdf)

    def __init__(self):
        rng = np.random.default_rng(0)
        # Looking along +y, tilted down a little, then turned about the vertical.
        azimuths = np.array([0.4, 2.7, 3.6, 5.8])[:, None] + rng.normal(0, 0.03, (4, 11))
        turns = [Rotation.from_euler("XYZ", [1.7, 0.02, angle]) for angle in azimuths.ravel()]
        positions = [turn.inv().apply([0, 0, -5000]) + rng.normal([0, 0, 900], 50) for turn in turns]
        self.poses = np.hstack([[turn.as_euler("XYZ") for turn in turns], positions]).reshape(4, 11, 6)
        lens = np.array([1150, 1140, 510, 505, -0.2, 0.25, -0.005, 0.004, -0.002])
        self.lenses = lens * rng.uniform(0.98, 1.02, (4, 9))
        self.world = {}
        for subject, name, _, _ in TAKES:
            poses = generate_poses(rng.integers(10, 16), rng)[0]
            self.world[subject, name] = poses[:, :1] + rng.normal(0, 200, (len(poses), 32, 3))
            self.world[subject, name][:, KEPT_JOINTS] = poses

    def points(self, subject, name, camera):
        pose = self.poses[camera, subject - 1]
        rotation = Rotation.from_euler("XYZ", pose[:3]).as_matrix()
        return np.einsum("ij,tkj->tki", rotation, self.world[subject, name] - pose[3:])

    def pixels(self, subject, name, camera):
        x, y, z = np.moveaxis(self.points(subject, name, camera), -1, 0)
        fx, fy, cx, cy, k1, k2, k3, p1, p2 = self.lenses[camera]
        u, v = x / z, y / z
        r = u * u + v * v
        gain = 1 + k1 * r + k2 * r**2 + k3 * r**3 + p1 * v + p2 * u
        return np.stack([fx * (u * gain + p2 * r) + cx, fy * (v * gain + p1 * r) + cy], axis=-1)

    def raw(self, views=1):
        """The split as plain arrays: pixels, camera-frame millimetres and action names."""
        arrays = {}
        for split, subjects in (("train", [1, 5, 6, 7, 8]), ("test", [9, 11])):
            rows = [
                (self.pixels(subject, name, camera), self.points(subject, name, camera), action)
                for subject, name, action, _ in TAKES
                if subject in subjects and (subject, name) != (11, "Directions")
                for camera in range(views)
            ]
            arrays[f"x_{split}"] = np.concatenate([x for x, _, _ in rows])[:, KEPT_JOINTS]
            arrays[f"y_{split}"] = np.concatenate([y for _, y, _ in rows])[:, KEPT_JOINTS]
            arrays[f"actions_{split}"] = np.concatenate([[action] * len(x) for x, _, action in rows])
        return arrays

    def check(self, task, views=1):
        raw = self.raw(views)
        for split, name in ((task.train, "train"), (task.test, "test")):
            x = (raw[f"x_{name}"] - raw["x_train"].mean(0)) / raw["x_train"].std(0)
            y = raw[f"y_{name}"] - raw[f"y_{name}"][:, :1]
            np.testing.assert_allclose(split.x, x.reshape(-1, 34), atol=1e-4)
            np.testing.assert_allclose(split.y, y.reshape(-1, 51), atol=0.05)
            assert [task.action_names[index] for index in split.actions] == list(raw[f"actions_{name}"])

    def write_metadata(self, folder):
        numbers = " ".join(str(number) for number in [*self.poses.ravel(), *self.lenses.ravel()])
        path = folder / "metadata.xml"
        path.write_text(f'<?xml version="1.0" encoding="utf-8"?>\n<a>\n  <w0>[{numbers}]</w0>\n</a>\n')
        return path

    def write_official(self, folder, *kinds, prefix="MyPoseFeatures/"):
        for subject, name in self.world:
            for kind in kinds:
                parent = folder / f"S{subject}/{prefix}{kind}"
                if kind == "D3_Positions":
                    write_cdf(parent / f"{name}.cdf", self.world[subject, name])
                    continue
                poses = self.pixels if kind == "D2_Positions" else self.points
                for camera, camera_id in enumerate(CAMERAS):
                    write_cdf(parent / f"{name}.{camera_id}.cdf", poses(subject, name, camera))

    def write_my_poses(self, folder):
        for (subject, name), world in self.world.items():
            path = folder / f"S{subject}/MyPoses/3D_positions/{name}.h5"
            write_h5(path, {"3D_positions": world.reshape(-1, 96).T})

    def write_h36m_fetch(self, folder):
        for subject, name, _, fetch_name in TAKES:
            arrays = {
                "pose/2d": np.concatenate([self.pixels(subject, name, camera) for camera in range(4)]),
                "pose/3d": np.concatenate([self.points(subject, name, camera) for camera in range(4)]),
                "camera": np.repeat([int(camera) for camera in CAMERAS], len(self.world[subject, name])),
            }
            write_h5(folder / f"processed/S{subject}/{fetch_name}/annot.h5", arrays)

    def write_videopose3d(self, folder, *, name_2d="gt", edit=lambda pixels: pixels, symmetry=SYMMETRY):
        world, pixels = {}, {}
        for (subject, name), poses in self.world.items():
            take = name.replace("TakingPhoto", "Photo").replace("WalkingDog", "WalkDog")
            world.setdefault(f"S{subject}", {})[take] = (poses / 1000).astype(np.float32)
            pixels.setdefault(f"S{subject}", {})[take] = [
                edit(self.pixels(subject, name, camera)[:, KEPT_JOINTS]).astype(np.float32) for camera in range(4)
            ]
        np.savez_compressed(folder / "data_3d_h36m.npz", positions_3d=world)
        path = folder / f"data_2d_h36m_{name_2d}.npz"
        metadata = {"num_joints": 17, "keypoints_symmetry": symmetry}
        np.savez_compressed(path, positions_2d=pixels, metadata=metadata)
        return path

    def write_mmpose(self, folder, *, stride=1):
        folder.mkdir(parents=True, exist_ok=True)
        for split, subjects in (("train", [1, 5, 6, 7, 8]), ("test", [9, 11])):
            names, rows = [], []
            for subject, name in (take for take in self.world if take[0] in subjects):
                for camera, camera_id in enumerate(CAMERAS):
                    video = f"S{subject}_{name.replace(' ', '_')}.{camera_id}"
                    pixels, points = self.pixels(subject, name, camera), self.points(subject, name, camera)
                    frames = range(0, len(pixels), stride)
                    names += [f"S{subject}/{video}/{video}_{frame + 1:06d}.jpg" for frame in frames]
                    rows.append(np.dstack([pixels, points / 1000, np.ones(pixels.shape[:2])])[::stride])
            table = np.concatenate(rows)[:, KEPT_JOINTS]
            np.savez(folder / f"h36m_{split}.npz", imgname=names, part=table[..., [0, 1, 5]], S=table[..., 2:])


@pytest.fixture(scope="session")
def miniature():
    return Miniature()
