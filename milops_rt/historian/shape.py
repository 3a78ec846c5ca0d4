"""Which of an export's columns hold times, tags, values and qualities."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from milops_rt.errors import InputError
from milops_rt.files import dates
from milops_rt.files.layout import SheetLayout, TimeColumns
from milops_rt.files.numbers import is_number
from milops_rt.files.sheets import Sheet, SheetRow
from milops_rt.files.table import Table

_TAG = re.compile(
    r"(pi|full|source|data)?(tag|point|item|signal|object|variable|topic|sensor|attribute|metric)?"
    r"(name|path|id)?"
)
_VALUE = re.compile(
    r"(raw|float|int|string|formatted|v|tag)?(value|val|wert|valeur|reading)(as.*)?"
)
_QUALITY = re.compile(r"(opc|data|value)?(quality|qualität|integrity).*|(is)?good|status(code)?|q")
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


def find_blocks(table: Table) -> tuple[TagBlock, ...]:
    sheet, layout = table.top, table.layout
    layout = replace(layout, headers=layout.headers or _unheaded(sheet, layout, layout.body))
    long = _long_block(layout)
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


def _long_block(layout: SheetLayout) -> TagBlock | None:
    words = {
        n: re.sub(r"[\W_]+", "", re.sub(r"[\[(].*", "", header)).casefold()
        for n, header in enumerate(layout.headers)
        if n not in layout.times.indices
    }

    def headed(pattern: re.Pattern[str]) -> list[int]:
        return [n for n, word in words.items() if word and pattern.fullmatch(word)]

    tags, values = sorted(headed(_TAG), key=lambda n: words[n].endswith("id")), headed(_VALUE)
    if not (tags and values):
        return None
    qualities = sorted(headed(_QUALITY), key=lambda n: words[n].startswith("status"))
    field = Field(layout.headers[values[0]], tuple(values), next(iter(qualities), None))
    return TagBlock(layout.times, (field,), tags[0], next(iter(headed(_UNIT)), None))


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
