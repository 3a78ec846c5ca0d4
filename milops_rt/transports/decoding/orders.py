"""From an operator's message to an override."""

from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from typing import Any

from milops_rt.errors import suggest
from milops_rt.network.units import Units
from milops_rt.site.problem import LevelFloor
from milops_rt.telemetry.orders import ENDINGS, Action, Override
from milops_rt.transports.channels import Channel, Kind
from milops_rt.transports.decoding.payloads import Rejected, at_field, moment, number, shown
from milops_rt.wording import plain

LONGEST = timedelta(days=366)
ACTIONS: dict[Kind, tuple[Action, ...]] = {
    "override": ("on", "off", "unavailable", "auto"),
    "tank_override": ("level", "unavailable", "auto"),
    "link_override": ("open", "closed", "auto"),
    "group_override": ("cap", "auto"),
    "node_override": ("draw", "auto"),
    "pause": ("pause", "resume"),
}
AMOUNTS: dict[Action, str] = {"cap": "max_power_kw", "level": "min_level", "draw": "flow"}
LONGEST_NAME, LONGEST_NOTE = 100, 500
_KEYS = ("action", "from", "until", "minutes", "id", "user", "note", "ts")
_MOMENT_MINUTES, _MOST_AMOUNT = LevelFloor.MOMENT / timedelta(minutes=1), 1e9


def parse_order(
    channel: Channel, document: Any, now: datetime, zone: tzinfo, units: Units | None = None
) -> Override:
    """Raises Rejected. An unknown key is refused: a mistyped `from` must not mean "now".

    A level or a flow is in `units`, or else in SI.
    """
    order = at_field(document, channel.config.field)
    if isinstance(order, str):
        order = {"action": order}
    if not isinstance(order, dict):
        raise _bad('send an object, such as {"action": "off", "minutes": 90}')
    order = {key.lower(): value for key, value in order.items() if value is not None}
    kind, actions = channel.kind, ACTIONS[channel.kind]
    keys = [*_KEYS, *(AMOUNTS[a] for a in actions if a in AMOUNTS), *["by"] * ("level" in actions)]
    for key in order:
        if key not in keys:
            raise _bad(f"unknown key {shown(key)}. {suggest(key[:40], keys)}")

    action = _action(order.get("action", "pause" if kind == "pause" else None), actions)
    pump, tank, link, group, node = (
        channel.subject if kind == own else None for own in list(ACTIONS)[:5]
    )
    user, note = words_at(order, "user", LONGEST_NAME), words_at(order, "note", LONGEST_NOTE)
    override = Override(
        action, pump, now, now, tank, link, group, node=node, id=_id(order), user=user, note=note
    )
    if action in ENDINGS:
        if order.keys() & {"from", "until", "minutes", "by"}:
            raise _bad(f'"{action}" acts at once and takes no times')
        return override
    if "by" in order:
        if action != "level" or "from" in order:
            raise _bad('"by" is for a level, in place of "from"')
        lasts = {} if order.keys() & {"until", "minutes"} else {"minutes": _MOMENT_MINUTES}
        order |= {"from": order["by"], **lasts}
    start, until = parse_window(order, now, zone)
    override = replace(
        override, start=start, until=until, is_timed=not order.keys() & {"from", "until"}
    )
    if action == "level":
        return replace(
            override, min_level_m=_amount(order, action, units.length_m if units else 1.0)
        )
    if action == "draw":
        return replace(override, flow_m3s=_amount(order, action, units.flow_m3s if units else 1.0))
    if "min_level" in order:
        raise _bad('"min_level" goes with the action "level"')
    return replace(override, max_power_kw=_amount(order, action)) if action == "cap" else override


def parse_window(order: dict[str, Any], now: datetime, zone: tzinfo) -> tuple[datetime, datetime]:
    start = moment(order["from"], zone, now) if "from" in order else now
    if abs(start - now) > LONGEST:
        raise _bad('"from" must be within a year')
    return max(start, now), _expiry(order, start, now, zone)


def words_at(document: dict[str, Any], key: str, most: int) -> str | None:
    return (plain(document[key], most) or None) if document.get(key) is not None else None


def _id(order: dict[str, Any]) -> str | None:
    """Never cut short, or two could become one."""
    given = order.get("id", "")
    if isinstance(given, bool | dict | list) or len(str(given)) > LONGEST_NAME:
        raise _bad(f'"id" must be a name or a number, of up to {LONGEST_NAME} characters')
    return words_at(order, "id", LONGEST_NAME)


def _amount(order: dict[str, Any], action: Action, unit_si: float = 1.0) -> float:
    key = AMOUNTS[action]
    if key not in order or not 0 <= (amount := number(order[key])) <= _MOST_AMOUNT:
        raise _bad(f'a {action} needs "{key}", of 0 or more, and up to {_MOST_AMOUNT:,.0f}')
    return amount * unit_si


def _action(word: Any, actions: tuple[Action, ...]) -> Action:
    for action in actions:
        if isinstance(word, str) and word.strip().lower() == action:
            return action
    raise _bad(f'"action" is {shown(word)}; give one of {", ".join(actions)}')


def _expiry(order: dict[str, Any], start: datetime, now: datetime, zone: tzinfo) -> datetime:
    if ("until" in order) == ("minutes" in order):
        raise _bad('an order must expire: give either "until" or "minutes"')
    if "until" in order:
        lasts_s = (moment(order["until"], zone, start) - start).total_seconds()
    else:
        lasts_s = number(order["minutes"]) * 60
    if not 0 < lasts_s <= LONGEST.total_seconds():
        raise _bad("an order must end after it starts, and within a year")
    if (until := start + timedelta(seconds=lasts_s)) <= now:
        raise _bad("the order has already expired")
    return until


def _bad(detail: str) -> Rejected:
    return Rejected("bad_order", detail)
