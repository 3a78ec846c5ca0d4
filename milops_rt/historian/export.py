"""A historian's export, as a trace for each tag."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from itertools import combinations
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from milops_rt.arrays import Bools, Floats
from milops_rt.errors import InputError
from milops_rt.files.table import Conventions, Table
from milops_rt.files.times import may_be_a_clock_change
from milops_rt.historian.shape import Field, LongColumns, TagBlock, find_blocks
from milops_rt.historian.values import QualityReader, Singles, ValueReader, says_bad

Seconds = NDArray[np.uint32]
_UNNAMED = LongColumns()


@dataclass(frozen=True, eq=False)
class Trace:
    """One tag's samples in order of time, in four bytes each so that a year of minutes fits."""

    times_s: Seconds
    """Since the epoch."""
    values: Singles
    """NaN where the historian said that it had no good value."""
    unit: str = ""
    """From a long export's column of units."""


@dataclass(frozen=True, eq=False)
class Export:
    source: str
    tags: tuple[str, ...]
    traces: Mapping[str, Trace]
    """Of the tags that were wanted."""
    notes: tuple[str, ...]
    files: Mapping[str, str]
    """The name of each tag's file, without its suffix."""


def read_export(
    path: Path,
    zone: tzinfo,
    conventions: Conventions | None = None,
    *,
    wanted: Callable[[str], bool] = lambda tag: True,
    on_words: Sequence[str] = (),
    off_words: Sequence[str] = (),
    columns: LongColumns = _UNNAMED,
) -> Export:
    """`zone` is that of times for which neither the file nor `conventions` gives one."""
    table = Table(path, zone, replace(conventions or Conventions("history"), has_every_day=True))
    return _ExportReader(table, wanted, columns).read(on_words, off_words)


def joined(exports: Sequence[Export]) -> Export:
    """Files may hold other tags, other periods or both. Where periods overlap, the later file's
    value counts. If two files give one name to two things, each is called `file/name`."""
    parts: dict[str, list[tuple[str, Trace | None]]] = defaultdict(list)
    for export in exports:
        for tag in export.tags:
            parts[tag].append((export.files[tag], export.traces.get(tag)))
    for tag, own in list(parts.items()):
        if any(a and b and _differ(a, b) for (_, a), (_, b) in combinations(own, 2)):
            for file, trace in parts.pop(tag):
                parts[f"{file}/{tag}"].append((file, trace))
    read = {tag: [trace for _, trace in own if trace] for tag, own in parts.items()}
    return Export(
        " and ".join(export.source for export in exports),
        tuple(parts),
        {tag: _end_to_end(traces) for tag, traces in read.items() if traces},
        tuple(dict.fromkeys(note for export in exports for note in export.notes)),
        {tag: own[0][0] for tag, own in parts.items()},
    )


def _differ(one: Trace, other: Trace) -> bool:
    """In a good part of the time that both cover."""
    inside = (one.times_s > other.times_s[0]) & (one.times_s < other.times_s[-1])
    latest = np.searchsorted(other.times_s, one.times_s[inside], side="right") - 1
    own, theirs = one.values[inside], other.values[latest]
    telling = np.abs(own) + np.abs(theirs) > 0
    return bool((~np.isclose(own, theirs, rtol=0.05))[telling].sum() > telling.sum() / 2)


def _end_to_end(traces: list[Trace]) -> Trace:
    if len(traces) == 1:
        return traces[0]
    times_s, firsts = np.unique(
        np.concatenate([t.times_s for t in traces[::-1]]), return_index=True
    )
    return Trace(times_s, np.concatenate([t.values for t in traces[::-1]])[firsts], traces[0].unit)


