"""Numbers as spreadsheets write them, in any locale."""

import contextlib
import math
import re
import unicodedata

_BOOLEANS = {"true": 1.0, "false": 0.0}
_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", **dict.fromkeys("$€£¥")})
_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}"
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{2,3}})*[{other}{_GROUPING}]\d{{3}})"
        rf"(\{mark}\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def read_number(cell: str, decimal: str) -> float | None:
    """Return the finite number in a cell, or ``None``. It may have grouped digits, a currency or a percent sign."""
    if decimal == "." and "_" not in cell:
        with contextlib.suppress(ValueError):
            return number if math.isfinite(number := float(cell)) else None
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip().removeprefix("'")
    if text.casefold() in _BOOLEANS:
        return _BOOLEANS[text.casefold()]
    if text.startswith("(") and text.endswith(")"):  # As accountants write a negative number.
        text = f"-{text[1:-1].strip()}"
    if text.endswith("-"):
        text = f"-{text[:-1]}"
    exponent = -2 if text.endswith("%") else 0
    text = text.removesuffix("%").rstrip()
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    digits, _, power = re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", ".").lower().partition("e")
    number = float(f"{digits}e{int(power or 0) + exponent}")
    return number if math.isfinite(number) else None
