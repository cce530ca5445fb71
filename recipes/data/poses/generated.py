"""Skeletons drawn at random within human joint limits, for runs that have no data set."""

import numpy as np

from torch_gibq.recipes.data.task import RegressionTask

from .cameras import axis_rotation
from .lifting import describe_views, lifting_task
from .mocap import film
from .skeleton import BONES, JOINT_NAMES, NUM_JOINTS

_TRAIN_FRAMES = 10_000
_TEST_FRAMES = 2_500

# The body's axes at rest: x forward, y to its left, z up.
_ROLL, _PITCH, _YAW = range(3)

# From each joint's parent to the joint, in millimetres, standing with the arms down.
_REST_OFFSETS = np.array(
    [
        *[(0, 0, 0), (0, -130, 0), (0, 0, -445), (0, 0, -450), (0, 130, 0), (0, 0, -445), (0, 0, -450)],
        *[(0, 0, 235), (0, 0, 255), (45, 0, 110), (-25, 0, 115)],
        *[(0, 150, -40), (0, 0, -280), (0, 0, -250), (0, -150, -40), (0, 0, -280), (0, 0, -250)],
    ],
    dtype=np.float64,
)

# The range of each flexion in degrees, by action. Limbs flex forward, except for the knee.
_FLEXIONS = ("trunk", "hip", "knee", "shoulder", "elbow")
_FLEXION_LIMITS = {
    "Bending": ((20, 70), (0, 35), (5, 60), (10, 100), (0, 70)),
    "Reaching": ((-10, 20), (-10, 20), (0, 25), (30, 170), (0, 90)),
    "Sitting": ((-15, 30), (65, 105), (60, 120), (-10, 60), (20, 130)),
    "Standing": ((-8, 12), (-10, 15), (0, 20), (-25, 50), (0, 135)),
    "Walking": ((-3, 12), (-25, 40), (0, 60), (-35, 35), (10, 60)),
}


def generated_task(views: int, seed: int) -> RegressionTask:
    """Generated poses, seen through the virtual cameras of the motion capture protocol."""
    train_rng, test_rng = np.random.default_rng(seed).spawn(2)
    train_poses, train_actions = generate_poses(_TRAIN_FRAMES, train_rng)
    test_poses, test_actions = generate_poses(_TEST_FRAMES, test_rng)
    source = f"Generated skeletons (not real motion), {describe_views(views)}"
    return lifting_task(film(train_poses, views, train_actions), film(test_poses, views, test_actions), source)


def generate_poses(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Independent world poses ``[count, 17, 3]`` in mm, on the floor z = 0, and their action names."""
    actions = rng.choice(list(_FLEXION_LIMITS), count)
    rotations = _joint_rotations(actions, rng)
    body_size = rng.uniform(0.9, 1.08, (count, 1))
    poses = np.zeros((count, NUM_JOINTS, 3))
    for parent, joint in BONES:
        poses[:, joint] = poses[:, parent] + body_size * (rotations[parent] @ _REST_OFFSETS[joint])
        rotations[joint] = rotations[parent] @ rotations[joint]
    poses[..., :2] += rng.uniform(-700, 700, (count, 1, 2))
    poses[..., 2] -= poses[..., 2].min(axis=1, keepdims=True)
    return poses, actions


def _joint_rotations(actions: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """For each joint, how its children turn against its parent: ``[N, 3, 3]``."""
    count = len(actions)
    limits = np.array([_FLEXION_LIMITS[action] for action in actions])
    stride = rng.uniform(0, 1, count)

    def turn(axis: int, degrees: np.ndarray) -> np.ndarray:
        return axis_rotation(axis, np.radians(degrees))

    def between(low: float, high: float) -> np.ndarray:
        return low + (high - low) * rng.beta(2, 2, count)

    def flexion(name: str, when_walking: np.ndarray | None = None) -> np.ndarray:
        share = between(0, 1)
        if when_walking is not None:
            share = np.where(actions == "Walking", when_walking, share)
        low, high = limits[:, _FLEXIONS.index(name)].T
        return low + (high - low) * share

    trunk = flexion("trunk")
    rotations = {
        "hip": turn(_YAW, rng.uniform(0, 360, count)) @ turn(_PITCH, trunk / 2) @ turn(_ROLL, between(-6, 6)),
        "spine": turn(_PITCH, trunk / 2) @ turn(_ROLL, between(-15, 15)) @ turn(_YAW, between(-30, 30)),
        "neck": turn(_YAW, between(-60, 60)) @ turn(_PITCH, between(-25, 35)),
    }
    # A walker swings each arm with the opposite leg.
    for side, outward, swing in (("l", 1, stride), ("r", -1, 1 - stride)):
        hip = flexion("hip", swing) + trunk / 2
        shoulder = flexion("shoulder", 1 - swing)
        rotations[f"{side}hip"] = turn(_PITCH, -hip) @ turn(_ROLL, outward * between(-6, 18))
        rotations[f"{side}knee"] = turn(_PITCH, flexion("knee"))
        rotations[f"{side}shoulder"] = (
            turn(_PITCH, -shoulder) @ turn(_ROLL, outward * between(0, 50)) @ turn(_YAW, outward * between(-60, 30))
        )
        rotations[f"{side}elbow"] = turn(_PITCH, -flexion("elbow"))
    return [rotations.get(name, np.eye(3)) for name in JOINT_NAMES]
