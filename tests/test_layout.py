"""Imports point one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_gibq"
TOP_DOWN = ["integrations", "surgery", "losses", "layers", "coding", "search", "theory", "compiled", "errors"]


def imported_parts(path):
    folder = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = [*folder[: len(folder) + 1 - node.level]] if node.level else []
            names = [[*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names]
        else:
            continue
        yield from (name[1] for name in names if name[0] == "torch_gibq" and len(name) > 1)


@pytest.mark.parametrize("part", TOP_DOWN)
def test_a_part_imports_only_from_those_below_it(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert files
    assert {name for path in files for name in imported_parts(path)} <= set(TOP_DOWN[TOP_DOWN.index(part) :])
