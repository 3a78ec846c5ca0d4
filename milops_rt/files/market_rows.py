"""How markets lay a day out: by the end of each interval, by its number, or for each auction."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

import numpy as np
import polars as pl

from milops_rt.arrays import Floats
from milops_rt.errors import InputError
from milops_rt.files.table import Table
from milops_rt.files.times import written_times

_END = re.compile(r"\b(end(ing|e|ed|time)?|he|until|to|bis|fin|settlement ?date)\b")
_START = re.compile(r"\b(start(ing|time)?|begin(ning|n)?|hb|from|von|debut)\b")
_HOUR = re.compile(r"\b(hours?|hr|he|hb|stunde|heure|hora|ora|uur)\b")
_INTERVAL = re.compile(r"\b(period[eo]?|interval|position|index|isp|ptu|mtu|sp)\b")
_SEQUENCE = re.compile(r"\bsequence\b")
_NUMBER = r"^(?:HE?)? ?(\d{1,3})(?:[AB*]|[.,]0+)?$"
_DAY_S = 86400
_IN_A_DAY = (24, 48, 96, 288)


def marks_ends(table: Table, cells: pl.DataFrame) -> bool:
    """A row's time is the end of its interval. A day with 24:00 and no 00:00 says so."""
    if table.given.stamps:
        return table.given.stamps == "end"
    layout = table.layout
    header = _words(" ".join(h for n, h in enumerate(layout.headers) if n in layout.times.indices))
    if _START.search(header):
        return False
    text = written_times(cells, layout.times)
    runs_to_24, has_00 = (text.str.contains(rf"[ T]{hour}:00").any() for hour in ("24", "0?0"))
    return bool(_END.search(header)) or (runs_to_24 and not has_00)


def first_auction(table: Table, cells: pl.DataFrame, headers: Mapping[int, str]) -> pl.DataFrame:
    """Of the rows for one time, those of the lowest sequence, which is the day-ahead auction."""
    for n, header in headers.items():
        if _SEQUENCE.search(_words(header)):
            place = pl.col(str(n)).str.extract(r"(\d+)").cast(pl.Int64, strict=False).fill_null(0)
            timed = cells.with_columns(time=written_times(cells, table.layout.times))
            if timed.select(place.n_unique()).item() < 10:  # else it counts the rows
                return timed.filter(place == place.min().over("time")).drop("time")
    return cells


@dataclass(frozen=True, eq=False)
class Counter:
    """A column that numbers the intervals of each date."""

    column: int
    places: Floats
    """By row, from 0."""
    in_a_day: int

    def starts_s(self, midnights_s: Floats, zone: tzinfo) -> tuple[Floats, int]:
        """With the intervals' length. A whole day's rows follow one another, however a day of 23
        or 25 hours is numbered."""
        length_s, places = _DAY_S // self.in_a_day, self.places.copy()
        for midnight_s in np.unique(midnights_s[np.isfinite(midnights_s)]).tolist():
            tomorrow = datetime.fromtimestamp(midnight_s, zone) + timedelta(days=1)
            if (day_s := tomorrow.timestamp() - midnight_s) != _DAY_S:
                rows = np.flatnonzero(midnights_s == midnight_s)
                if len(rows) * length_s == day_s:
                    places[rows[np.argsort(places[rows], kind="stable")]] = np.arange(len(rows))
        return midnights_s + places * length_s, length_s


def counter(table: Table, cells: pl.DataFrame, headers: Mapping[int, str]) -> Counter | None:
    """Where rows have a date alone, and several share it."""
    text = written_times(cells, table.layout.times)
    if text.str.contains(r"[ T](0*[1-9]\d?:|\d+:0*[1-9])").any() or not text.is_duplicated().any():
        return None
    dated = text.str.contains(r"\d").fill_null(False).to_numpy()
    for n, header in headers.items():
        words, written = _words(header), cells[str(n)].str.extract(_NUMBER).cast(pl.Float64)
        numbers = np.where(dated, written.to_numpy(), np.nan)
        if not (_HOUR.search(words) or _INTERVAL.search(words)) or np.isnan(numbers[dated]).any():
            continue
        lowest, highest = np.nanmin(numbers), np.nanmax(numbers)
        fitting = [count for count in _IN_A_DAY if highest <= count * 25 / 24]
        whole = bool(fitting) and highest >= fitting[0]
        if not fitting or not (_HOUR.search(words) or highest >= fitting[0] - 1):
            continue
        from_one = whole or table.given.stamps == "end" or bool(_END.search(words))
        if lowest and not (from_one or table.given.stamps or _START.search(words)):
            raise InputError(
                f"{table.source}: {header!r} could count a day's intervals from 0 or from 1. Give "
                f'a whole day, or set {table.given.section}.stamps to "start" for 0 or "end" for 1.'
            )
        return Counter(n, numbers - (from_one and lowest > 0), fitting[0])
    return None


def _words(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header).casefold()
