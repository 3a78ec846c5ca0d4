"""What `init` proposes to schedule, and how finely, each with its reason."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

from milops_rt.commissioning.limits import Concessions, Extremes, Limits, limits_around
from milops_rt.commissioning.own_operation import Operation
from milops_rt.network.districts import Districts
from milops_rt.network.model import Network, Pump

USUAL_STARTS = 6
USUAL_HYDRAULIC_MINUTES = 5
FINEST_SWITCH_MINUTES = 5
HIGHEST_SPEED = 2.0
"""A file that runs a pump faster has mistaken a percentage or a pressure for a speed."""

_SPARE_STARTS = 2
_MOST_OWN_STARTS = 48
_QUICK_SWING = 0.3  # of a tank's height, in an hour


@dataclass(frozen=True)
class PumpDraft:
    speed: tuple[float, float] | None
    remark: str
    left_because: str = ""
    """Why it is left to the file's controls; empty if it is scheduled."""
    most_starts: int = USUAL_STARTS
    flow: tuple[float, float] | None = None
    """Where the first plan needs a wider range than the curve gives."""


@dataclass(frozen=True)
class Draft:
    operation: Operation
    step_minutes: int
    switch_minutes: int
    links: Mapping[str, str]
    """The scheduled links, each with the reason."""
    pumps: Mapping[str, PumpDraft]
    limits: Limits
    hydraulic_minutes: int = USUAL_HYDRAULIC_MINUTES
    cover_hours: tuple[float, float] | None = None
    """Those proposed, and those that the file's own controls give."""

    @property
    def network(self) -> Network:
        return self.operation.network

    @property
    def has_quick_tank(self) -> bool:
        return _has_quick_tank(self.operation)

    def with_limits(self, extremes: Extremes, conceded: Concessions) -> Self:
        return replace(self, limits=limits_around(self.network, extremes, conceded))

    def with_starts(self, starts: Mapping[str, int]) -> Self:
        """With room for these many starts of each pump."""
        most = {name: count + _SPARE_STARTS for name, count in starts.items()}
        pumps = {
            name: replace(pump, most_starts=max(pump.most_starts, most.get(name, 0)))
            for name, pump in self.pumps.items()
        }
        return replace(self, pumps=pumps)

    def with_flows(self, flows: Mapping[str, tuple[float, float]]) -> Self:
        wider = {name: replace(self.pumps[name], flow=flow) for name, flow in flows.items()}
        return replace(self, pumps={**self.pumps, **wider})

    def with_links_around(self, nodes: Collection[str]) -> Self:
        """Also scheduling the valves and pipes that the file switches in these nodes' zones."""
        districts = Districts(self.network)
        one_of_each = {districts.of_node[node]: node for node in nodes}.values()
        near = {other for node in one_of_each for other in districts.zone(node).nodes}
        links = {
            name: "fails to keep its zone supplied under the file's controls"
            for name in self.operation.open_or_closed
            if {self.network.links[name].start, self.network.links[name].end} & near
        }
        return replace(self, links={**links, **self.links})

    def leaving(self, reasons: Mapping[str, str]) -> Self | None:
        """With these pumps left to the file's controls; None if no pump would be scheduled."""
        pumps = {
            name: replace(pump, left_because=pump.left_because or reasons.get(name, ""))
            for name, pump in self.pumps.items()
        }
        if all(pump.left_because for pump in pumps.values()):
            return None
        followed = self.operation.pump_followers
        links = {
            link: reason
            for link, reason in self.links.items()
            if link not in followed or not pumps[followed[link]].left_because
        }
        return replace(self, pumps=pumps, links=links)


def propose(operation: Operation) -> Draft:
    """From the file's own day alone."""
    network = operation.network
    links = {
        link: f"opens and closes on the level of tank {tank}"
        for link, tank in operation.tank_inlets.items()
    } | {link: f"switches with pump {pump}" for link, pump in operation.pump_followers.items()}
    draft = Draft(
        operation,
        step_minutes=_step_minutes(network),
        switch_minutes=FINEST_SWITCH_MINUTES if _has_quick_tank(operation) else 15,
        links=links,
        pumps={pump.id: _pump(operation, n) for n, pump in enumerate(network.pumps)},
        limits=limits_around(network, operation.extremes, Concessions(operation.standing_full)),
    )
    return draft.leaving(_unsuited(operation)) or draft


def has_own_tariff(network: Network) -> bool:
    """The file's `[ENERGY]` prices change through the day. One flat price is seldom a real one."""
    return any(len(set(prices)) > 1 for prices in _price_patterns(network))


def _price_patterns(network: Network) -> list[tuple[float, ...]]:
    pumps = network.pumps
    return [network.patterns[p.price_pattern] for p in pumps if p.price_pattern and p.price_per_kwh]


def _step_minutes(network: Network) -> int:
    """The longest step within which the file's prices stay the same."""
    changes_s = [
        network.start_clock_s + n * network.pattern_step_s - network.pattern_start_s
        for prices in _price_patterns(network)
        for n in range(len(prices))
        if prices[n] != prices[n - 1]
    ]
    return next((m for m in (60, 30) if not any(time_s % (m * 60) for time_s in changes_s)), 15)


def _has_quick_tank(operation: Operation) -> bool:
    tanks = enumerate(operation.network.tanks)
    return any(operation.hourly_swing_m(n) > _QUICK_SWING * tank.height_m for n, tank in tanks)


def _pump(operation: Operation, n: int) -> PumpDraft:
    network = operation.network
    pump: Pump = network.pumps[n]
    ran_at = operation.speeds(n).round(3).tolist()
    speeds = [speed for speed in ran_at if 0 < speed <= HIGHEST_SPEED]
    speed = (min(*speeds, 1.0), max(*speeds, 1.0)) if set(speeds) - {1.0} else None
    hours = float(operation.outcome.running_s[:, n].sum()) / 3600
    remark = f"runs {hours:.1f} h" if ran_at else "never runs (a standby?)"
    if any(control.link == pump.id and control.node is None for control in network.controls):
        remark += ", by the clock; a plan may run it at any hour"
    return PumpDraft(speed, remark)


def _unsuited(operation: Operation) -> dict[str, str]:
    """The pumps that no plan should command, each with the reason."""
    network, districts, found = operation.network, Districts(operation.network), {}
    users = [*(j.id for j in network.junctions if j.has_demand), *(t.id for t in network.tanks)]
    used = {districts.of_node[node] for node in users}
    sinks = {districts.of_node[reservoir.id]: reservoir.id for reservoir in network.reservoirs}
    for n, pump in enumerate(network.pumps):
        start, end = districts.of_node[pump.start], districts.of_node[pump.end]
        if end in sinks and end not in used and end != start:
            found[pump.id] = f"it fills reservoir {sinks[end]}, so a plan would never run it"
        elif (starts := operation.starts(n)) > _MOST_OWN_STARTS:
            found[pump.id] = f"the file starts it {starts} times a day, too often for a schedule"
    return found
