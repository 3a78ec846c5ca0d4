"""Where a sheet has its title, its header and its times."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import starmap

from milops_rt.errors import InputError, suggest
from milops_rt.files import dates
from milops_rt.files.numbers import is_number, parse_number
from milops_rt.files.sheets import SAMPLE_ROWS, Cell, Sheet, SheetRow

_TIME_OF_DAY = re.compile(r"\d\d?[:h]\d\d.*|\d\d? ?[ap]m", re.IGNORECASE)
_UNIT = re.compile(r"[\[(].*[\])]|[^\s/]+ ?/ ?\w+|gpm|mgd|cfs|lps|m[3³]|[-€£$]", re.IGNORECASE)
_TIME_HEADER = re.compile(r"date|time|datum|zeit|start|epoch|unix|stamp|^ts$", re.IGNORECASE)
_END_HEADER = re.compile(r"(?i:(?<![a-z])(end|to|until|bis|ende|fin)(?![a-z]))|End")
_SPREADSHEET_ZERO = datetime(1899, 12, 30)


@dataclass(frozen=True)
class TimeColumns:
    date: int
    clock: int | None = None
    """A column that holds the time of day apart from the date."""
    end: int | None = None
    counted: bool = False
    """Times are numbers: seconds or milliseconds since 1970, or a spreadsheet's days."""

    @cached_property
    def indices(self) -> frozenset[int]:
        return frozenset(n for n in (self.date, self.clock, self.end) if n is not None)

    def text(self, row: SheetRow) -> str:
        text = _counted(row.cell(self.date)) if self.counted else str(row.cell(self.date))
        if self.clock is not None:
            text = dates.join_date_and_time(text, str(row.cell(self.clock)))
        return text if self.end is None else f"{text} - {row.cell(self.end)}"

    def interval(self, row: SheetRow) -> tuple[dates.Stamp, dates.Stamp | None] | None:
        return dates.parse_interval(self.text(row))


@dataclass(frozen=True)
class SheetLayout:
    title: str
    """Whatever stands above the header."""
    headers: list[str]
    """Empty if there is no header."""
    times: TimeColumns
    body: list[SheetRow]
    """The first rows of data."""


def count_timed_rows(rows: list[SheetRow]) -> int:
    """How many rows have a time and something else: most of them, if they were split rightly."""
    return sum(
        len(row.cells) > 1 and any(_is_date(cell) or _counted(cell) for cell in row.cells[:10])
        for row in rows
    )


def find_layout(sheet: Sheet, section: str, time_column: str | None = None) -> SheetLayout:
    top = sheet.rows[:SAMPLE_ROWS]
    times = _time_columns(
        _only_times_under(time_column, top, sheet, section) if time_column else top
    )
    if times is None or all(len(row.cells) < 2 for row in top):
        raise InputError(
            f"{sheet.source}: {_lack(top, section, has_times=times is not None)}. "
            "Give one row for each time, as in: 2024-05-09 13:00,0.12"
        )
    first = _first_data_row(top, times)
    above = top[:first]
    headers = _headers(above, times)
    if times.end is not None and not _is_an_end(headers, times):
        times = replace(times, end=None)
    header_number = max((row.number for row in above if len(row.cells) > 1), default=0)
    titles = (row for row in above if row.number != header_number)
    title = " ".join(str(cell) for row in titles for cell in row.cells)
    return SheetLayout(title, headers, times, top[first:])


def _only_times_under(
    header: str, rows: list[SheetRow], sheet: Sheet, section: str
) -> list[SheetRow]:
    """The rows with the dates of every other column taken out."""
    column = next((row.cells.index(header) for row in rows if header in row.cells), None)
    if column is None:
        hint = suggest(header, [str(cell) for row in rows[:3] for cell in row.cells])
        raise InputError(
            f"{sheet.source}: {section}.time_column: no column is headed {header!r}. {hint}"
        )

    def kept(n: int, cell: Cell) -> Cell:
        if n == column:
            return "time" if cell == header else cell
        return "" if _is_date(cell) or _counted(cell) else cell

    return [row._replace(cells=[*starmap(kept, enumerate(row.cells))]) for row in rows]


