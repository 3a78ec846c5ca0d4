"""The cells of a CSV file or an xlsx workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from milops_rt.errors import InputError
from milops_rt.files.text import MEGABYTE, read_bytes

LIMIT_MB = 50
UNPACKED_LIMIT_MB = 250
MOST_ROWS = 1_100_000
MOST_COLUMNS = 1000
MOST_CELLS = 15_000_000
SAMPLE_ROWS = 200
_DELIMITERS = ";\t|,"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
PADDING = " \t\xa0\u202f\u200b\ufeff"

LINE = "line"
"""The column of a batch that has its rows' numbers."""

Cell = str | float


class SheetRow(NamedTuple):
    number: int
    cells: list[Cell]
    """Trimmed, and without the empty ones at the end."""

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    source: str
    rows: list[SheetRow]
    """Those that hold anything."""
    delimiter: str
    """Empty for a workbook."""

    def place(self, number: int) -> str:
        return f"{self.source}, {'line' if self.delimiter else 'row'} {number}"


def is_workbook(first_bytes: bytes) -> bool:
    return first_bytes.startswith((_ZIP, _OLD_EXCEL))


def csv_sheet(text: str, path: Path, score: Callable[[list[SheetRow]], int]) -> Sheet:
    """Take the delimiter whose top rows get the best `score`."""
    declared = re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    try:
        scores = {
            mark: score(list(islice(_csv_rows(text[:MEGABYTE], mark), SAMPLE_ROWS)))
            for mark in (declared[1] if declared else _DELIMITERS)
        }
        # Where none gives a table, the commonest shows best what the file lacks.
        delimiter = max(scores, key=scores.__getitem__ if any(scores.values()) else text.count)
        return Sheet(str(path), _within_limits(_csv_rows(text, delimiter), path), delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: not valid CSV ({error}). Look for an unclosed quote.") from None


def _csv_rows(text: str, delimiter: str) -> Iterator[SheetRow]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if row := _row(reader.line_num, [cell.strip(PADDING) for cell in cells]):
            yield row


def _row(number: int, cells: list[Cell]) -> SheetRow | None:
    while cells and cells[-1] == "":
        cells.pop()
    return SheetRow(number, cells) if cells else None


def _within_limits(rows: Iterable[SheetRow], path: Path) -> list[SheetRow]:
    kept, cell_count = [], 0
    for row in rows:
        cell_count += len(row.cells)
        if len(row.cells) > MOST_COLUMNS or cell_count > MOST_CELLS:
            raise too_large(path)
        kept.append(row)
    return kept


def too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: beyond the limit of {MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns or "
        f"{MOST_CELLS:,} cells. Keep only the period and the columns that you need."
    )


def read_workbook(path: Path, score: Callable[[list[SheetRow]], int]) -> Sheet:
    """Take the first worksheet whose top rows get the best `score`."""
    import openpyxl

    data = read_bytes(path, limit_mb=LIMIT_MB)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: an old or password-protected workbook. Save it as .xlsx or CSV.")
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > UNPACKED_LIMIT_MB * MEGABYTE:
            raise InputError(
                f"{path}: unpacks to more than the limit of {UNPACKED_LIMIT_MB} MB. "
                "Save the sheet that you need as CSV."
            )
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
            best = max(sheets, key=lambda s: min(score(list(islice(_cells(s), SAMPLE_ROWS))), 2))
            source = f"{path}, sheet {best.title!r}" if len(sheets) > 1 else str(path)
            return Sheet(source, _within_limits(_cells(best), path), "")
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{path}: not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None


def _cells(worksheet: Any) -> Iterator[SheetRow]:
    worksheet.reset_dimensions()  # some programs write a wrong size
    for number, values in enumerate(islice(worksheet.values, MOST_ROWS), 1):
        if row := _row(number, list(map(_cell, values))):
            yield row


def _cell(value: Any) -> Cell:
    """Times are rounded, since a spreadsheet's fraction of a day may fall just short of one."""
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip(PADDING)
