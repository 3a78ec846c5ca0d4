"""A table by time, from a CSV file of any size or an xlsx workbook.

It finds the layout and the conventions, and gives the cells as text, a few megabytes at a time.
"""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
import polars as pl

from milops_rt.errors import InputError
from milops_rt.files import dates, numbers
from milops_rt.files.layout import TimeColumns, count_timed_rows, find_layout
from milops_rt.files.sheets import (
    LINE,
    PADDING,
    SAMPLE_ROWS,
    Cell,
    Sheet,
    SheetRow,
    csv_sheet,
    is_workbook,
    read_workbook,
)
from milops_rt.files.text import MEGABYTE, decode, encoding_of, unreadable
from milops_rt.files.times import TimeReader, date_order, written_times


@dataclass(frozen=True)
class Conventions:
    """What the user has said about a file. Whatever is None, the file must show."""

    section: str = "tariff"
    """The configuration's table that has these settings, for messages."""
    zone: tzinfo | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    time_format: str | None = None
    time_column: str | None = None
    stamps: str | None = None
    """`start` or `end`: which end of its interval a row's time marks."""
    has_every_day: bool = False
    """So that its run of dates tells whether the day or the month comes first."""


BLOCK_BYTES = 8 * MEGABYTE
_TOP_LINES = 2000
_NULLS = ["NULL", "null", "(null)", "\\N"]  # as databases write an empty cell
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


