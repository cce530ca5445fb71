"""The two distributions hold the packages that their code imports."""

from pathlib import Path

import pytest
from support import run_python

tomllib = pytest.importorskip("tomllib")
ROOT = Path(__file__).parents[1]


def listed_packages(project):
    return set(tomllib.loads((project / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"])


def test_the_library_ships_every_package():
    folders = [path.parent for top in ("torch_gibq", "recipes") for path in (ROOT / top).rglob("__init__.py")]
    names = {".".join(folder.relative_to(ROOT).parts).removeprefix("torch_gibq.") for folder in folders}
    assert {name.removeprefix("torch_gibq.") for name in listed_packages(ROOT)} == names


@pytest.mark.slow
def test_a_device_gets_all_that_the_runtime_and_its_commands_import():
    modules = ["runtime", "coding.capped_kernels", "recipes.cli", "recipes.codecs.encode", "recipes.codecs.decode"]
    modules += ["recipes.codecs.pictures", "recipes.codecs.recordings"]
    script = f"""
import sys
sys.modules["torch"] = None
import {", ".join(f"torch_gibq.{name}" for name in modules)}
print(*(module.__package__ for name, module in sys.modules.items() if name.startswith("torch_gibq")))
"""
    assert set(run_python("-c", script).split()) == listed_packages(ROOT / "device")
