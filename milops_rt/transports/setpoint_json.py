"""A setpoint as every transport sends it."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from milops_rt.control.timetable import RELEASE, Timetable
from milops_rt.guard.setpoints import Setpoint
from milops_rt.limits.wording import local_time
from milops_rt.site.model import Site
from milops_rt.transports.channels import Channel, tag_name
from milops_rt.transports.decoding.payloads import at_field, moment, number

_SOME_TIME = datetime(2030, 1, 1, tzinfo=UTC)


def setpoint_json(site: Site, setpoint: Setpoint) -> dict[str, Any]:
    state: dict[str, Any] = {"open": setpoint.on}
    if setpoint.kind == "pump":
        state = {"on": setpoint.on, "speed": float(setpoint.speed) if setpoint.on else 0}
    elif setpoint.subject in site.valve_settings:
        state["setting"] = float(setpoint.speed) if setpoint.on else 0
    return state | {
        "valid_from": local_time(site, setpoint.valid_from),
        "valid_until": local_time(site, setpoint.valid_until),
        "plan_id": setpoint.plan_id,
        "source": setpoint.source,
    }


def switching_rank(setpoint: Setpoint) -> int:
    """Pumps stop, links close, links open, pumps start. A PLC that acts between two setpoints then
    never runs both of two pumps that are swapped, nor a pump against a valve's last state."""
    return 3 * setpoint.on if setpoint.kind == "pump" else 1 + setpoint.on


def example_setpoints(site: Site) -> dict[str, tuple[dict[str, Any], ...]]:
    """Payloads for each setpoint's topic, with every field and over the whole of its range. They
    tell OPC UA and Sparkplug what can be mapped, and which data types will do."""
    examples: dict[str, list[dict[str, Any]]] = {}
    for setpoint in _examples(site):
        name = tag_name(setpoint.kind, setpoint.subject)
        examples.setdefault(name, []).append(setpoint_json(site, setpoint))
    return {name: tuple(payloads) for name, payloads in examples.items()}


def _examples(site: Site) -> Iterator[Setpoint]:
    rest: Any = (_SOME_TIME, _SOME_TIME, "plan", "optimised")
    for pump in site.pumps:
        for speed in (pump.min_speed, (pump.min_speed + pump.max_speed) / 2, pump.max_speed):
            yield Setpoint("pump", pump.id, True, float(speed), *rest)
    for link in site.links:
        least, most = site.valve_settings.get(link, (1.0, 1.0))
        for setting in dict.fromkeys((least, (least + most) / 2, most)):
            yield Setpoint("link", link, True, setting, *rest)


def read_setpoint(site: Site, channel: Channel, body: dict[str, Any], now: datetime) -> Setpoint:
    """As a simulated PLC takes it, from whichever fields it has. Raises Rejected."""
    zone, subject = site.clock.zone, channel.subject
    start = moment(body["valid_from"], zone, now) if "valid_from" in body else now
    until = Timetable(site).next_boundary(now + RELEASE)
    if "valid_until" in body:
        until = moment(body["valid_until"], zone, now)
    rest: Any = (start, until, "", "optimised")
    if channel.kind == "link" and subject in site.valve_settings:
        setting = number(at_field(body, "setting"))
        is_open = bool(body.get("open", setting > 0))
        return Setpoint("link", subject, is_open, setting * is_open, *rest)
    if channel.kind == "link":
        is_open = bool(at_field(body, "open"))
        return Setpoint("link", subject, is_open, float(is_open), *rest)
    on = bool(body["on"] if "on" in body else number(at_field(body, "speed")) > 0)
    pump = next(pump for pump in site.pumps if pump.id == subject)
    speed = min(max(number(body.get("speed", 1)), pump.min_speed), pump.max_speed)
    return Setpoint("pump", subject, on, speed if on else 0.0, *rest)
