"""From a column of written times to seconds since the epoch.

A time is cut into its date and its clock. A year has few of either, so each is read only once.
"""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, tzinfo
from functools import cache, lru_cache, partial

import numpy as np
import polars as pl

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.errors import InputError
from milops_rt.files import dates
from milops_rt.files.layout import TimeColumns
from milops_rt.files.sheets import LINE, Sheet, SheetRow

_EPOCH = datetime(1970, 1, 1)
_DAY_S = 86400
_SPREADSHEET_DAYS_TO_1970 = 25569
_FIRST_S, _LAST_S = 946684800, 4102444800  # the years 2000 and 2100
_HOUR = re.compile(r"\d\d?:\d\d")
_ANY_DAY = "2000-01-01"


_QUARTER_S = 900  # clocks change on a quarter of an hour


def written_times(batch: pl.DataFrame, columns: TimeColumns) -> pl.Series:
    text = batch[str(columns.date)]
    if columns.clock is not None and not columns.counted:
        clock = batch[str(columns.clock)].str.replace(r"^(\d\d?:\d\d)-\d\d?:\d\d$", "${1}")
        text = text.str.strip_suffix("T00:00:00") + " " + clock.fill_null("00:00")
    return text


def date_order(texts: Iterable[pl.Series], headings: str, has_every_day: bool) -> str | None:
    """Whether the day or the month comes first, from as much of the file as it takes to tell."""
    doubtful: set[str] = set()
    for text in texts:
        stamps = filter(None, map(_date, _distinct(_cut(text)[0])))
        pairs = {s.date: pair for s in stamps if (pair := dates.leading_numbers(s.date))}
        day_first = sum(first > 12 for first, _ in pairs.values())
        month_first = sum(second > 12 for _, second in pairs.values())
        if day_first or month_first or not pairs:
            return "dmy" if day_first >= month_first else "mdy"
        doubtful |= {date for date, (first, second) in pairs.items() if first != second}
    if order := dates.order_in_header(headings):
        return order
    if all("." in date for date in doubtful):
        return "dmy"
    for order in ("dmy", "mdy"):  # read the other way, a run of days would be a month apart
        days = sorted({dates.day_number(date, order) or 0 for date in doubtful})
        if has_every_day and len(days) > 1 and np.median(np.diff(days)) <= 2:
            return order
    return None


