"""A table of values by time, from a CSV file or an xlsx workbook."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from milops_rt.arrays import Floats, Ints
from milops_rt.errors import InputError, suggest
from milops_rt.files import market_rows, numbers
from milops_rt.files.sheets import LIMIT_MB, LINE, MOST_ROWS, too_large
from milops_rt.files.table import Conventions, Table
from milops_rt.files.text import read_bytes
from milops_rt.files.times import may_be_a_clock_change

_BRACKETS = re.compile(r"[\[(][^\])]*[\])]")
_HOUR_S, _NEIGHBOURS = 3600, 4


@dataclass(frozen=True, eq=False)
class Column:
    header: str
    values: Floats
    """NaN where the file has none."""


class SeriesTable:
    """Row `n` holds from `starts_s[n]` to `ends_s[n]`, in seconds since the epoch."""

    def __init__(self, table: Table) -> None:
        layout, self._table = table.layout, table
        self.source, self.title, self.zone = table.source, layout.title, table.zone
        self._headers = {
            n: (layout.headers[n] if n < len(layout.headers) else "") or f"column {n + 1}"
            for n in range(table.width)
            if n not in layout.times.indices
        }
        cells = pl.concat(table.batches()).filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
        cells = market_rows.first_auction(table, cells, self._headers)
        numeric = np.zeros((cells.height, table.width), dtype=bool)
        for n in self._headers:
            written = filter(numbers.is_number, cells[str(n)].drop_nulls().unique())
            numeric[:, n] = cells[str(n)].is_in(list(written)).fill_null(False).to_numpy()
        self._cells, self.starts_s, self.ends_s = self._timed(cells, numeric.any(axis=1))
        self.headers = [header for n, header in self._headers.items() if numeric[:, n].any()]
        """Of the columns that hold numbers."""
        if all(self._cells[str(n)].is_null().all() for n in self._headers):
            names = " or ".join(map(repr, list(self._headers.values())[:3]))
            place = f"under {names}" if names else "beside them"
            raise InputError(
                f"{self.source}: has times, but no values {place}. Export it again with its values."
            )
        if not self.headers:
            raise InputError(
                f"{self.source}: no column holds numbers. Put the values beside the times, with "
                "their unit in the header."
            )

    def find(self, name: str) -> str | None:
        """The header that `name` means, whatever its letter case and with or without its unit."""
        for simplify in (str, _folded, lambda header: _folded(_BRACKETS.sub("", _folded(header)))):
            found = [h for h in self._headers.values() if simplify(h) in (name, _folded(name))]
            if len(found) > 1:
                raise InputError(
                    f"{self.source}: several columns are headed {name!r}. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def column(self, name: str) -> Column:
        header = self.find(name)
        if header is None:
            raise InputError(
                f"{self.source}: no column is headed {name!r}. {suggest(name, self.headers)}"
            )
        index = next(n for n, other in self._headers.items() if other == header)
        cells = self._cells[str(index)].fill_null("").to_list()
        mark = self._table.decimal_mark(self._cells, [index], list(self._headers))
        values = [numbers.parse_number(cell, mark) for cell in cells]
        if None in values:
            row = values.index(None)
            raise InputError(
                f"{self._table.top.place(self._cells[LINE][row])}: {cells[row][:40]!r} under "
                f"{header!r} is not a number like 1{mark}5. Correct it, or leave the cell empty."
            )
        return Column(header, np.array(values, dtype=float))

    def labels(self) -> list[str]:
        """The words in the first row's cells, such as a unit that has a column to itself."""
        cells = (self._cells[str(n)][0] or "" for n in self._headers)
        return [cell for cell in cells if not numbers.is_number(cell)]

    def _timed(self, cells: pl.DataFrame, has_number: Any) -> tuple[pl.DataFrame, Ints, Ints]:
        """The rows that have a time, in order and once each, with their starts and ends."""
        table, times = self._table, self._table.layout.times
        lengths_s = table.clock(times).lengths_s(cells)
        if lengths_s.any():
            rows, starts_s = self._in_order(cells, self._times_s(cells, has_number))
            return cells[rows], starts_s, _ends_s(starts_s, lengths_s[rows])
        if counter := market_rows.counter(table, cells, self._headers):
            del self._headers[counter.column]
            times_s, length_s = counter.starts_s(self._times_s(cells, has_number), self.zone)
            rows, starts_s = self._in_order(cells, times_s)
            return cells[rows], starts_s, _ends_s(starts_s, np.full(len(rows), length_s))
        if not market_rows.marks_ends(table, cells):
            rows, starts_s = self._in_order(cells, self._times_s(cells, has_number))
            return cells[rows], starts_s, _ends_s(starts_s, lengths_s[rows])
        try:  # when the clocks change, some markets end an hour on the old clock, some on the new
            rows, ends_s = self._in_order(cells, self._times_s(cells, has_number, ends=True))
        except InputError:
            rows, ends_s = self._in_order(cells, self._times_s(cells, has_number))
        return cells[rows], -_ends_s(-ends_s[::-1], lengths_s[rows])[::-1], ends_s

    def _times_s(self, cells: pl.DataFrame, has_number: Any, *, ends: bool = False) -> Floats:
        clock = self._table.clock(self._table.layout.times)
        times_s = clock.read(cells, has_number, strict=True, ends=ends)
        spreadsheets_s = np.select([times_s % 60 == 59, times_s % 60 == 1], [1, -1])
        return np.asarray(times_s + spreadsheets_s)

    def _in_order(self, cells: pl.DataFrame, times_s: Floats) -> tuple[Ints, Ints]:
        """One row for each time, and those times."""
        table = self._table
        rows = np.argsort(times_s, kind="stable")[: np.count_nonzero(~np.isnan(times_s))]
        again = np.diff(times_s[rows], prepend=-1) == 0
        for k in np.flatnonzero(again).tolist():
            earlier, later = (cells.row(int(row), named=True) for row in rows[k - 1 : k + 1])
            if differing := [n for n in self._headers if earlier[str(n)] != later[str(n)]]:
                named = [n for n in differing if not numbers.is_number(later[str(n)] or "0")]
                remedy = "Keep one row for each time."
                if may_be_a_clock_change(int(times_s[rows[k]]), self.zone):
                    remedy += f" If the clocks went back then, set {table.given.section}.timezone."
                elif named:
                    remedy = f"Export the rows of one {self._headers[named[0]]!r} alone."
                problem = f"comes twice with different values (see {earlier[LINE]}). {remedy}"
                raise table.clock(table.layout.times).refusal(cells, int(rows[k]), problem)
        return rows[~again], times_s[rows[~again]].astype(np.int64)


