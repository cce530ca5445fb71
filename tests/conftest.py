import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

# Some tests import onnxruntime themselves, and it reads this as it starts.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def reference_data():
    """The folder with gaussian_100x70.npz and cmu_pose17.npz, which are not part of the repository."""
    folder = os.environ.get("GIBQ_TEST_DATA")
    if not folder:
        pytest.skip("GIBQ_TEST_DATA is not set")
    return Path(folder)
