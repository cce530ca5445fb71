"""gibq pose --sequences."""

import json

import numpy as np
import pytest

from torch_gibq.recipes.cli import main
from torch_gibq.recipes.data import load_poses
from torch_gibq.recipes.data.poses.generated import generate_poses

CLIPS, FRAMES = 30, 40


@pytest.fixture
def motion(tmp_path):
    """Each clip moves from one pose towards another."""
    start, end = generate_poses(2 * CLIPS, np.random.default_rng(0))[0].reshape(2, CLIPS, 1, 17, 3) / 1000
    world = (start + np.linspace(0, 0.3, FRAMES)[:, None, None] * (end - start)).reshape(-1, 17, 3)
    clip = np.arange(CLIPS).repeat(FRAMES)
    arrays = {"positions": world - world[:, :1], "root": world[:, 0], "subject": np.where(clip % 5, 1, 14)}
    np.savez(tmp_path / "motion.npz", **arrays, clip=clip)
    return tmp_path / "motion.npz"


def test_each_view_of_a_clip_is_a_sequence(motion):
    starts = load_poses(motion, views=2).test.starts
    assert starts.nonzero()[:, 0].tolist() == list(range(0, 2 * 6 * FRAMES, FRAMES))


@pytest.mark.slow
def test_prediction_gives_less_error_in_the_same_bits(motion, tmp_path):
    assert main(["pose", "--data", str(motion), "--sequences", "--bits", "16", "--out", str(tmp_path / "run")]) == 0
    alone, predicted = json.loads((tmp_path / "run" / "results.json").read_text())["results"]
    assert predicted["bits"] < 1.15 * alone["bits"]
    assert predicted["mpjpe"] < alone["mpjpe"]
    assert (tmp_path / "run" / "rate.png").stat().st_size


def test_poses_without_an_order_are_refused(few_poses, tmp_path, capsys):
    assert main(["pose", "--data", str(few_poses), "--sequences", "--out", str(tmp_path)]) == 2
    assert "frames in time" in capsys.readouterr().err
