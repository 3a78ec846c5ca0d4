"""From a TOML file and `--set` overrides to a validated configuration."""

import copy
import json
import re
import tomllib
from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from milops_rt.config.schema import Config
from milops_rt.errors import InputError, suggest
from milops_rt.files.text import read_text

LIMIT_MB, LIMIT_DEPTH = 10, 32
_MOST_ERRORS = 20
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|'
    r"'''(?:[^']|'(?!''))*+'{0,5}|"
    r'"(?:[^"\\\n]|\\.)*+"?|'
    r"'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[^.=,\n]*+){{{LIMIT_DEPTH}}}")
"""The parser's memory grows with the square of a key's depth, so this is looked for first."""
_TOO_DEEP = f"keys and brackets may nest only {LIMIT_DEPTH} deep"
_TOO_LARGE = "a whole number must fit in 64 bits"
_KEY_PART = r"""(?:"(?:[^"\\]|\\.)*"|'[^']*'|[^."'=]+)"""
_OVERRIDE = re.compile(rf"({_KEY_PART}(?:\.{_KEY_PART})+)=(.*)", re.DOTALL)


class _OverLimit(Exception):
    pass


def load_config(path: Path, overrides: Iterable[str] = ()) -> Config:
    return parse_config(read_toml(path), overrides, folder=path.parent, source=str(path))


def overruled(path: Path, overrides: Iterable[str]) -> list[str]:
    """A sentence for each `--set` that hides another value in the file."""

    def clashes(given: Any, own: Any, keys: tuple[str, ...]) -> list[str]:
        if isinstance(given, dict) and isinstance(own, dict):
            return [c for k in given if k in own for c in clashes(given[k], own[k], (*keys, k))]
        clash = f"--set keeps {dotted(keys)} at {given!r}, although the file says {own!r}"
        return [clash] if given != own else []

    given: dict[str, Any] = {}
    for override in overrides:
        apply_override(given, override)
    try:
        return clashes(_fold_keys(given, Config), _fold_keys(read_toml(path), Config), ())
    except InputError:  # it has changed since it was loaded
        return []


def read_toml(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".inp":
        raise InputError(
            f"{path}: this is an EPANET file, not a configuration. "
            f"Write one for it with: milops-rt init {path}"
        )
    try:
        return _parse_toml(read_text(path, limit_mb=LIMIT_MB))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Put text in straight quotes, write decimals "
            "with a point and true or false in lower case, and use / in paths."
        ) from None
    except _OverLimit as error:
        raise InputError(f"{path}: not a configuration: {error}.") from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return _loads(text)
    except tomllib.TOMLDecodeError:
        # Text copied from a page may keep its code fence and its no-break spaces.
        return _loads(re.sub(r"(?m)^```\w*$", "", text).replace("\xa0", " "))


