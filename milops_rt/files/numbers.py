"""Numbers as spreadsheets in any country write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from milops_rt.files.sheets import Cell

_MISSING = frozenset(
    (
        "",
        "-",
        "--",
        "–",
        "—",
        "?",
        "n/e",
        "n/a",
        "na",
        "n.a.",
        "#n/a",
        "#nv",
        "nan",
        "null",
        "none",
        "\\n",
    )
)
_DECORATION = re.compile(r"[\s'’€£$]|^[A-Z]{3}\s|\s[A-Z]{3}$")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}]\d{{2,3}})*[{other}]\d{{3}})"
        rf"(?:[{mark}]\d*)?(?<=[\d{mark}])(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,") and not is_missing(cell)


def parse_number(cell: Cell, decimal_mark: str) -> float | None:
    """NaN for a cell that says there is no value; None for one that is not a number."""
    if not isinstance(cell, str):
        return cell
    if cell.lower() in _MISSING:
        return math.nan
    text = _bare(cell)
    if not _FORMS[decimal_mark].fullmatch(text):
        return None
    try:
        value = float(text.replace("," if decimal_mark == "." else ".", "").replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def proven_decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The mark of the first number that can be read in one way only."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def reads_two_ways(cell: Cell) -> bool:
    """As `1,234` does."""
    return isinstance(cell, str) and bool(_EITHER.fullmatch(_bare(cell)))


def _bare(text: str) -> str:
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    text = _DECORATION.sub("", text).replace("−", "-").replace("–", "-")
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text