class Table:
    """A batch has the column `LINE`, and the file's columns under their numbers from "0"."""

    def __init__(
        self, path: Path, zone: tzinfo, given: Conventions, data: bytes | None = None
    ) -> None:
        """`zone` is that of times for which neither the file nor `given` has one. With `data`,
        a CSV file is not opened again."""
        self.path, self.given, self._data = path, given, data
        try:
            with self._open() as file:
                start = file.read(200)
        except OSError as error:
            raise unreadable(path, error) from None
        self._encoding = encoding_of(start)
        self.top = read_workbook(path, self._score) if is_workbook(start) else self._top_lines()
        """The first lines of a CSV file, or the whole of a worksheet."""
        rows = self._respelt(self.top.rows[:SAMPLE_ROWS])
        self._respelt_columns = {
            str(n)
            for new, old in zip(rows, self.top.rows, strict=False)
            for n, cell in enumerate(new.cells)
            if cell != old.cells[n]
        }
        self.source = self.top.source
        self.layout = find_layout(replace(self.top, rows=rows), given.section, given.time_column)
        headers, times = self.layout.headers, self.layout.times
        self.width = max(len(headers), *(len(row.cells) for row in self.layout.body))
        if self.top.delimiter == "," and headers and all(headers[1:]):
            self.width = len(headers)  # a cell beyond them is half of a number
        own = " ".join(header for n, header in enumerate(headers) if n in times.indices)
        self.zone = given.zone or dates.zone_in_header(own) or zone

    def batches(self) -> Iterator[pl.DataFrame]:
        """Cells are trimmed, and null if empty. Repeats of the header are dropped, which files
        have that were joined or paged."""
        layout, width = self.layout, self.width
        first, date = layout.body[0].number, layout.times.date
        above = [str(row.cell(date)) for row in self.top.rows[:SAMPLE_ROWS] if row.number < first]
        for batch in self._csv(width + 1) if self.top.delimiter else [self._worksheet(width + 1)]:
            batch = batch.slice(int(batch[LINE].search_sorted(first)))
            repeated = batch[str(date)].is_in(above).fill_null(False)
            batch = batch.filter(~repeated) if repeated.any() else batch
            for name in self._respelt_columns & {*batch.columns}:
                written, form = batch[name].drop_nulls().unique(), self.given.time_format
                batch = batch.with_columns(
                    batch[name].replace({t: dates.respelt(t, form) for t in written})
                )
            spilled = batch[str(width)].str.contains(r"^\d+$")
            if self.top.delimiter == "," and layout.headers and spilled.any():
                raise InputError(
                    f"{self.top.place(batch[LINE].filter(spilled)[0])}: has more cells than "
                    "the header. If numbers have decimal commas, put them in quotes or separate "
                    "the columns with semicolons."
                )
            if batch.height:
                yield batch

    def clock(self, columns: TimeColumns) -> TimeReader:
        return TimeReader(self.top, columns, self.zone, self._date_order, self.given.section)

    def decimal_mark(
        self, batch: pl.DataFrame, columns: Sequence[int], others: Sequence[int] = ()
    ) -> str:
        """Of these columns. The `others` may tell, if these do not."""
        if self.given.decimal_mark:
            return self.given.decimal_mark
        for some in filter(None, (columns, others)):
            cells = pl.concat([batch[str(n)] for n in some])
            telling = cells.str.contains(r"[.,]\d") & ~cells.str.contains(_EITHER)
            if mark := numbers.proven_decimal_mark(cells.filter(telling).head(1000)):
                return mark
        usual = "," if self.top.delimiter == ";" else "."
        for own in (batch[str(n)] for n in columns):
            marked = batch.filter(own.str.contains(r"\d[.,]\d")).select(LINE, own.name).head(20)
            for line, cell in (row for row in marked.rows() if numbers.reads_two_ways(row[1])):
                mark = "." if "." in cell else ","
                if mark != usual or own.str.contains(r"^-?\d{3}$").any():
                    raise InputError(
                        f"{self.top.place(line)}: in {cell!r}, {mark!r} could mark decimals or "
                        f'thousands. Set {self.given.section}.decimal_mark to "." or ",".'
                    )
        return usual

    @cached_property
    def _date_order(self) -> str:
        layout = self.layout
        texts = (written_times(batch, layout.times) for batch in self.batches())
        headings = " ".join([*layout.headers, layout.title])
        if order := self.given.date_order or date_order(texts, headings, self.given.has_every_day):
            return order
        raise InputError(
            f"{self.top.place(layout.body[0].number)}: {layout.times.text(layout.body[0])[:60]!r} "
            f'could have the day or the month first. Set {self.given.section}.date_order to "dmy" '
            'or "mdy".'
        )

    def _score(self, rows: list[SheetRow]) -> int:
        return count_timed_rows(self._respelt(rows))

    def _respelt(self, rows: list[SheetRow]) -> list[SheetRow]:
        def respelt(cell: Cell) -> Cell:
            return dates.respelt(cell, self.given.time_format) if isinstance(cell, str) else cell

        return [row._replace(cells=[*map(respelt, row.cells)]) for row in rows]

    def _open(self) -> BinaryIO:
        return self.path.open("rb") if self._data is None else io.BytesIO(self._data)

    def _top_lines(self) -> Sheet:
        lines = b"".join(islice(self._blocks(), 2)).split(b"\n", _TOP_LINES)[:_TOP_LINES]
        return csv_sheet(b"\n".join(lines).decode(), self.path, self._score)

    def _worksheet(self, width: int) -> pl.DataFrame:
        """Numbers are written as the cells that were typed as text write theirs."""
        rows = self.top.rows
        proven = numbers.proven_decimal_mark(cell for row in rows for cell in row.cells)
        mark = self.given.decimal_mark or proven or "."

        def text(cell: Cell) -> str:
            if isinstance(cell, str):
                return cell
            written = f"{cell:.15g}".replace(".", mark)
            return written + "0" * numbers.reads_two_ways(written)

        return _frame(((row.number, [text(cell) for cell in row.cells]) for row in rows), width)

    def _csv(self, width: int) -> Iterator[pl.DataFrame]:
        line = 1
        for block in self._blocks():
            count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            frame = self._split_quickly(block, width)
            if frame is not None and frame.height == count:
                yield frame.with_columns(pl.int_range(line, line + count).alias(LINE))
            else:
                yield self._split_leniently(block, width, line)
            line += count

    def _split_quickly(self, block: bytes, width: int) -> pl.DataFrame | None:
        """None where quotes are not as the CSV standard has them."""
        delimiter = self.top.delimiter
        if b'"' in block and f'{delimiter} "'.encode() in block:
            return None
        header = delimiter.join(map(str, range(width))).encode()
        try:
            frame = pl.read_csv(
                header + b"\n" + block,
                separator=delimiter,
                infer_schema=False,
                null_values=_NULLS,
                truncate_ragged_lines=True,
            )
        except (pl.exceptions.PolarsError, ValueError):
            return None
        cell = pl.all()
        spaced = frame.select((cell.str.starts_with(" ") | cell.str.ends_with(" ")).any()).row(0)
        bare = block.isascii() and b'"' not in block and (delimiter == "\t" or b"\t" not in block)
        return frame if bare and not any(spaced) else _trimmed(frame)

    def _split_leniently(self, block: bytes, width: int, line: int) -> pl.DataFrame:
        text, before = io.StringIO(block.decode()), line - 1
        reader = csv.reader(text, delimiter=self.top.delimiter, skipinitialspace=True)
        try:
            return _frame(((before + reader.line_num, cells) for cells in reader), width)
        except csv.Error as error:
            raise InputError(
                f"{self.top.place(before + reader.line_num)}: not valid CSV ({error}). Look for an "
                "unclosed quote above it."
            ) from None

    def _blocks(self) -> Iterator[bytes]:
        """Whole lines in UTF-8, each ended by a line feed."""
        rest = b""
        for data in self._pieces():
            data = rest + data
            end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
            if not end and len(data) > 2 * BLOCK_BYTES:
                raise InputError(f"{self.path}: has no lines, so it is not CSV. Export it again.")
            block, rest = data[:end], data[end:]
            if block:
                yield self._plain(block)
        if last := self._plain(rest):
            yield last.removesuffix(b"\n") + b"\n"

    def _plain(self, block: bytes) -> bytes:
        if block.isascii() and block.endswith(b"\n") and b"\0" not in block:
            return block
        return decode(block, self.path).encode()

    def _pieces(self) -> Iterator[bytes]:
        try:
            with self._open() as file:
                pieces = iter(partial(file.read, BLOCK_BYTES), b"")
                if self._encoding == "utf-8":
                    yield from pieces
                else:
                    yield from map(str.encode, codecs.iterdecode(pieces, self._encoding))
        except OSError as error:
            raise unreadable(self.path, error) from None
        except UnicodeError:
            raise InputError(
                f"{self.path}: cut short, or not text. Save it again as UTF-8."
            ) from None


def _frame(rows: Iterable[tuple[int, list[str]]], width: int) -> pl.DataFrame:
    padded = [(line, *cells[:width], *[""] * (width - len(cells))) for line, cells in rows]
    schema = {LINE: pl.Int64} | {str(n): pl.String for n in range(width)}
    return _trimmed(pl.DataFrame(padded, schema=schema, orient="row"))


def _trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    cell = pl.exclude(LINE)
    frame = frame.with_columns(cell.str.strip_chars(PADDING))
    return frame.with_columns(pl.when(~cell.is_in(["", *_NULLS])).then(cell))