class TimeReader:
    """Give it a file's batches in order: that tells apart the two passes of a repeated hour."""

    def __init__(
        self, sheet: Sheet, columns: TimeColumns, zone: tzinfo, order: str, section: str
    ) -> None:
        self._sheet, self._columns, self._order, self._section = sheet, columns, order, section
        self._local = _LocalTime(zone)
        self.is_local = False
        """Some time had no offset."""

    def read(
        self,
        batch: pl.DataFrame,
        has_number: Bools,
        tags: pl.Series | None = None,
        *,
        strict: bool = False,
        ends: bool = False,
    ) -> Floats:
        """NaN for a row with no time, such as a total at the foot. Unless `strict`, only a row
        that has a number must have a time. `ends` reads a time on the clock that ran up to it."""
        text, section = written_times(batch, self._columns), self._section
        wall_s, offsets_s = self._counted(batch) if self._columns.counted else self._spelled(text)
        if (unread := np.isnan(wall_s)).any():
            above_a_time = np.arange(len(unread)) < np.flatnonzero(~unread).max(initial=0)
            like_a_time = text.str.contains(r"^\d.*\d[-/.:]\d").fill_null(False).to_numpy()
            comment = batch["0"].str.starts_with("#").fill_null(False).to_numpy()
            wrong = unread & (has_number | strict) & (above_a_time | like_a_time) & ~comment
            for row in np.flatnonzero(wrong).tolist():
                raise self.refusal(
                    batch,
                    row,
                    "is not a date and time. Write it as 2024-05-09 13:00, or check "
                    f"{section}.date_order and {section}.time_format.",
                )
        if (local := np.isnan(offsets_s) & ~unread).any():
            self.is_local = True
            offsets_s[local] = self._local.offsets_s(
                wall_s[local].astype(np.int64) - ends,
                tags.filter(local) if tags is not None else None,
            )
            for row in np.flatnonzero(local & has_number & np.isnan(offsets_s)).tolist():
                raise self.refusal(
                    batch,
                    row,
                    f"does not exist in {self._local.zone}, whose clocks went forward then. Empty "
                    f'the row, or set {section}.timezone to the zone of the file ("UTC", or '
                    '"Etc/GMT-1" for UTC+1 all year).',
                )
        times_s = wall_s - offsets_s
        return np.where((times_s >= 0) & (times_s < _LAST_S), times_s, np.nan)

    def lengths_s(self, batch: pl.DataFrame) -> Ints:
        """Of the intervals that the rows state; 0 where a row has only a time."""
        columns, lengths_s = self._columns, np.zeros(batch.height, dtype=np.int64)
        for k, cells in enumerate(batch.drop(LINE).fill_null("").iter_rows()):
            start, end = columns.interval(SheetRow(k, list(cells))) or (None, None)
            if start and end:
                first, last = (dates.day_number(s.date, self._order) or 0 for s in (start, end))
                lengths_s[k] = (last - first) * _DAY_S + end.seconds - start.seconds
                if start.offset_s is not None and end.offset_s is not None:
                    lengths_s[k] += start.offset_s - end.offset_s
        return lengths_s

    def refusal(self, batch: pl.DataFrame, row: int, problem: str) -> InputError:
        text = written_times(batch, self._columns)[row] or ""
        return InputError(f"{self._sheet.place(batch[LINE][row])}: {text[:60]!r} {problem}")

    def _spelled(self, text: pl.Series) -> tuple[Floats, Floats]:
        days, clocks = _cut(text)
        by_date = _look_up(days, {day: self._day(day) for day in _distinct(days)})
        by_clock = _look_up(clocks, {c: _clock(c) for c in _distinct(clocks)})
        return by_date[0] + by_clock[0], np.fmax(by_date[1], by_clock[1])

    def _day(self, text: str) -> tuple[float, float]:
        stamp = _date(text)
        day = dates.day_number(stamp.date, self._order) if stamp else None
        if stamp is None or day is None:
            return np.nan, np.nan
        return day * _DAY_S + stamp.seconds, np.nan if stamp.offset_s is None else stamp.offset_s

    def _counted(self, batch: pl.DataFrame) -> tuple[Floats, Floats]:
        """Seconds or milliseconds since 1970 in UTC, or a spreadsheet's days on the local clock."""
        text = batch[str(self._columns.date)].str.replace(",", ".", literal=True)
        number = text.cast(pl.Float64, strict=False).to_numpy()
        in_days = number < _FIRST_S
        wall_s = np.where(number >= _LAST_S, number / 1000, number)
        wall_s = np.where(in_days, (number - _SPREADSHEET_DAYS_TO_1970) * _DAY_S, wall_s).round()
        if self._columns.clock is not None:
            clocks = batch[str(self._columns.clock)].fill_null("")
            wall_s += _look_up(clocks, {clock: _clock(clock) for clock in _distinct(clocks)})[0]
        return np.where(wall_s >= _FIRST_S, wall_s, np.nan), np.where(in_days, np.nan, 0.0)


