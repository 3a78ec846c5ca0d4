"""Which of an export's columns hold times, tags, values and qualities."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from milops_rt.errors import InputError, suggest
from milops_rt.files import dates
from milops_rt.files.layout import SheetLayout, TimeColumns
from milops_rt.files.numbers import is_missing, is_number
from milops_rt.files.sheets import Sheet, SheetRow
from milops_rt.files.table import Table
from milops_rt.historian.values import is_state

_TAG = re.compile(
    r"(pi|full|source|data)?(tag|point|item|signal|object|variable|topic|sensor|attribute|metric)?"
    r"(name|path|id)?"
)
_VALUE = re.compile(
    r"(raw|float|int|string|formatted|v|tag)?(value|val|wert|valeur|reading)(as.*)?"
)
_QUALITY = re.compile(
    r"(opc|data|value|var)?(quality|qualität|integrity|valid).*|(is)?good|status(code)?|q"
)
_LIKE_A_NAME = re.compile(r".*(name|tag|path|point|signal|variable|channel|kanal|item).*")
_LIKE_A_VALUE = re.compile(r".*(value|wert|valeur|valor|waarde|reading).*")
_LIKE_A_TIME = re.compile(r".*(time|date|zeit|stamp).*")
_QUALITY_OF = re.compile(r"(.+?)[\W_]*(quality|qualität)\W*", re.IGNORECASE)
_UNIT = re.compile(r"(eng(ineering)?)?units?(ofmeasure)?|uom")


@dataclass(frozen=True)
class Field:
    """The values of one tag in a wide export, or of all tags in a long one."""

    name: str
    columns: tuple[int, ...]
    """The first that is filled counts: Ignition keeps whole numbers apart from others."""
    quality: int | None = None


@dataclass(frozen=True)
class TagBlock:
    """Fields that share their times. PI DataLink gives every tag a block of its own."""

    times: TimeColumns
    fields: tuple[Field, ...]
    tag: int | None = None
    unit: int | None = None


class LongColumns(NamedTuple):
    """The headings that the user has given."""

    tag: str | None = None
    value: str | None = None
    quality: str | None = None


def find_blocks(table: Table, given: LongColumns) -> tuple[TagBlock, ...]:
    sheet, layout = table.top, table.layout
    layout = replace(layout, headers=layout.headers or _unheaded(sheet, layout, layout.body))
    long = _long_block(table.source, layout, given)
    return (long,) if long else _wide_blocks(sheet, layout)


def _unheaded(sheet: Sheet, layout: SheetLayout, rows: list[SheetRow]) -> list[str]:
    """Only a long export can do without a header: a tag, a value and perhaps a quality."""
    width = max(len(row.cells) for row in rows)
    others = [n for n in range(width) if n not in layout.times.indices]
    if len(others) not in (2, 3) or any(is_number(row.cell(others[0])) for row in rows):
        raise InputError(
            f"{sheet.place(rows[0].number)}: no header stands above the values. Add a line that "
            "names each column's tag."
        )
    names = dict(zip(others, ("tag", "value", "quality"), strict=False))
    return [names.get(n, "time") for n in range(width)]


def _long_block(source: str, layout: SheetLayout, given: LongColumns) -> TagBlock | None:
    words = {
        n: re.sub(r"[\W_]+", "", re.sub(r"[\[(].*", "", header)).casefold()
        for n, header in enumerate(layout.headers)
        if n not in layout.times.indices
    }

    def headed(pattern: re.Pattern[str]) -> list[int]:
        return [n for n, word in words.items() if word and pattern.fullmatch(word)]

    def named(kind: str, heading: str | None) -> list[int]:
        found = [n for n in words if heading and layout.headers[n].casefold() == heading.casefold()]
        if heading and not found:
            hint = suggest(heading, layout.headers)
            raise InputError(
                f"{source}: history.{kind}_column: no column is headed {heading!r}. {hint}"
            )
        return found

    tags = named("tag", given.tag) or sorted(headed(_TAG), key=lambda n: words[n].endswith("id"))
    values = named("value", given.value) or headed(_VALUE)
    # Wonderware's OPCQuality is on a known scale, and its Quality is not.
    qualities = named("quality", given.quality) or sorted(
        headed(_QUALITY),
        key=lambda n: (not words[n].startswith("opc"), words[n].startswith("status")),
    )
    if not (tags and values):
        rest = [n for n in words if n not in qualities and not _LIKE_A_TIME.fullmatch(words[n])]
        values = values or [n for n in rest if _LIKE_A_VALUE.fullmatch(words[n])]
        numeric = [
            n for n in rest if n not in tags and any(is_number(r.cell(n)) for r in layout.body)
        ]
        tags = tags[:1] * bool(given.tag) or [
            n
            for n in words
            if _holds_names(layout, n, words[n], lone_value=len(values or numeric) == 1)
        ]
        values = values or sorted(numeric, key=lambda n: -len({r.cell(n) for r in layout.body}))[:1]
    if not (tags and values):
        return None
    field = Field(layout.headers[values[0]], tuple(values), next(iter(qualities), None))
    return TagBlock(layout.times, (field,), tags[0], next(iter(headed(_UNIT)), None))


def _holds_names(layout: SheetLayout, n: int, heading: str, *, lone_value: bool) -> bool:
    """Words, of which several share each time. Where the rows are in order of tag, it is enough
    that they stand beside a single column of values, under a heading such as a name has."""
    cells = [row.cell(n) for row in layout.body if row.cell(n) != ""]
    if not cells or any(is_number(c) or is_missing(c) or is_state(str(c)) for c in cells[:-1]):
        return False
    if _holds_times(layout.body, n):
        return False
    times = {layout.times.text(row) for row in layout.body}
    pairs = {(layout.times.text(row), row.cell(n)) for row in layout.body}
    return len(pairs) > 1.5 * len(times) or (lone_value and bool(_LIKE_A_NAME.fullmatch(heading)))


def _wide_blocks(sheet: Sheet, layout: SheetLayout) -> tuple[TagBlock, ...]:
    headers = [*layout.headers, ""]
    blocks: list[tuple[TimeColumns, dict[str, Field]]] = [(layout.times, {})]
    names = Counter[str]()
    for n, header in enumerate(headers):
        times, fields = blocks[-1]
        if n in layout.times.indices:
            continue
        if _holds_times(layout.body, n):
            if fields:
                blocks.append((TimeColumns(n), {}))
        elif owner := _owner_of_quality(header, list(fields)):
            fields[owner] = replace(fields[owner], quality=n)
        elif name := _tag_of(headers, n, times, layout.body):
            fields[name] = Field(name, (n,))
            names[name] += 1
    for name, count in names.most_common(1):
        if count > 1:
            raise InputError(
                f"{sheet.source}: several columns are headed {name!r}. Rename all but one."
            )
    return tuple(TagBlock(times, tuple(fields.values())) for times, fields in blocks if fields)


def _tag_of(headers: list[str], n: int, times: TimeColumns, rows: list[SheetRow]) -> str:
    """A tag's name may stand above its times, with nothing above its values."""
    if not headers[n] and n == times.date + 1 and any(row.cell(n) != "" for row in rows):
        return headers[times.date]
    return headers[n]


def _owner_of_quality(header: str, names: list[str]) -> str | None:
    if names and header.casefold() == "quality":
        return names[-1]
    found = _QUALITY_OF.fullmatch(header)
    owners = (name for name in reversed(names) if found and name.startswith(found[1]))
    return next(owners, None)


def _holds_times(rows: list[SheetRow], n: int) -> bool:
    cells = [cell for row in rows[:10] if isinstance(cell := row.cell(n), str) and ":" in cell]
    return bool(cells) and all(dates.parse_interval(cell) for cell in cells)