def _lack(rows: list[SheetRow], section: str, *, has_times: bool) -> str:
    """Why the rows are not a table of values by time."""
    if not rows:
        return "is empty"
    if has_times:
        return "has times, but no values beside them"
    holds_data = [any(is_number(c) or str(c)[:1].isdigit() for c in row.cells) for row in rows]
    if not any(holds_data) or (len(rows) == 1 and _TIME_HEADER.search(str(rows[0].cell(0)))):
        return "has a header, but no rows of data under it"
    if first := holds_data.index(True):
        for n, header in enumerate(rows[first - 1].cells):
            if _TIME_HEADER.search(str(header)) and all(r.cell(n) == "" for r in rows[first:]):
                return f"the column of times, {header!r}, is empty"
    row = rows[min(first + 1, len(rows) - 1)]  # the first may be a header with digits in it
    cells = [str(cell) for cell in row.cells]
    likeliest = max(cells, key=lambda cell: (not is_number(cell), sum(map(str.isdigit, cell))))
    return (
        f"found no column of dates and times: {likeliest[:60]!r}, in row {row.number}, is not "
        f'one. If it is meant to be, set {section}.time_format, as in "%d/%m/%Y %H:%M"'
    )


def _is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and dates.parse_interval(cell) is not None


def _counted(cell: Cell) -> str:
    """A number that could be a time between 2000 and 2100, as text; else nothing."""
    number = parse_number(cell, ".") or parse_number(cell, ",") or 0.0
    for per_second in (1, 1000):
        if 946684800 <= number / per_second < 4102444800:
            return datetime.fromtimestamp(round(number / per_second), UTC).isoformat()
    if 36526 <= number < 73051:
        return (_SPREADSHEET_ZERO + timedelta(minutes=round(number * 1440))).isoformat()
    return ""


def _time_columns(rows: list[SheetRow]) -> TimeColumns | None:
    dated = Counter(n for row in rows for n, cell in enumerate(row.cells[:20]) if _is_date(cell))
    counted = Counter(n for row in rows for n, cell in enumerate(row.cells[:10]) if _counted(cell))
    for n, count in counted.most_common():
        named = any(_TIME_HEADER.search(str(row.cell(n))) for row in rows)
        if named and count > 2 * max(dated.values(), default=0):
            return _with_clock_column(rows, TimeColumns(n, counted=True))
    if not dated:
        return None
    first, *others = sorted(n for n, count in dated.items() if 2 * count > max(dated.values()))
    times = _with_clock_column(rows, TimeColumns(first))
    return replace(times, end=first + 1) if times.clock is None and first + 1 in others else times


def _with_clock_column(rows: list[SheetRow], times: TimeColumns) -> TimeColumns:
    dated = [row for row in rows if times.interval(row)]
    for n in (times.date + 1, times.date + 2, max(times.date - 1, 0)):
        joined = replace(times, clock=n)
        fitting = [
            r for r in dated if _TIME_OF_DAY.fullmatch(str(r.cell(n))) and joined.interval(r)
        ]
        if 2 * len(fitting) > len(dated):
            return joined
    return times


def _is_an_end(headers: list[str], times: TimeColumns) -> bool:
    """A second column of times may instead be the same moment in another zone."""
    return times.date + 1 < len(headers) and bool(_END_HEADER.search(headers[times.date + 1]))


def _first_data_row(rows: list[SheetRow], times: TimeColumns) -> int:
    """A date in the title does not start the data: a header follows it."""
    start = replace(times, end=None)
    timed = [n for n, row in enumerate(rows) if start.interval(row)] or [0]
    valued = (n for n in timed if any(map(is_number, _values(rows[n], times))))
    first = next(valued, timed[0])
    while first > 0 and str(rows[first - 1].cell(times.date))[:1].isdigit():
        if first - 1 not in timed and not any(map(is_number, _values(rows[first - 1], times))):
            break
        first -= 1
    return first


def _values(row: SheetRow, times: TimeColumns) -> list[Cell]:
    return [cell for n, cell in enumerate(row.cells) if n not in times.indices]


def _headers(above: list[SheetRow], times: TimeColumns) -> list[str]:
    """A row of units under the names is joined to them."""
    rows = [row for row in above if len(row.cells) > 1]
    if len(rows) < 2 or not _holds_units(rows[-1], rows[-2], times):
        return [_label(cell) for cell in rows[-1].cells] if rows else []
    units = (_label(rows[-1].cell(n)).strip("[]()-") for n in range(len(rows[-2].cells)))
    return [
        f"{_label(name)} [{unit}]" if unit else _label(name)
        for name, unit in zip(rows[-2].cells, units, strict=True)
    ]


def _holds_units(row: SheetRow, names: SheetRow, times: TimeColumns) -> bool:
    if row.number != names.number + 1 or len(names.cells) < len(row.cells):
        return False
    if names.cell(times.date) != "" and row.cell(times.date) in ("", "-"):
        return True
    return all(_UNIT.fullmatch(str(cell)) for cell in _values(row, times) if cell != "")


def _label(cell: Cell) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.12g}"
