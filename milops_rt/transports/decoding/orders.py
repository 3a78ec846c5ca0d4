"""From an operator's message to an override."""

from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from typing import Any

from milops_rt.errors import suggest
from milops_rt.telemetry.orders import Action, Override
from milops_rt.transports.channels import Channel, Kind
from milops_rt.transports.decoding.payloads import Rejected, at_field, moment, number, shown

LONGEST = timedelta(days=366)
_ACTIONS: dict[Kind, tuple[Action, ...]] = {
    "override": ("on", "off", "unavailable", "auto"),
    "tank_override": ("unavailable", "auto"),
    "link_override": ("open", "closed", "auto"),
    "group_override": ("cap", "auto"),
    "pause": ("pause", "resume"),
}
_KEYS = ("action", "from", "until", "minutes", "note", "ts")


def parse_order(channel: Channel, document: Any, now: datetime, zone: tzinfo) -> Override:
    """Raises Rejected. An unknown key is refused: a mistyped `from` must not mean "now"."""
    order = at_field(document, channel.config.field)
    if isinstance(order, str):
        order = {"action": order}
    if not isinstance(order, dict):
        raise _bad('send an object, such as {"action": "off", "minutes": 90}')
    order = {key.lower(): value for key, value in order.items() if value is not None}
    keys = (*_KEYS, "max_power_kw") if channel.kind == "group_override" else _KEYS
    for key in order:
        if key not in keys:
            raise _bad(f"unknown key {shown(key)}. {suggest(key[:40], keys)}")

    kind = channel.kind
    action = _action(order.get("action", "pause" if kind == "pause" else None), _ACTIONS[kind])
    pump, tank, link, group = (
        channel.subject if kind == own else None
        for own in ("override", "tank_override", "link_override", "group_override")
    )
    if action in ("auto", "resume"):
        if order.keys() & {"from", "until", "minutes"}:
            raise _bad(f'"{action}" acts at once and takes no times')
        return Override(action, pump, now, now, tank, link, group)
    start = moment(order["from"], zone, now) if "from" in order else now
    if abs(start - now) > LONGEST:
        raise _bad('"from" must be within a year')
    until = _expiry(order, start, now, zone)
    override = Override(action, pump, max(start, now), until, tank, link, group)
    override = replace(override, is_timed=not order.keys() & {"from", "until"})
    return replace(override, max_power_kw=_cap_kw(order)) if action == "cap" else override


def _cap_kw(order: dict[str, Any]) -> float:
    if "max_power_kw" not in order or (cap_kw := number(order["max_power_kw"])) < 0:
        raise _bad('a cap needs "max_power_kw", of 0 or more')
    return cap_kw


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
