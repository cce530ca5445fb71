"""Reads the texts that the benchmarks of language models share."""

import re
from pathlib import Path
from typing import Any

from torch import Tensor


def articles(path: Path) -> str:
    """Return a file of WikiText-2 with its hyphens and decimal points joined again."""
    return re.sub(r" @(.)@ ", r"\1", path.read_text("utf-8"))


def token_rows(tokenizer: Any, path: Path, rows: int, length: int) -> Tensor:
    """Return evenly spaced stretches of a file's tokens, (rows, length)."""
    tokens = tokenizer(articles(path), return_tensors="pt", verbose=False).input_ids[0]
    stretches = tokens[: len(tokens) // length * length].view(-1, length)
    return stretches[:: len(stretches) // rows][:rows]


def sentences(path: Path) -> list[str]:
    """Return the distinct sentences of five words or more."""
    parts = (part.strip() for part in re.split(r" \. |\n", articles(path)))
    return list(dict.fromkeys(part for part in parts if len(part.split()) >= 5 and not part.startswith("=")))
