"""The output folder of a recipe: its results, plots and models."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_gibq._files import PLOT, FileKind, check_output, holds, make_folder, write_atomically

RESULTS = "results.json"
CLIP_WRITER = "written by gibq codec"

# The recipe chooses these names, not the user, so it replaces only what gibq wrote.
_KINDS = {
    ".json": FileKind(
        "the results of a gibq command", holds(rb'\A\{\s*("(data|title)":.*)?"settings": \{.*"(results|points)": \[')
    ),
    ".png": PLOT,
    ".wav": FileKind("a clip from gibq codec", holds(CLIP_WRITER.encode())),
    ".safetensors": FileKind("a model from gibq", holds(rb'\A.{8}\{"__metadata__":\{"torch_gibq_')),
}


def prepare_folder(folder: Path, names: Iterable[str], *, inputs: Iterable[str | None] = ()) -> None:
    """Create the folder, and check the place of every file that the run will write, before it spends any time.

    Args:
        inputs: Flags that may name a file that the run reads.
    """
    make_folder(folder)
    sources = [Path(name).expanduser() for name in inputs if name is not None]
    for name in names:
        path = folder / name
        if path.exists() and any(source.exists() and source.samefile(path) for source in sources):
            raise ValueError(f"this run would overwrite its own input, {path}. Choose another --out.")
        check_output(path, _KINDS[path.suffix], "Move it, or choose another --out.")


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(content, indent=2, default=str)
    write_atomically(path, f"{text}\n".encode())
