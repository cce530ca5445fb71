"""Prints the results of a recipe."""

from collections.abc import Sequence
from typing import Any

_SHARED_COLUMNS = {
    "budget": ("Budget", "g"),
    "chosen": ("Quantizer", "s"),
    "bits": ("Real bits", ".1f"),
    "active_features": ("Features", "d"),
    "codebook_usage": ("Codes used", ".0%"),
    "nmse": ("NMSE", ".4f"),
}


def format_table(rows: Sequence[dict[str, Any]], columns: dict[str, tuple[str, str]]) -> str:
    """Return the shared figures and then ``columns``, a heading and a format by key. Empty ones are dropped."""
    table = [["Model", *(row["model"] for row in rows)]]
    for key, (heading, style) in (_SHARED_COLUMNS | columns).items():
        cells = ["-" if row.get(key) is None else format(row[key], style) for row in rows]
        if set(cells) != {"-"}:
            table.append([heading, *cells])
    widths = [max(map(len, column)) for column in table]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in zip(*table, strict=True)
    )