def _cut(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Before and from the hour, without a second's fraction. With no colon, all is the date."""
    first = _HOUR.search(text[0] or "")
    if first and (text.str.slice(first.start() + 2, 1) == ":").fill_null(False).all():
        days, clocks = text.str.head(first.start()), text.str.slice(first.start())
    else:
        cell = pl.col(text.name)
        at = cell.str.find(_HOUR.pattern).fill_null(cell.str.len_bytes())
        if (text.str.len_bytes() != text.str.len_chars()).any():  # `find` counts bytes
            at = cell.str.replace(f"{_HOUR.pattern}.*", "").str.len_chars()
        days, clocks = text.to_frame().select(day=cell.str.head(at), clock=cell.str.slice(at))
    if clocks.head(1000).str.contains(r":\d\d[.,]\d").any():
        clocks = clocks.str.replace(r"[.,]\d+", "")
    return days, clocks


def _distinct(texts: pl.Series) -> list[str]:
    return texts.unique().drop_nulls().to_list()


def _look_up(texts: pl.Series, known: dict[str, tuple[float, float]]) -> Floats:
    """Two rows: the seconds, and the offset."""
    codes = texts.cast(pl.Enum(list(known))).to_physical().cast(pl.Int64).fill_null(len(known))
    return np.array([*known.values(), (np.nan, np.nan)]).T.take(codes.to_numpy(), axis=1)


@lru_cache(maxsize=4096)
def _date(text: str) -> dates.Stamp | None:
    found = dates.parse_interval(text) or dates.parse_interval(f"{text}00:00")
    return found[0] if found else None


@lru_cache(maxsize=2**18)
def _clock(text: str) -> tuple[float, float]:
    found = dates.parse_interval(f"{_ANY_DAY} {text}")
    if not found:
        return np.nan, np.nan
    return found[0].seconds, np.nan if found[0].offset_s is None else found[0].offset_s


class _LocalTime:
    """In the hour that comes twice, a row is of the second pass once the clock has stepped back,
    or if its tag has had that time before."""

    def __init__(self, zone: tzinfo) -> None:
        self.zone = zone
        self._around_s = cache(partial(_offsets_around_s, zone))
        self._newest_first: bool | None = None
        self._seen: set[tuple[str, int]] = set()
        self._rows, self._last_row, self._last_s, self._stepped_back = 0, -2, 0, False

    def offsets_s(self, wall_s: Ints, tags: pl.Series | None) -> Floats:
        """For the file's next rows; NaN for a time that the clocks skipped."""
        if self._newest_first is None:
            self._newest_first = bool(np.sign(np.diff(wall_s)).sum() < 0)
        days = wall_s // _DAY_S
        first, seen = int(days.min()), np.bincount(days - days.min())
        by_day = np.full(len(seen), np.nan)
        for n in np.flatnonzero(seen).tolist():
            by_day[n] = self._all_day_s(first + n)
        offsets_s = by_day[days - first]
        for row in np.flatnonzero(np.isnan(offsets_s)).tolist():
            time_s = int(wall_s[row])
            before_s, after_s = self._around_s(time_s // _QUARTER_S * _QUARTER_S)
            if before_s > after_s:
                tag = "" if tags is None else tags[row]
                later = self._is_repeat(self._rows + row, time_s, tag) != self._newest_first
                offsets_s[row] = after_s if later else before_s
            elif before_s == after_s:
                offsets_s[row] = before_s
        self._rows += len(wall_s)
        return offsets_s

    def _all_day_s(self, day: int) -> float:
        """NaN on a day when the clocks change."""
        found = {*self._around_s(day * _DAY_S), *self._around_s((day + 1) * _DAY_S)}
        return found.pop() if len(found) == 1 else np.nan

    def _is_repeat(self, row: int, wall_s: int, tag: str) -> bool:
        back = wall_s > self._last_s if self._newest_first else wall_s < self._last_s
        self._stepped_back = row == self._last_row + 1 and (self._stepped_back or back)
        self._last_row, self._last_s = row, wall_s
        seen = (tag, wall_s) in self._seen
        self._seen ^= {(tag, wall_s)}  # joined exports may pass through the hour again
        return seen or self._stepped_back


def may_be_a_clock_change(time_s: int, zone: tzinfo) -> bool:
    """Early on a Sunday in spring or autumn."""
    local = datetime.fromtimestamp(time_s, zone) + timedelta(hours=1)
    return local.weekday() == 6 and local.hour < 5 and local.month in (3, 4, 9, 10, 11)


def _offsets_around_s(zone: tzinfo, wall_s: int) -> tuple[int, int]:
    """Before and after a time on the local clock. They differ only while the clocks change."""
    local = _EPOCH + timedelta(seconds=wall_s)
    before, after = (zone.utcoffset(local.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return int(before.total_seconds()), int(after.total_seconds())
