import numpy as np
import pytest

from torch_gibq.recipes.data import load_poses


@pytest.fixture(scope="session")
def few_poses(tmp_path_factory):
    """An npz of 1,250 training and 250 test poses, with their actions."""
    task, arrays = load_poses(views=1), {}
    for name, split, stride in (("train", task.train, 8), ("test", task.test, 10)):
        actions = np.array(task.action_names)[split.actions[::stride].numpy()]
        arrays |= {f"x_{name}": split.x[::stride], f"y_{name}": split.y[::stride], f"actions_{name}": actions}
    path = tmp_path_factory.mktemp("poses") / "poses.npz"
    np.savez(path, **arrays)
    return path
