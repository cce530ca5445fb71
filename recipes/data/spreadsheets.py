"""Columns from a CSV or TSV file, however a spreadsheet saved it."""

import csv
import difflib
import io
import re
import statistics
import sys
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_gibq.recipes.text import declared_encoding

from .names import TARGETS, listed, report_unused
from .numerals import read_number
from .task import DataError

_SEPARATORS = ("\t", ";", ",", "|")
_LOOKED_AT_ROWS = 200
_MISSING = re.compile(r"|-+|\?|n/?a|nan|null|[-+]?inf|#.*[!?]|#n/a|#+", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|average|mean", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class _Column(NamedTuple):
    name: str
    cells: Sequence[str]


def read_table(
    path: Path, targets: Sequence[str], ignored: Sequence[str] = (), decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs, which are all other columns of numbers, and the targets. One target may be text.

    Args:
        targets: Names of columns, in any letter case. By default, the column with a usual name such as ``y``.
        ignored: Names of columns that are no inputs.
        decimal: The decimal mark, if the numbers do not show it.
    """
    header, *rows = _rows(path, set(map(_key, targets or TARGETS)))
    lines = [row.line for row in rows]
    cells = zip_longest(header.cells, *(row.cells for row in rows), fillvalue="")
    columns = [_Column(name, own) for name, *own in cells if any(own)]
    _check_rows(path, header, rows)
    chosen = [_named(path, columns, name) for name in targets] or [_usual_target(path, columns)]
    left_out = [_named(path, columns, name) for name in ignored]
    others = [column for column in columns if not any(column is each for each in (*chosen, *left_out))]
    decimal = decimal or _decimal_mark(path, [*chosen, *others], lines)

    inputs = []
    names = []
    unused = []
    for column in others:
        numbers = _numbers(path, column, lines, decimal) if column.name else None  # An index has no name.
        if numbers is None:
            unused.append(column.name or "one without a name")
        else:
            inputs.append(numbers)
            names.append(column.name)
    if not inputs:
        raise DataError(f"{path} has no column of numbers besides its targets, so there are no inputs.")
    y = _targets(path, chosen, lines, decimal)
    print(f"The inputs are the columns {listed(names)}.", file=sys.stderr)
    report_unused(path, "columns of text, or without a name,", unused)
    return np.stack(inputs, 1), y


def _rows(path: Path, targets: Collection[str]) -> list[_Row]:
    """Return the header and the rows under it, without blank ones and repeats of the header."""
    text = _text(path)
    declared = re.match(r'"?sep=(.)', text)
    tables = {each: list(islice(_parsed(path, text, each), _LOOKED_AT_ROWS)) for each in _SEPARATORS}
    separator = declared[1] if declared else max(tables, key=lambda each: _regularity(tables[each], targets))
    rows = list(_parsed(path, text, separator))
    start = _header_place(rows[:_LOOKED_AT_ROWS], targets)
    if start is None:
        raise DataError(
            f"{path} has no header: a row that names two or more columns, above rows of numbers. Add one, and part "
            "the columns by commas, semicolons or tabs."
        )
    header = rows[start]
    return [header, *(row for row in rows[start + 1 :] if row.cells != header.cells)]


def _text(path: Path) -> str:
    data = path.read_bytes()
    try:
        text = data.decode(declared_encoding(data))
    except UnicodeDecodeError:  # Excel's plain CSV has the code page of Windows. Only names can differ by it.
        text = data.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _parsed(path: Path, text: str, separator: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            row = _Row(reader.line_num, [cell.strip() for cell in cells])
            if row.filled and not row.cells[0].startswith("# "):
                yield row
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} of {path} cannot be read ({error}). Check its quotes.") from error


def _regularity(rows: Sequence[_Row], targets: Collection[str]) -> tuple[int, int]:
    """Count the rows under a header that are as wide as it is. Decimal commas alone would not split the header."""
    start = _header_place(rows, targets)
    if start is None:
        return 0, 0
    width = len(rows[start].cells)
    return sum(len(row.cells) == width for row in rows[start:]), sum(map(_is_number, rows[start + 1].cells))


def _header_place(rows: Sequence[_Row], targets: Collection[str]) -> int | None:
    """The header is the first row that is about as full as most, and has a target's name or more text than they."""
    if not rows:
        return None
    texts = [sum(not _is_number(cell) for cell in row.cells if cell) for row in rows]
    usual_texts = statistics.median_low(texts)
    usual_cells = statistics.median_low(row.filled for row in rows)
    for place, row in enumerate(rows[:-1]):
        is_full = row.filled >= max(2, usual_cells - (not row.cells[0]))  # A column of indices has no name.
        if is_full and (texts[place] > usual_texts or any(_key(cell) in targets for cell in row.cells)):
            return place
    return None


def _is_number(cell: str) -> bool:
    return any(read_number(cell, mark) is not None for mark in ".,")


def _check_rows(path: Path, header: _Row, rows: Sequence[_Row]) -> None:
    width = len(header.cells)
    for row in rows:
        if any(row.cells[width:]):
            raise DataError(
                f"Line {row.line} of {path} has {len(row.cells)} cells, but the header in line {header.line} has "
                f"{width}. Name every column, and quote a value that holds the separator."
            )
    first = next(filter(None, rows[-1].cells))
    if _TOTAL.fullmatch(first) and not any(first in row.cells for row in rows[:-1]):
        raise DataError(f"Line {rows[-1].line} of {path} is a row of totals, {first!r}, and no sample. Delete it.")


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _named(path: Path, columns: Sequence[_Column], name: str) -> _Column:
    found = [column for column in columns if column.name == name]
    found = found or [column for column in columns if _key(column.name) == _key(name)]
    if len(found) > 1:
        raise DataError(f"{path} has {len(found)} columns named {name!r}. Rename all but one.")
    if not found:
        names = [column.name for column in columns if column.name]
        nearest = difflib.get_close_matches(name, names, len(names), cutoff=0)
        raise DataError(f"{path} has no values under the name {name!r}. Its columns are {listed(nearest)}.")
    return found[0]


def _usual_target(path: Path, columns: Sequence[_Column]) -> _Column:
    found = [column for column in columns if _key(column.name) in TARGETS]
    if len(found) != 1:
        names = [column.name for column in columns if column.name]
        raise DataError(f"Name the columns of {path} to predict with --target. It has {listed(names)}.")
    return found[0]


def _decimal_mark(path: Path, columns: Sequence[_Column], lines: Sequence[int]) -> str:
    """Return the mark that most cells need. ``1,234`` could have either, and is refused if no other cell tells."""
    needs: Counter[str] = Counter()
    doubtful = None
    for column in columns:
        for line, cell in zip(lines, column.cells, strict=True):
            if "," not in cell and ("." not in cell or needs["."] > len(lines)):
                continue
            with_point, with_comma = (read_number(cell, mark) is not None for mark in ".,")
            if with_point != with_comma:
                needs["." if with_point else ","] += 1
            elif with_point and "," in cell:
                doubtful = doubtful or f"{cell!r} in line {line}"
    if doubtful and not needs:
        raise DataError(f"In {path}, {doubtful} may have a decimal comma or not. Pass --decimal comma or point.")
    return "," if needs[","] > needs["."] else "."


def _numbers(path: Path, column: _Column, lines: Sequence[int], decimal: str) -> np.ndarray | None:
    """Return the column's numbers, or ``None`` if it is mostly text."""
    numbers = [read_number(cell, decimal) for cell in column.cells]
    faults = [(line, cell) for line, cell, number in zip(lines, column.cells, numbers, strict=True) if number is None]
    if not faults:
        return np.array(numbers)
    texts = sum(not (_MISSING.fullmatch(cell) or _is_number(cell)) for _, cell in faults)
    if texts > len(numbers) - len(faults):
        return None
    line, cell = faults[0]
    raise DataError(
        f"Line {line} of {path} has {repr(cell) if cell else 'nothing'} in the column {column.name!r}, where a number "
        f"with the decimal mark {decimal!r} is needed. Mend or delete {len(faults)} such rows, or pass --ignore."
    )


def _targets(path: Path, columns: Sequence[_Column], lines: Sequence[int], decimal: str) -> np.ndarray:
    found = []
    for column in columns:
        numbers = _numbers(path, column, lines, decimal)
        if numbers is None and len(columns) > 1:
            raise DataError(f"The column {column.name!r} of {path} holds class labels, so it must be the only target.")
        if numbers is None and "" in column.cells:
            line = lines[column.cells.index("")]
            raise DataError(f"Line {line} of {path} has no label in the column {column.name!r}. Mend or delete it.")
        found.append(np.array(list(map(_key, column.cells))) if numbers is None else numbers)
    return np.stack(found, 1)