class _ExportReader:
    def __init__(self, table: Table, wanted: Callable[[str], bool], columns: LongColumns) -> None:
        self._table, self._wanted, self._zone = table, wanted, table.zone
        self._clocks = {block: table.clock(block.times) for block in find_blocks(table, columns)}
        self._qualities: dict[Field, QualityReader] = defaultdict(QualityReader)
        self._pieces: dict[str, list[tuple[Seconds, Singles]]] = {}
        self._units: dict[str, str] = {}
        self._bad_quality, self._conflicts = 0, Counter[str]()
        self._joined: tuple[list[Seconds], Seconds] = ([], np.empty(0, np.uint32))

    def read(self, on_words: Sequence[str], off_words: Sequence[str]) -> Export:
        blocks, values = list(self._clocks), None
        for batch in self._table.batches():
            if values is None:
                columns = [n for block in blocks for f in block.fields for n in f.columns] or [0]
                mark = self._table.decimal_mark(batch, columns)
                values = ValueReader(self._table, mark, on_words, off_words)
            for block in blocks:
                (self._add_wide if block.tag is None else self._add_long)(batch, block, values)
        tags = tuple(self._pieces)
        traces = {tag: self._trace(tag) for tag in tags if self._pieces[tag]}
        notes = self._notes(values.words if values else Counter())
        return Export(
            self._table.source,
            tags,
            traces,
            tuple(notes),
            dict.fromkeys(tags, self._table.path.stem),
        )

    def _add_wide(self, batch: pl.DataFrame, block: TagBlock, reader: ValueReader) -> None:
        """An empty cell is no sample, as in an export of changes."""
        read, has_number = {}, np.zeros(batch.height, dtype=bool)
        for field in block.fields:
            self._pieces.setdefault(field.name, [])
            if self._wanted(field.name):
                cells = batch[str(field.columns[0])]
                read[field] = (cells, *self._values(batch, field, cells, reader))
                has_number |= ~np.isnan(read[field][1])
        times_s = self._clocks[block].read(batch, has_number)
        timed = ~np.isnan(times_s)
        shared = _seconds(times_s[timed])
        for field, (cells, values, garbled) in read.items():
            for row in np.flatnonzero(garbled & timed):
                raise reader.refusal(batch, cells, int(row), field.name)
            filled = timed & cells.is_not_null().to_numpy()
            own = shared if filled.sum() == len(shared) else _seconds(times_s[filled])
            if len(own):
                self._pieces[field.name].append((own, values[filled]))

    def _add_long(self, batch: pl.DataFrame, block: TagBlock, reader: ValueReader) -> None:
        (field,), tag = block.fields, str(block.tag)
        names = batch[tag].drop_nulls().unique(maintain_order=True).to_list()
        if not all(map(str.isascii, names)):  # one name may be spelt in several Unicode forms
            batch = batch.with_columns(batch[tag].str.normalize("NFKC"))
            names = batch[tag].drop_nulls().unique(maintain_order=True).to_list()
        kept = [name for name in names if self._wanted(name)]
        codes = batch[tag].cast(pl.Enum(kept), strict=False).to_physical()
        cells = batch.select(pl.coalesce(map(str, field.columns))).to_series()
        values, garbled = self._values(batch, field, cells, reader)
        has_number = ~np.isnan(values) & codes.is_not_null().to_numpy()
        times_s = self._clocks[block].read(batch, has_number, batch[tag])
        timed = ~np.isnan(times_s)
        for name in names if timed.all() else batch[tag].filter(timed).drop_nulls().unique():
            self._pieces.setdefault(name, [])
        rows = np.flatnonzero(timed & codes.is_not_null().to_numpy())
        for row in rows[garbled[rows]].tolist():
            raise reader.refusal(batch, cells, row, batch[tag][row])
        numbers = codes.fill_null(0).to_numpy()
        rows = rows[np.argsort(numbers[rows], kind="stable")]
        for own in np.split(rows, np.flatnonzero(np.diff(numbers[rows])) + 1) if len(rows) else ():
            name = kept[numbers[own[0]]]
            self._pieces[name].append((_seconds(times_s[own]), values[own]))
            if block.unit is not None:
                self._units.setdefault(name, batch[str(block.unit)][int(own[0])] or "")

    def _values(
        self, batch: pl.DataFrame, field: Field, cells: pl.Series, reader: ValueReader
    ) -> tuple[Singles, Bools]:
        values, garbled = reader.read(cells)
        if field.quality is not None:
            bad = self._qualities[field].is_bad(batch[str(field.quality)])
            self._bad_quality += int((bad & ~np.isnan(values)).sum())
            values[bad], garbled[bad] = np.nan, False
        return values, garbled

    def _trace(self, tag: str) -> Trace:
        """Of samples in the same second, the last counts."""
        pieces = self._pieces.pop(tag)
        times_s = self._join([times_s for times_s, _ in pieces])
        values = np.concatenate([values for _, values in pieces])
        if (times_s[1:] <= times_s[:-1]).any():
            if times_s[0] > times_s[-1]:
                times_s, values = times_s[::-1], values[::-1]
            order = np.argsort(times_s, kind="stable")
            times_s, values = times_s[order], values[order]
            again = times_s[1:] == times_s[:-1]
            self._note_conflicts(tag, times_s[1:][again & (np.abs(np.diff(values)) > 0)])
            last = np.append(~again, True)
            times_s, values = times_s[last], values[last]
        return Trace(times_s, values, self._units.get(tag, ""))

    def _join(self, pieces: list[Seconds]) -> Seconds:
        """Tags that are sampled together share one array of times."""
        earlier, joined = self._joined
        if len(earlier) != len(pieces) or not all(map(np.array_equal, earlier, pieces)):
            new = np.concatenate(pieces)
            self._joined = (pieces, joined if np.array_equal(new, joined) else new)
        return self._joined[1]

    def _note_conflicts(self, tag: str, times_s: Seconds) -> None:
        if not len(times_s):
            return
        self._conflicts[tag] = len(times_s)
        is_local = any(clock.is_local for clock in self._clocks.values())
        if is_local and all(may_be_a_clock_change(t, self._zone) for t in times_s.tolist()):
            when = datetime.fromtimestamp(int(times_s[0]), self._zone)
            raise InputError(
                f"{self._table.source}: {tag!r} has two values at {when:%Y-%m-%d %H:%M}, but "
                f"the clocks of {self._zone} did not go back then. Set history.timezone to the "
                "zone of the file, or keep one of the rows."
            )

    def _notes(self, words: Counter[str]) -> Iterator[str]:
        if words:
            listed = ", ".join(f"{word!r} ({count:,})" for word, count in words.most_common(5))
            yield f"Words that were taken for missing values: {listed}."
            if not all(map(says_bad, words)):
                yield "If one is a status, add it to history.on_words or history.off_words."
        if self._bad_quality:
            yield f"Values left out for their quality: {self._bad_quality:,}."
        for code in sorted({q.assumed_good for q in self._qualities.values() if q.assumed_good}):
            yield f"The commonest quality, {code!r}, was taken to mean good."
        if self._conflicts:
            yield (
                f"Times with two values, of which the later row's was kept: "
                f"{self._conflicts.total():,}, as in {next(iter(self._conflicts))!r}."
            )


def _seconds(times_s: Floats) -> Seconds:
    return times_s.astype(np.uint32)
