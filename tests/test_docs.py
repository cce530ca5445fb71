"""Every example in the README, the manual and the docstrings runs, and every link leads somewhere."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

import torch_gibq as gibq

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_DOCTESTS = [path for path in sorted((ROOT / "torch_gibq").rglob("*.py")) if ">>> " in path.read_text("utf-8")]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run(page):
    names = {"__name__": "example"}
    for example in examples(page):
        if "compressai" in example:
            pytest.importorskip("compressai")
        exec(compile(example, str(page), "exec"), names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.slow
def test_the_first_example_keeps_its_budget_and_the_task(capsys):
    names = run(PAGES[0])
    bits, error = map(float, capsys.readouterr().out.split())
    assert bits == pytest.approx(24, rel=0.03)
    assert error < 0.01 * names["y"].var()


@pytest.mark.slow
@pytest.mark.parametrize("path", WITH_DOCTESTS, ids=lambda path: path.name)
def test_docstring_examples(path):
    if "compressai" in path.parts:
        pytest.importorskip("compressai")
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(("page", "modules"), [("api.md", [gibq, gibq.losses]), ("reference.rst", [gibq])])
def test_the_reference_has_every_public_name(page, modules):
    listed = set(re.findall(r"\w+", (ROOT / "docs" / page).read_text("utf-8")))
    assert {name for module in modules for name in module.__all__} <= listed
