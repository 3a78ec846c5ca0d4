"""Dates and times as people and exports spell them."""

import re
import unicodedata
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

_MONTHS = (
    "january januar janvier enero gennaio januari janner",
    "february februar fevrier febrero febbraio februari",
    "march marz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_OFFSETS_H = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_OFFSETS_H |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_OFFSETS_H |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_HEADER_ZONES = {
    "CES?T|MES?Z": "Europe/Brussels",
    "EES?T": "Europe/Athens",
    "WET|BST": "Europe/London",
}
_WORD = r"[^\W\d_]{3,10}"
_DAY = r"\d{1,2}(?:st|nd|rd|th|er)?"
_DATE = (
    rf"\d{{4}}[-/.](?:\d{{1,2}}|{_WORD})[-/.]\d{{1,2}}|\d{{1,2}}(?:[-/]|\. ?)\d{{1,2}}(?:[-/]|\. ?)"
    rf"(?:\d{{4}}|\d\d)|{_DAY}[-/. ]*{_WORD}[-/., ]*(?:\d{{4}}|\d\d)|{_WORD}\.? {_DAY},? \d{{4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d"
)
_STAMP = re.compile(
    rf"(?:{_WORD}\.?,? )??(?P<date>{_DATE})(?:(?:t|_|,? (?:at |- )?|(?<=\d{{8}}))(?P<clock>\d.*))?"
)
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?:[:.h]?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d)(?P<fraction>[.,]\d+)?)?"
    r"|(?= ?[aph]|$))"
    r" ?(?:(?P<half>[ap])\.?m\.?|h|uhr)? ?\(?(?P<name>[a-z]{1,4})?"
    r"(?:(?P<sign>[+-])(?P<oh>[01]?\d)(?::?(?P<om>[0-5]\d))?)?\)?"
)
_RANGE = re.compile(r" (?:-|–|to|bis) |–|(?<=[\dz])/(?=\d{4}-)")
_TIGHT_RANGE = re.compile(r"(\d\d?:\d\d)-(\d\d?:\d\d)")
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_RESPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), usual)
    for pattern, usual in (
        (
            r"(?:[a-z]{3},? )?([a-z]{3}) +(\d\d?) (\d\d?:\S+(?: [a-z]\S*)?) (\d{4})",
            r"\2 \1 \4 \3",
        ),  # Java
        (r"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (\d+[-/. ]\w+[-/. ]\d+)", r"\2 \1"),  # time first
        (r"(\d\d?[-/]?[a-z]{3}[-/]?\d{2,4}):(\d\d:.*)", r"\1 \2"),  # SAS
        (r"(\d{4}-\d\d-\d\d)-(\d\d)[-.:](\d\d)[-.:](\d\d.*)", r"\1 \2:\3:\4"),  # Db2
        (r"(.*\d\d:\d\d:\d\d):(\d{3}.*)", r"\1.\2"),  # SQL Server
    )
]


class Stamp(NamedTuple):
    date: str
    """As written: whether the day or the month comes first is settled for the whole file."""
    seconds: int
    """Since midnight."""
    offset_s: int | None


def parse_interval(text: str) -> tuple[Stamp, Stamp | None] | None:
    """A moment, or a start and an end."""
    text = " ".join(text.lower().split()) if len(text) < 120 else ""
    if start := _stamp(text):
        return start, None
    parts = _RANGE.split(text)
    if len(parts) != 2 or not (start := _stamp(parts[0])):
        return None
    end = _stamp(parts[1]) or _stamp(f"{start.date} {parts[1]}")
    return (start, end) if end else None


def respelt(text: str, time_format: str | None) -> str:
    """A time in the user's `strptime` format or in an unusual order, as `parse_interval` reads it.
    Any other text comes back as it is."""
    if time_format:
        try:
            return datetime.strptime(text, time_format).isoformat()
        except ValueError:
            return text
    for pattern, usual in _RESPELLINGS if len(text) < 60 else ():
        if found := pattern.fullmatch(text):
            return found.expand(usual)
    return text


def join_date_and_time(day: str, clock: str) -> str:
    """From two columns. In the second, `00:00-01:00` is an interval and not an offset."""
    tight = _TIGHT_RANGE.fullmatch(clock)
    return f"{day.removesuffix('T00:00:00')} {f'{tight[1]} - {tight[2]}' if tight else clock}"


def leading_numbers(text: str) -> tuple[int, int] | None:
    """The first two numbers of a date in which either might be the day."""
    found = re.fullmatch(r"(\d\d?)\W+(\d\d?)\W+\d+", text)
    return (int(found[1]), int(found[2])) if found else None


@lru_cache(maxsize=4096)
def day_number(text: str, order: str) -> int | None:
    """Days since 1970-01-01; None if there is no such date."""
    if text.isdigit():
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(rf"\d+|{_WORD}", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", text))
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif not parts[0].isdigit() or (order == "mdy" and parts[1].isdigit()):
        month, day, year = parts
    else:
        day, month, year = parts
    full_year = int(year) + (2000 if len(year) == 2 else 0)
    try:
        number = date(full_year, _month(month), int(day)).toordinal() - _EPOCH_DAY
    except ValueError:
        return None
    return number if 1970 <= full_year < 2200 else None


def order_in_header(header: str) -> str | None:
    if re.search(r"\b(dd|tt|jj|gg)\Wmm\b", header, re.IGNORECASE):
        return "dmy"
    return "mdy" if re.search(r"(?<!yy\W)\bmm\Wdd\b", header, re.IGNORECASE) else None


def zone_in_header(header: str) -> tzinfo | None:
    words = header.upper().replace("_", " ")
    for pattern, name in _HEADER_ZONES.items():
        if re.search(rf"\b({pattern})\b", words):
            return ZoneInfo(name)
    if found := re.search(r"\b(?:UTC|GMT) ?([+-])([01]?\d)(?::?([0-5]\d))?\b", words):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(offset if found[1] == "+" else -offset)
    return UTC if re.search(r"\b(UTC|GMT)\b", words) else None


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    word = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    found = [n for n, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 else 0


def _stamp(text: str) -> Stamp | None:
    found = _STAMP.fullmatch(text)
    clock = _clock(found["clock"] or "00:00") if found else None
    return Stamp(found["date"], *clock) if found and clock else None


@lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[int, int | None] | None:
    found = _CLOCK.fullmatch(text)
    if not found or (found["name"] and found["name"] not in _OFFSETS_H):
        return None
    hour = int(found["h"])
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    seconds = hour * 3600 + int(found["m"] or 0) * 60 + int(found["s"] or 0)
    seconds += round(float((found["fraction"] or "0").replace(",", ".")))
    offset_s = _OFFSETS_H[found["name"]] * 3600 if found["name"] else None
    if found["sign"]:
        offset_s = int(f"{found['sign']}1") * (int(found["oh"]) * 3600 + int(found["om"] or 0) * 60)
    return (seconds, offset_s) if seconds <= 86400 else None
