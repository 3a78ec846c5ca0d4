"""The calendar of operators' orders: those in force, and those still to come."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Literal

from milops_rt.errors import InputError, suggest
from milops_rt.network.model import Network, Pipe
from milops_rt.site.model import Site
from milops_rt.site.problem import Draw, LevelFloor, PowerCap

Action = Literal[
    "on", "off", "unavailable", "open", "closed", "cap", "level", "draw", "auto", "pause", "resume"
]
ENDINGS = ("auto", "resume")
MOST_ORDERS = 500
_WORDS = {
    "on": "forced on",
    "off": "forced off",
    "unavailable": "out of service",
    "open": "held open",
    "closed": "held shut",
    "auto": "back to automatic",
    "pause": "paused",
    "resume": "resumed",
}


@dataclass(frozen=True)
class Override:
    """An operator's order."""

    action: Action
    pump: str | None
    start: datetime
    until: datetime
    tank: str | None = None
    link: str | None = None
    group: str | None = None
    max_power_kw: float | None = None
    is_timed: bool = field(default=False, compare=False)
    """It was given as so many minutes from now, and names no time on the clock."""
    node: str | None = None
    min_level_m: float | None = None
    flow_m3s: float | None = None
    id: str | None = None
    """Tells it from the other orders for its target."""
    user: str | None = field(default=None, compare=False)
    note: str | None = field(default=None, compare=False)

    @property
    def target(self) -> tuple[str, str] | None:
        """Its kind and ID; None for `pause` and `resume`."""
        kinds = ("pump", "tank", "link", "group", "node")
        return next(((k, name) for k in kinds if (name := getattr(self, k)) is not None), None)

    @property
    def tank_out(self) -> str | None:
        return self.tank if self.action == "unavailable" else None

    def overlaps(self, other: "Override") -> bool:
        return self.start < other.until and other.start < self.until


def links_to_hold(network: Network) -> list[str]:
    """Every valve and pipe but check valves, which nobody can hold open."""
    links = (*network.pipes, *network.valves)
    return [link.id for link in links if not (isinstance(link, Pipe) and link.check_valve)]


def replaces(new: Override, old: Override) -> bool:
    """Without IDs, an amount replaces only the amounts that it overlaps."""
    if (new.target, new.id) != (old.target, old.id):
        return False
    if new.id is not None or new.action in ENDINGS:
        return True
    if {new.action, old.action} & {"cap", "level", "draw"}:
        return new.action == old.action and new.overlaps(old)
    return True


def dated(site: Site, moment: datetime) -> str:
    local = moment.astimezone(site.clock.zone)
    return f"{local:%a} {local.day} {local:%b %H:%M}"


def in_words(site: Site, order: Override) -> str:
    """As in "pump P1 forced off from Tue 5 Jan 08:00 until Tue 5 Jan 16:00 (seal)"."""
    units, what = site.network.units, _WORDS.get(order.action)
    when = f" from {dated(site, order.start)} until {dated(site, order.until)}"
    if order.max_power_kw is not None:
        what = f"capped at {order.max_power_kw:g} kW"
    elif order.flow_m3s is not None:
        what = f"draws an extra {order.flow_m3s / units.flow_m3s:g} {units.flow}"
    elif order.min_level_m is not None:
        what = f"at {order.min_level_m / units.length_m:g} {units.length} or more"
        if order.until - order.start <= LevelFloor.MOMENT:
            when = f" by {dated(site, order.start)}"
    subject = " ".join(order.target or ("controller",))
    return f"{subject} {what}{when * (order.action not in ENDINGS)}" + (
        f" ({order.id})" if order.id else ""
    )


