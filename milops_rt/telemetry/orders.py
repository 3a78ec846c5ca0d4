"""The orders in force, and those still to come."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Literal

from milops_rt.errors import InputError, suggest
from milops_rt.network.model import Network, Pipe
from milops_rt.site.model import Site
from milops_rt.site.problem import PowerCap

Action = Literal["on", "off", "unavailable", "open", "closed", "cap", "auto", "pause", "resume"]


@dataclass(frozen=True)
class Override:
    """An operator's order. It replaces the last one for the same pump, tank or link.

    A group's power cap replaces only those that it overlaps.
    """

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

    @property
    def target(self) -> tuple[str, str] | None:
        """Its kind and ID; None for `pause` and `resume`."""
        named = {"pump": self.pump, "tank": self.tank, "link": self.link, "group": self.group}
        return next(((kind, name) for kind, name in named.items() if name is not None), None)


def links_to_hold(network: Network) -> list[str]:
    """Every valve and pipe but check valves, which nobody can hold open."""
    links = (*network.pipes, *network.valves)
    return [link.id for link in links if not (isinstance(link, Pipe) and link.check_valve)]


def replaces(new: Override, old: Override) -> bool:
    apart = new.action == "cap" and (new.until <= old.start or old.until <= new.start)
    return new.target == old.target and not apart


class Overrides:
    """At most one order for each pump, tank and link, and one pause."""

    def __init__(self, site: Site, orders: list[Override]) -> None:
        self._network, self._longest_h = site.network, site.config.control.max_override_hours
        self._known = {
            "pump": [pump.id for pump in site.pumps],
            "tank": [tank.id for tank in site.tanks],
            "link": links_to_hold(site.network),
            "group": [group.name for group in site.groups if group.pumps],
        }
        self._orders = orders
        orders[:] = [o for o in orders if not o.target or o.target[1] in self._known[o.target[0]]]

    def take(self, order: Override, now: datetime) -> None:
        if order.action in ("pause", "resume"):
            order = replace(order, pump=None)
        else:
            kind, name = order.target or ("pump", "")
            if name not in self._known[kind]:
                what = "scheduled pump" if kind == "pump" else kind
                raise InputError(f"There is no {what} {name!r}. {suggest(name, self._known[kind])}")
        kept = [old for old in self.standing(now) if not replaces(order, old)]
        if order.action not in ("auto", "resume"):
            self._check_window(order, now)
            start = order.start.astimezone(UTC).replace(microsecond=0)  # as decisions are timed
            kept.append(replace(order, start=start, until=order.until.astimezone(UTC)))
        self._orders[:] = kept

    def power_caps(self, moment: datetime) -> tuple[PowerCap, ...]:
        return tuple(
            PowerCap(order.group, order.max_power_kw, order.start, order.until)
            for order in self.standing(moment)
            if order.group is not None and order.max_power_kw is not None
        )

    def tanks_out(self, moment: datetime) -> set[str]:
        return {o.tank for o in self.standing(moment) if o.tank and o.start <= moment}

    def held(self, start: datetime, end: datetime) -> dict[str, float]:
        """Links that are open (1) or shut (0) by an order that touches this time.

        A tank that is out of service has all its links shut.
        """
        orders = [o for o in self.standing(start) if o.start <= start or o.start < end]
        held = {o.link: float(o.action == "open") for o in orders if o.link}
        if tanks := {order.tank for order in orders if order.tank}:
            links = self._network.links.values()
            held |= {link.id: 0.0 for link in links if tanks & {link.start, link.end}}
        return held

    def changes(self) -> set[datetime]:
        """When a tank or link is taken over, or given back."""
        return {time for o in self._orders if o.tank or o.link for time in (o.start, o.until)}

    def standing(self, moment: datetime) -> tuple[Override, ...]:
        """In force, or still to come."""
        return tuple(order for order in self._orders if order.until > moment)

    def pause(self, moment: datetime) -> Override | None:
        orders = self.standing(moment)
        return next((o for o in orders if o.action == "pause" and o.start <= moment), None)

    def ordered(self, pump: str, start: datetime, end: datetime) -> bool | None:
        """On or off for a step. An order to be off takes every step that it touches."""
        for order in self.standing(start):
            if order.pump == pump and order.action == "on" and order.start <= start:
                return True
            if order.pump == pump and order.action != "on" and order.start < end:
                return False
        return None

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