def read_series(
    path: Path,
    zone: tzinfo = UTC,
    conventions: Conventions | None = None,
    data: bytes | None = None,
) -> SeriesTable:
    """`zone` is that of times for which neither the file nor `conventions` gives one. With
    `data`, the path only names it."""
    data = read_bytes(path, limit_mb=LIMIT_MB) if data is None else data
    if data.count(b"\n") > MOST_ROWS:
        raise too_large(path)
    return SeriesTable(Table(path, zone, conventions or Conventions(), data))


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _ends_s(starts_s: Ints, lengths_s: Ints) -> Ints:
    """A row with no stated length lasts as long as its neighbours, so missing rows are gaps.

    In a file of rows hours apart, such as a list of price changes, it lasts until the next.
    """
    steps_s = np.diff(starts_s)
    if not len(steps_s):
        return starts_s + np.where(lengths_s > 0, lengths_s, _HOUR_S)
    steps_s = np.append(steps_s, steps_s[-_NEIGHBOURS:].min())
    usual_s = steps_s
    if np.median(steps_s) <= _HOUR_S:
        padded_s = np.pad(steps_s, _NEIGHBOURS, mode="reflect")
        windows_s = np.lib.stride_tricks.sliding_window_view(padded_s, 2 * _NEIGHBOURS + 1)
        usual_s = np.median(windows_s, axis=1).astype(np.int64)
    ends_s = starts_s + np.where(lengths_s > 0, lengths_s, usual_s)
    ends_s[:-1] = np.minimum(ends_s[:-1], starts_s[1:])
    return ends_s