class Overrides:
    """Orders with different IDs stand side by side. Where they disagree, off and shut win."""

    def __init__(self, site: Site, orders: list[Override]) -> None:
        self._site, self._network = site, site.network
        self._longest_h = site.config.control.max_override_hours
        self._known = {
            "pump": [pump.id for pump in site.pumps],
            "tank": [tank.id for tank in site.tanks],
            "link": links_to_hold(site.network),
            "group": [group.name for group in site.groups if group.pumps],
            "node": [junction.id for junction in site.network.junctions],
        }
        self._orders = orders
        orders[:] = [o for o in orders if not o.target or o.target[1] in self._known[o.target[0]]]

    def take(self, order: Override, now: datetime) -> list[Override]:
        """Returns the orders that it has replaced."""
        if order.action in ("pause", "resume"):
            order = replace(order, pump=None)
        else:
            kind, name = order.target or ("pump", "")
            if name not in self._known[kind]:
                what = "scheduled pump" if kind == "pump" else kind
                raise InputError(f"There is no {what} {name!r}. {suggest(name, self._known[kind])}")
        standing = self.standing(now)
        replaced = [old for old in standing if replaces(order, old)]
        kept = [old for old in standing if not replaces(order, old)]
        if order.action not in ENDINGS:
            self._check_window(order, now)
            self._check_level(order)
            if len(kept) >= MOST_ORDERS:
                raise InputError(f"{MOST_ORDERS} orders stand already. Cancel some first.")
            start = order.start.astimezone(UTC).replace(microsecond=0)  # as decisions are timed
            kept.append(replace(order, start=start, until=order.until.astimezone(UTC)))
        elif order.id is not None and not replaced:
            ids = [old.id for old in standing if old.target == order.target and old.id]
            hint = suggest(order.id, ids) if ids else "None there has an id."
            raise InputError(f"There is no order {order.id!r} to cancel. {hint}")
        self._orders[:] = kept
        return replaced

    def power_caps(self, moment: datetime) -> tuple[PowerCap, ...]:
        return tuple(
            PowerCap(order.group, order.max_power_kw, order.start, order.until)
            for order in self.standing(moment)
            if order.group is not None and order.max_power_kw is not None
        )

    def level_floors(self, moment: datetime) -> tuple[LevelFloor, ...]:
        return tuple(
            LevelFloor(order.tank, order.min_level_m, order.start, order.until)
            for order in self.standing(moment)
            if order.tank is not None and order.min_level_m is not None
        )

    def draws(self, moment: datetime) -> tuple[Draw, ...]:
        return tuple(
            Draw(order.node, order.flow_m3s, order.start, order.until)
            for order in self.standing(moment)
            if order.node is not None and order.flow_m3s is not None
        )

    def drawn_m3s(self, zone: str, moment: datetime) -> float:
        """The part of a demand meter's reading that orders account for already."""
        nodes = next((z.junctions for z in self._site.zones if z.name == zone), None)
        draws = (draw for draw in self.draws(moment) if draw.start <= moment)
        return sum(draw.flow_m3s for draw in draws if nodes is None or draw.node in nodes)

    def tanks_out(self, moment: datetime) -> set[str]:
        return {o.tank_out for o in self.standing(moment) if o.tank_out and o.start <= moment}

    def held(self, start: datetime, end: datetime) -> dict[str, float]:
        """Links that are open (1) or shut (0) by an order that touches this time.

        A tank that is out of service has all its links shut.
        """
        orders = [o for o in self.standing(start) if o.start <= start or o.start < end]
        held = {o.link: 1.0 for o in orders if o.link}
        held |= {o.link: 0.0 for o in orders if o.link and o.action != "open"}
        if tanks := {order.tank_out for order in orders if order.tank_out}:
            links = self._network.links.values()
            held |= {link.id: 0.0 for link in links if tanks & {link.start, link.end}}
        return held

    def changes(self) -> set[datetime]:
        """When a tank or link is taken over or given back, and when a draw begins or ends."""
        orders = (o for o in self._orders if o.tank_out or o.link or o.node)
        return {time for order in orders for time in (order.start, order.until)}

    def standing(self, moment: datetime) -> tuple[Override, ...]:
        """In force, or still to come."""
        return tuple(order for order in self._orders if order.until > moment)

    def pause(self, moment: datetime) -> Override | None:
        orders = self.standing(moment)
        return next((o for o in orders if o.action == "pause" and o.start <= moment), None)

    def ordered(self, pump: str, start: datetime, end: datetime) -> bool | None:
        """On or off for a step. An order to be off takes every step that it touches."""
        orders = [order for order in self.standing(start) if order.pump == pump]
        if any(o.action != "on" and (o.start <= start or o.start < end) for o in orders):
            return False
        return any(o.action == "on" and o.start <= start for o in orders) or None

    def _check_level(self, order: Override) -> None:
        units = self._network.units
        for tank in self._site.tanks:
            if tank.id == order.tank and (order.min_level_m or 0) > tank.max_level_m:
                raise InputError(
                    f"The band of tank {tank.id} ends at {tank.max_level_m / units.length_m:g} "
                    f"{units.length}. Give a lower level."
                )

    def _check_window(self, order: Override, now: datetime) -> None:
        if order.until <= max(now, order.start.astimezone(UTC)):
            raise InputError(
                f"The order ends at {order.until.isoformat()}, which is past or before its start. "
                "Give a later end."
            )
        if order.until - max(now, order.start).astimezone(UTC) > timedelta(hours=self._longest_h):
            raise InputError(
                f"The order would last over {self._longest_h} hours. Shorten it, or raise "
                "control.max_override_hours."
            )
