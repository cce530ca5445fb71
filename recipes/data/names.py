"""The names under which users keep their data, in any letter case."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

_INPUTS = ("x", "input", "inputs", "features", "data")
TARGETS = ("y", "target", "targets", "label", "labels", "class", "output", "outputs")
_PARTS = {"train": ("train", "training", ""), "test": ("test", "testing")}
_USUAL = {
    spelling: f"{letter}_{part}"
    for letter, words in (("x", _INPUTS), ("y", TARGETS))
    for part, marks in _PARTS.items()
    for word in words
    for mark in marks
    for spelling in (word + mark, mark + word)
}
_MOST_NAMED = 12


def usual_name(name: str) -> str:
    """Return the name of an array in lower case, or ``x_train`` and the like for any of their other spellings."""
    return _USUAL.get(re.sub(r"[-_ ]", "", name.casefold()), name.casefold())


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def report_unused(path: Path, kind: str, names: Sequence[str]) -> None:
    if names:
        print(f"Warning: {path} has {kind} that are not used: {listed(names)}.", file=sys.stderr)
