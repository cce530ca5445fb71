"""Keeps each finished measurement on disk, so that a later run need not repeat it."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch_gibq import __version__
from torch_gibq._files import make_folder
from torch_gibq.recipes.outputs import write_json

Row = dict[str, Any]


class Store:
    """A folder with one JSON file for each measurement, named after all the settings that it depends on."""

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        self.folder = folder
        self.measured = self.reused = 0

    def path(self, settings: Row) -> Path:
        """Where the measurement with these settings belongs."""
        text = json.dumps([__version__, settings], sort_keys=True, default=str)
        return self.folder / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.json"

    def fetch(self, settings: Row, measure: Callable[[], Row]) -> Row:
        """Return the stored numbers for these settings. If they are missing or damaged, measure and store them."""
        path = self.path(settings)
        try:
            numbers = dict(json.loads(path.read_bytes())["numbers"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            numbers = measure()
            write_json(path, {"settings": settings, "numbers": numbers})
            self.measured += 1
        else:
            self.reused += 1
        return numbers