def _loads(text: str) -> dict[str, Any]:
    bare = _TEXT_OR_COMMENT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text)
    _refuse(_DEEP_KEY.search(bare), _TOO_DEEP)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise _OverLimit(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python's own limit on digits
        _refuse(re.search(r"[0-9_]{600}", bare), _TOO_LARGE)
        raise
    _check_limits(tables, ())
    return tables


def _refuse(found: re.Match[str] | None, limit: str) -> None:
    if found:
        line = found.string.count("\n", 0, found.start()) + 1
        raise _OverLimit(f"line {line}: {limit}")


def _check_limits(value: Any, keys: tuple[str | int, ...]) -> None:
    if len(keys) > LIMIT_DEPTH:
        raise _OverLimit(f"{dotted(keys[:2])[:80]}: {_TOO_DEEP}")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise _OverLimit(f"{dotted(keys)[:80]}: {_TOO_LARGE}")
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            _check_limits(part, (*keys, key))


def parse_config(
    tables: Mapping[str, Any], overrides: Iterable[str] = (), *, folder: Path, source: str
) -> Config:
    """Validate `tables`. Paths are relative to `folder`; `source` is named in errors."""
    data = _fold_keys(copy.deepcopy(dict(tables)), Config)
    for override in overrides:
        apply_override(data, override)
    data = _fold_keys(data, Config)
    try:
        return Config.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        details = error.errors(include_url=False)
        lines = dict.fromkeys(f"{source}: {_explain(detail)}" for detail in details[:_MOST_ERRORS])
        if left_out := len(details[_MOST_ERRORS:]):
            lines[f"{source}: and {left_out} more."] = None
        raise InputError("\n".join(lines)) from None


def dotted(parts: Iterable[str | int]) -> str:
    """A key as it is written in TOML."""
    return ".".join(
        part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else json.dumps(part, ensure_ascii=False)
        for part in map(str, parts)
    )


def apply_override(data: MutableMapping[str, Any], override: str) -> None:
    match = _OVERRIDE.fullmatch(override)
    if not match:
        raise InputError(
            f"--set {override[:200]!r}: write section.key=value, as in solver.name=highs."
        )
    parts = [part.strip() for part in re.findall(_KEY_PART, match[1])]
    if len(parts) > LIMIT_DEPTH:
        raise InputError(f"--set {override[:60]!r}: {_TOO_DEEP}.")
    keys = [str(_value(part)) if part[:1] in "\"'" else part for part in parts]
    table = data
    for key in keys[:-1]:
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {override!r}: {key!r} is a value, not a section.")
    try:
        table[keys[-1]] = _value(match[2])
    except _OverLimit as error:
        raise InputError(f"--set {override[:60]!r}: {str(error).rpartition(': ')[2]}.") from None


def _value(text: str) -> Any:
    try:
        return _loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _is_keyed_by_id(annotation: Any) -> bool:
    return getattr(annotation, "__origin__", None) is dict


def _fold_keys(data: Any, section: type[BaseModel]) -> Any:
    """Accept the schema's own keys and choices in any letter case. Users' IDs keep theirs."""
    if isinstance(data, list):
        return [_fold_keys(item, section) for item in data]
    if not isinstance(data, dict):
        return data
    folded = {}
    for key, value in data.items():
        name = str(key).lower()
        if name not in section.model_fields or (name != key and name in data):
            folded[key] = value
            continue
        annotation = section.model_fields[name].annotation
        inner = _section_in(annotation)
        if inner and _is_keyed_by_id(annotation) and isinstance(value, dict):
            value = {entry: _fold_keys(table, inner) for entry, table in value.items()}
        elif inner:
            value = _fold_keys(value, inner)
        elif isinstance(value, str) and value.lower() in get_args(annotation):
            value = value.lower()
        folded[name] = value
    return folded


def _keys_at(location: Sequence[str | int]) -> list[str]:
    skip = False
    known: type[BaseModel] = Config
    for part in location:
        if skip or part not in known.model_fields:
            skip = False
            continue
        annotation = known.model_fields[str(part)].annotation
        known, skip = _section_in(annotation) or known, _is_keyed_by_id(annotation)
    return list(known.model_fields)


def _explain(detail: ErrorDetails) -> str:
    location, kind = detail["loc"], detail["type"]
    key = dotted(part[:200] for part in location if isinstance(part, str))
    if kind == "extra_forbidden":
        return f"{key}: unknown key. {suggest(str(location[-1])[:200], _keys_at(location[:-1]))}"
    if kind == "missing" and location[0] == "network":
        return 'network.inp is required. Under [network], add inp = "your-network.inp".'
    if kind == "missing":
        return f"{key}: a value is missing. See docs/configuration.md for its form."
    if kind == "value_error":
        return f"{key}: {detail['msg'].removeprefix('Value error, ').rstrip('.')}".lstrip(": ")
    message = detail["msg"].replace("Input should", "should").replace("Tuple should", "should")
    message = message.replace("a valid tuple", "a list in [ ]").replace(" after validation", "")
    message = re.sub(r"a valid dictionary.*", "a table", message)
    secret = "password" in key
    return f"{key}: {message}" + ("." if secret else f" (found {repr(detail['input'])[:60]}).")
