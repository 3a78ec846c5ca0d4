"""Rewrites the tables of keys in configuration.md from the schema and its docstrings."""

import json
from collections.abc import Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from milops_rt.config.schema import Config

PAGE = Path(__file__).with_name("configuration.md")
MARKER = "<!-- From here on, written by: python -m docs.update_configuration -->"
_TYPE_NAMES = {bool: "boolean", int: "integer", float: "number", str: "text", Path: "path"}
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def updated(page: str) -> str:
    tables = [
        table
        for name, field in Config.model_fields.items()
        for table in _tables(name, field.annotation, {})
    ]
    return "\n\n".join([page.split(MARKER)[0] + MARKER, *tables]) + "\n"


def _tables(name: str, annotation: Any, listed: dict[Any, str]) -> Iterator[str]:
    """A section's table, then those of the sections inside it that have none yet."""
    section = _section(annotation)
    if section is None or section in listed:
        return
    if get_origin(annotation) is dict:
        name += ".NAME" if name.endswith(("zones", "topics", "tags", "groups", "meters")) else ".ID"
    listed[section] = name
    fields = section.model_fields
    if any(issubclass(other, section) for other in listed if other is not section):
        keys = ", ".join(f"`{key}`" for key in fields)
        yield f"### `[{name}]`\n\nTakes {keys}, as above."
        return
    heading = f"[[{name}]]" if get_origin(annotation) is tuple else f"[{name}]"
    rows = [_row(key, field) for key, field in fields.items()]
    yield "\n".join(
        [
            f"### `{heading}`\n",
            "| Key | Type | Default | Meaning |",
            "| --- | --- | --- | --- |",
            *rows,
        ]
    )
    for key, field in fields.items():
        yield from _tables(f"{name}.{key}", field.annotation, listed)


def _row(key: str, field: FieldInfo) -> str:
    if not field.description:
        raise ValueError(f"The configuration key {key!r} has no docstring.")
    bounds = [
        f"{sign} {getattr(constraint, name):,}".removesuffix(".0")
        for constraint in field.metadata
        for name, sign in _BOUNDS.items()
        if hasattr(constraint, name)
    ]
    kind = ", ".join([_type(field.annotation), *bounds])
    meaning = " ".join(field.description.split()).replace("|", "\\|")
    return f"| `{key}` | {kind} | {_default(field)} | {meaning} |"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, (), {}) else f"`{json.dumps(value)}`"


def _type(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type(arguments[0])
    if origin in (Union, UnionType):
        return " or ".join(_type(option) for option in arguments if option is not NoneType)
    if origin is Literal:
        return ", ".join(f"`{json.dumps(value)}`" for value in arguments)
    if origin is tuple:
        return "list" if arguments[-1] is ... else f"{len(arguments)} numbers"
    return _TYPE_NAMES.get(annotation, "table")


def _section(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section, get_args(annotation))), None)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
