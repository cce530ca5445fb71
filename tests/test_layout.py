"""The rules of docs/architecture.md."""

import ast
import graphlib
from pathlib import Path

from support import run_python

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torch_gibq"
TOP_DOWN = ["_public", "integrations", "training", "exporting", "codecs", "surgery", "running", "losses", "layers"]
TOP_DOWN += ["formats", "fitting", "functional", "runtime", "coding", "search", "theory", "errors"]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.glob("**/*.py")}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items() if path.stem != "__init__"}


def imports(module):
    """Every dotted name that a module imports, also inside its functions."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ".".join(filter(None, [*module.split(".")[: -node.level or 0], node.module]))
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


GRAPH = {module: set(imports(module)) & TREES.keys() for module in TREES}


def test_imports_point_down_the_list_of_parts():
    def height(module):
        part = module.split(".")[1]
        return TOP_DOWN.index(part if part in TOP_DOWN or not part.startswith("_") else "errors")

    assert not [(module, other) for module in GRAPH for other in GRAPH[module] if height(other) < height(module)]


def test_no_import_leads_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_the_runtime_and_all_codes_import_without_torch():
    modules = [
        name
        for name in TREES
        if name.startswith(("torch_gibq.runtime.", "torch_gibq.coding.codes.", "torch_gibq.coding.files."))
    ]
    assert len(modules) > 5
    run_python("-c", f"import sys; sys.modules['torch'] = None; import {', '.join(modules)}")


def private_names(tree):
    """The private attributes and methods that the classes of a module define."""
    for node in (inner for outer in ast.walk(tree) if isinstance(outer, ast.ClassDef) for inner in ast.walk(outer)):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def test_no_object_reads_the_private_attributes_of_another_class():
    torchs = {"_apply", "_buffers", "_load_from_state_dict"}
    ours = {name for tree in TREES.values() for name in private_names(tree) if name[0] == "_" and name[1] != "_"}
    trespasses = [
        (module, ast.unparse(node))
        for module, tree in TREES.items()
        for foreign in [ours - torchs - set(private_names(tree))]
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in foreign
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert not trespasses


def test_the_layers_folder_holds_only_modules():
    for name, tree in TREES.items():
        if name.startswith("torch_gibq.layers."):
            public = [node for node in tree.body if isinstance(node, ast.ClassDef) and not node.name.startswith("_")]
            assert len([node for node in public if "NamedTuple" not in map(ast.unparse, node.bases)]) == 1, name
