"""Breaches and findings as users see them."""

from datetime import datetime
from typing import Any

from milops_rt.limits.breaches import Area, Breach, BreachKind
from milops_rt.limits.rules.catalogue import KINDS
from milops_rt.network.model import DAY_S
from milops_rt.site.model import Site
from milops_rt.wording import counted

_WORDING = {
    "hydraulics": "EPANET cannot solve the network",
    "supply": "node {subject} has no supply",
    "pressure": "node {subject} falls to {value}, below its floor of {limit}",
    "empty": "tank {subject} runs empty",
    "pump_flow": "pump {subject} delivers {value}, {side} flow of {limit}, at nominal speed",
    "starts": "pump {subject} starts {value} times in 24 hours; its limit is {limit}",
    "run": "pump {subject} runs for {value}; its least is {limit}",
    "rest": "pump {subject} rests for {value}; its least is {limit}",
    "low": "tank {subject} falls to {value}, below its band's {limit}",
    "high": "tank {subject} rises to {value}, above its band's {limit}",
    "full": "tank {subject} fills to the top",
    "final": "tank {subject} ends at {value}, below its final level of {limit}",
}
_OVERRIDDEN = "EPANET does not keep link {subject} as commanded, so the plan cannot be checked"


def breach_json(site: Site, breach: Breach) -> dict[str, Any]:
    if breach.kind in WORDINGS:
        return rule_breach_json(site, breach)
    units = site.network.units
    unit, size = {
        "supply": (units.pressure, units.pressure_m),
        "pressure": (units.pressure, units.pressure_m),
        "pump_flow": (units.flow, units.flow_m3s),
        "starts": ("", 1.0),
        "run": ("min", 60.0),
        "rest": ("min", 60.0),
    }.get(breach.kind, (units.length, units.length_m))
    value, limit = round(breach.value / size, 3), round(breach.limit / size, 3)
    wording = _OVERRIDDEN if breach.kind == "hydraulics" and breach.subject else None
    message = (wording or _WORDING[breach.kind]).format(
        subject=breach.subject,
        value=f"{value:g} {unit}".strip(),
        limit=f"{limit:g} {unit}".strip(),
        side="below its least" if breach.value < breach.limit else "above its greatest",
    )
    found: dict[str, Any] = {
        "kind": breach.kind,
        "id": breach.subject,
        "time": local_time(site, breach.time),
        "value": None if breach.kind == "supply" else value,
        "limit": None if breach.kind == "supply" else limit,
        "message": message,
    }
    if area := breach.area:
        found["message"] = _area_message(
            site, breach, area, f"{value:g} {unit}", f"{limit:g} {unit}"
        )
        found |= {"nodes": list(area.nodes), "until": local_time(site, area.until)}
    return found


def _area_message(site: Site, breach: Breach, area: Area, value: str, limit: str) -> str:
    first, last = (time.astimezone(site.clock.zone) for time in (breach.time, area.until))
    span_s = (area.until - breach.time).total_seconds()
    start, end = (f"{time:{'%d %b ' * (span_s >= DAY_S)}%H:%M}" for time in (first, last))
    when = (
        f"from {start} to {end}"
        if area.broken_s >= span_s
        else f"at times between {start} and {end}"
    )
    when += f", when {area.cause}" * bool(area.cause)
    if len(area.nodes) == 1:
        fault = f"falls to {value}, below its floor of {limit},"
        fault = "has no supply" if breach.kind == "supply" else fault
        return f"node {breach.subject}, {area.place}, {fault} {when}"
    nodes = f"{counted(len(area.nodes), 'node')} {area.place}"
    if breach.kind == "supply":
        return f"{nodes} have no supply {when}"
    return (
        f"{nodes} lack pressure {when}; node {breach.subject} falls to {value}, "
        f"below its floor of {limit}"
    )


def local_time(site: Site, moment: datetime) -> str:
    return moment.astimezone(site.clock.zone).isoformat(timespec="seconds")


WORDINGS = {kind: wording for rule in KINDS for kind, wording in rule.wordings.items()}


def unit_of(site: Site, kind: BreachKind) -> tuple[str, float]:
    """The unit in which users see a rule's values, and its size in SI."""
    units = site.network.units
    return {
        "flow": (units.flow, units.flow_m3s),
        "volume": ("m³", 1.0),
        "power": ("kW", 1.0),
        "count": ("", 1.0),
        "age": ("h", 3600.0),
        "level": (units.length, units.length_m),
        "pressure": (units.pressure, units.pressure_m),
    }[WORDINGS[kind].quantity]


def amount(site: Site, kind: BreachKind, value: float) -> str:
    unit, size = unit_of(site, kind)
    shown = round(value / size, 1 if unit == "h" else 3) + 0.0
    return (f"{shown:,.0f} {unit}" if abs(shown) >= 1e4 else f"{shown:.5g} {unit}").strip()


def rule_breach_json(site: Site, breach: Breach) -> dict[str, Any]:
    kind, size = breach.kind, unit_of(site, breach.kind)[1]
    return {
        "kind": kind,
        "id": breach.subject,
        "time": breach.time.astimezone(site.clock.zone).isoformat(timespec="seconds"),
        "value": round(breach.value / size, 3),
        "limit": round(breach.limit / size, 3),
        "message": WORDINGS[kind].breach.format(
            subject=breach.subject,
            value=amount(site, kind, breach.value),
            limit=amount(site, kind, breach.limit),
            detail=breach.detail,
        ),
    }
