"""Prices as they are sent over MQTT."""

import json
import math
from datetime import UTC, datetime
from typing import Any

import numpy as np

from milops_rt.errors import InputError
from milops_rt.files.numbers import parse_number
from milops_rt.files.units import price_scale
from milops_rt.site.timeline import DAY_S, HOUR_S, Series
from milops_rt.tariffs.price_table import PublishedPrices

LIMIT_BYTES = 1_000_000
REACH_DAYS = 35
_MOST_PER_KWH = 1e6
_FORM = 'Send JSON such as [{"start": "2024-05-09T13:00+02:00", "price": 0.12}, ...].'


def parse_prices(payload: bytes | str, now: datetime, unit: str | None) -> PublishedPrices:
    """`unit` is that of a message that names none."""
    message = _decode(payload)
    scale = price_scale(str(message.get("unit") or unit or "kWh"))
    if scale is None:
        raise _refuse(f"{str(message['unit'])[:30]!r} is not a price per kWh or per MWh.")
    step = message.get("step_minutes")
    if step not in (None, 15, 30, 60):
        raise _refuse("`step_minutes` must be 15, 30 or 60.")
    entries = message["prices"]
    if not all(isinstance(entry, dict) for entry in entries):
        if step is None:
            raise _refuse("a list of bare prices needs `start` and `step_minutes`.")
        first_s = _time_s(message.get("start"))
        entries = [{"start": first_s + n * step * 60, "price": p} for n, p in enumerate(entries)]
    series = series_of(entries, step)
    if np.abs(series.starts_s - now.timestamp()).max(initial=0) > REACH_DAYS * DAY_S:
        raise _refuse(f"a time is over {REACH_DAYS} days from now. Check the sender's clock.")
    series = Series.without_gaps(series.starts_s, series.ends_s, series.values * scale)
    return PublishedPrices(series, bool(message.get("unit") or unit))


def _refuse(problem: str) -> InputError:
    return InputError(f"Prices were refused: {problem}")


def _decode(payload: bytes | str) -> dict[str, Any]:
    if len(payload) > LIMIT_BYTES:
        raise _refuse(f"the message is larger than the limit of {LIMIT_BYTES:,} bytes.")
    try:
        message = json.loads(payload)
    except (ValueError, RecursionError):
        raise _refuse(f"the message is not JSON. {_FORM}") from None
    if not isinstance(message, dict):
        message = {"prices": message}
    if not isinstance(message.get("prices"), list) or not message["prices"]:
        raise _refuse(f"the message has no list of prices. {_FORM}")
    return dict(message)


def series_of(entries: list[dict[str, Any]], step_minutes: int | None = None) -> Series:
    by_start = {_time_s(entry.get("start")): entry for entry in entries}
    if len(by_start) < len(entries):
        raise _refuse("two prices have the same `start`.")
    if any("price" not in entry or "unit" in entry for entry in entries):
        raise _refuse(f"each entry needs a `price`, and a `unit` goes beside the list. {_FORM}")
    starts_s = np.array(sorted(by_start), dtype=np.int64)
    entries = [by_start[start_s] for start_s in starts_s.tolist()]
    steps_s = np.diff(starts_s, prepend=starts_s[0] - DAY_S, append=starts_s[-1] + DAY_S)
    usual_s = np.where(steps_s[1:] <= HOUR_S, steps_s[1:], np.minimum(steps_s[:-1], HOUR_S))
    ends_s = starts_s + (int(step_minutes) * 60 if step_minutes else usual_s)
    for n, entry in enumerate(entries):
        if entry.get("end") is not None:
            ends_s[n] = _time_s(entry["end"])
    if (ends_s <= starts_s).any():
        raise _refuse("an `end` is not after its `start`.")
    ends_s[:-1] = np.minimum(ends_s[:-1], starts_s[1:])
    return Series(starts_s, ends_s, np.array([_price(entry["price"]) for entry in entries]))


def _time_s(value: Any) -> int:
    try:
        if isinstance(value, str):
            moment = datetime.fromisoformat(value)
        else:
            moment = datetime.fromtimestamp(value / 1000 if value > 1e11 else value, UTC)
        if moment.tzinfo is not None:
            return round(moment.timestamp())
    except (TypeError, ValueError, OverflowError, OSError):
        pass
    raise _refuse(f"{str(value)[:40]!r} is not a time with an offset. {_FORM}")


def _price(value: Any) -> float:
    """NaN for a price that is not out yet."""
    text = str(value)[:40]
    price = parse_number(text, "." if "." in text else ",")
    if price is None or (math.isfinite(price) and abs(price) > _MOST_PER_KWH):
        raise _refuse(f"{text!r} is not a price.")
    return price
