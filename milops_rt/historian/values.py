"""From a column of cells to numbers: measurements, states in words, and marks of bad data."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from milops_rt.arrays import Bools
from milops_rt.errors import InputError
from milops_rt.files import numbers
from milops_rt.files.sheets import LINE
from milops_rt.files.table import Table

Singles = NDArray[np.float32]

_ON = "running run on true yes started start open opened active ein wahr vrai marche"
_OFF = "stopped stop off false no closed close shut inactive idle standby tripped aus falsch faux"
_GOOD = re.compile(r"good.*|ok|valid|normal|gut")
_BAD = re.compile(r".*(bad|uncertain|questionable|stale|error|fail|invalid|time ?out).*")
_OPC_GOOD = range(192, 256)
_INITIAL_VALUE = "133"  # Wonderware's good value at the start of a query; OPC has no such code


class ValueReader:
    """Any word that is not a known state, such as `Bad` or `I/O Timeout`, stands for no value."""

    def __init__(self, source: Table, mark: str, on: Iterable[str], off: Iterable[str]) -> None:
        self._source, self._mark = source, mark
        self._states = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
        self._states |= {"not running": 0.0} | {word.casefold(): 1.0 for word in on}
        self._states |= {word.casefold(): 0.0 for word in off}
        self.words = Counter[str]()
        """Those that stood for no value."""

    def read(self, cells: pl.Series) -> tuple[Singles, Bools]:
        """NaN where there is no value; and where a cell starts as a number but is not one."""
        plain = cells
        if self._mark == ",":
            plain = cells.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        cast = plain.cast(pl.Float32, strict=False)
        values, garbled = cast.to_numpy(writable=True), np.zeros(len(cells), dtype=bool)
        if cast.null_count() > cells.null_count():
            rows = (cast.is_null() & cells.is_not_null()).to_numpy()
            others = cells.filter(rows)
            meanings = {text: self._meaning(text, n) for text, n in others.value_counts().rows()}
            read = others.replace_strict(meanings, return_dtype=pl.Float32)
            values[rows], garbled[rows] = read.to_numpy(), read.is_null().to_numpy()
        values[np.isinf(values)] = np.nan
        return values, garbled

    def refusal(self, batch: pl.DataFrame, cells: pl.Series, row: int, tag: str) -> InputError:
        return InputError(
            f"{self._source.top.place(batch[LINE][row])}: {cells[row][:40]!r} of {tag!r} is not a "
            f"number like 1{self._mark}5. Correct it, or check history.decimal_mark."
        )

    def _meaning(self, text: str, count: int) -> float | None:
        if (state := self._states.get(text.casefold())) is not None:
            return state
        if (number := numbers.parse_number(text, self._mark)) is not None:
            return number
        if re.match(r"[+-]?[.,]?\d(?!\.#)", text):
            return None
        self.words[text[:40]] += count
        return math.nan


class QualityReader:
    """Codes differ: 0 is bad in OPC DA and good in OPC UA and PI. So a column with neither a
    word for good nor OPC's 192 has its commonest code taken as good."""

    def __init__(self) -> None:
        self._settled = False
        self.assumed_good: str | None = None

    def is_bad(self, cells: pl.Series) -> Bools:
        codes = cells.drop_nulls().value_counts(sort=True).to_series().to_list()
        if not all(map(str.isascii, codes)):  # one word may be spelt in several Unicode forms
            cells = cells.str.normalize("NFKC")
            codes = cells.drop_nulls().value_counts(sort=True).to_series().to_list()
        codes = [code for code in codes if code != _INITIAL_VALUE]
        if codes and not self._settled:
            self._settled = True
            if not any(map(_says_good, codes)):
                self.assumed_good = next((c for c in codes if not says_bad(c)), None)
        bad = [code for code in codes if not _says_good(code) and code != self.assumed_good]
        if not bad:
            return np.zeros(len(cells), dtype=bool)
        return cells.is_in(bad).fill_null(False).to_numpy()


def is_state(word: str) -> bool:
    return word.casefold() in f"{_ON} {_OFF}".split()


def says_bad(word: str) -> bool:
    return bool(_BAD.match(word.casefold()))


def _says_good(code: str) -> bool:
    number = re.fullmatch(r"(\d{3})([.,]0*)?", code)
    return int(number[1]) in _OPC_GOOD if number else bool(_GOOD.fullmatch(code.casefold()))
