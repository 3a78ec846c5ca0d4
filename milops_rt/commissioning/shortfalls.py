"""Why part of a network cannot be run, with the figures and the remedy."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.commissioning.findings import Remark, problem
from milops_rt.commissioning.rehearsal import Rehearsal
from milops_rt.limits.breaches import Breach, ranked
from milops_rt.limits.judging import hydraulic_breaches
from milops_rt.limits.wording import breach_json
from milops_rt.network.districts import Catchment, Districts
from milops_rt.network.model import CLOSED, DAY_S, Link, Pump
from milops_rt.network.outcome import Period
from milops_rt.network.simulator import Simulator
from milops_rt.planning.starts import bare_simulator, link_needs
from milops_rt.site.service import tank_service
from milops_rt.wording import counted, named

_TICK_S = 900
_NO_BORE_M = 0.001  # design studies give a pipe that is not yet built a tiny diameter
_ROOM = 10.0  # tank heights, so that no other tank runs dry and spoils the flows


@dataclass(frozen=True)
class Draining:
    """A tank that runs empty on the day that favours it most."""

    tank: str
    after_s: int
    delivered_m3s: dict[str, float]
    """By each pump, on average until then."""


class Shortfalls:
    """Of the best simple schedule that was found."""

    def __init__(self, rehearsal: Rehearsal) -> None:
        self._rehearsal, self._site, self._network = (
            rehearsal,
            rehearsal.site,
            rehearsal.site.network,
        )
        self._districts = Districts(self._network, self._site.commanded)
        self._empty = [tank.id for tank in self._network.tanks if tank.id in rehearsal.needs.empty]

    @cached_property
    def draining(self) -> list[Draining]:
        """The tanks that cannot be held whatever else is given up."""
        return [found for tank in self._empty if (found := self._best_day(tank))]

    def feeders(self) -> set[str]:
        """The pumps that a plan would stop, once the nodes and tanks behind them have no limits."""
        cut_off = self._rehearsal.needs.cut_off
        guarded = {j.id for j in self._network.junctions if j.has_demand} - cut_off
        zones = map(self._districts.zone, self._one_in_each_district(cut_off))
        return {
            link.id
            for zone in zones
            if set(zone.tanks) <= set(self._empty) and (zone.tanks or not zone.nodes & guarded)
            for link in zone.boundary
            if isinstance(link, Pump)
        }

    def findings(self) -> Iterator[Remark]:
        """One for each zone, which takes in the supply that is lost when its tanks run empty."""
        if unbuilt := self._unbuilt():
            yield unbuilt
            return
        site, steps = self._site, self._rehearsal.schedule.problem.steps
        breaches = list(ranked(hydraulic_breaches(site, steps, self._rehearsal.outcome)))
        by_zone: dict[Catchment, list[Draining]] = defaultdict(list)
        for draining in sorted(self.draining, key=lambda draining: draining.after_s):
            by_zone[self._districts.zone(draining.tank)].append(draining)
        for zone, tanks in by_zone.items():
            served = self._served_by(zone)
            lost = [b for b in breaches if b.kind == "supply" and b.subject in served]
            breaches = [breach for breach in breaches if breach not in lost]
            count = sum(len(breach.area.nodes) for breach in lost if breach.area)
            yield problem(self._cannot_be_held(zone, served, tanks, count))
        hopeless = {draining.tank for draining in self.draining}
        if others := [tank for tank in self._empty if tank not in hopeless]:
            yield problem(
                f"No schedule that was tried holds {named('tank', others, 8)} along with the rest "
                "of the network. Check the demand there, and the pumps that serve it."
            )
        yield from filter(None, map(self._unsupplied, breaches))

    def _unbuilt(self) -> Remark | None:
        """EPANET forces a demand through any pipe, which can spoil every other head and flow."""
        network = self._network
        pipes = tuple(
            replace(pipe, initial_state=CLOSED) if pipe.diameter_m < _NO_BORE_M else pipe
            for pipe in network.pipes
        )
        districts = Districts(replace(network, pipes=pipes), self._site.commanded)
        nodes: list[str] = []
        narrow: dict[str, float] = {}
        for node in sorted(self._rehearsal.needs.cut_off):
            reach = districts.upstream(node, lambda link: not districts.is_always_closed(link))
            inlets = {link.id for link in reach.boundary}
            bores_m = {p.id: p.diameter_m for p in pipes if p.id in inlets}
            bores_m = {pipe: bore_m for pipe, bore_m in bores_m.items() if bore_m < _NO_BORE_M}
            if bores_m and not (reach.tanks or reach.reservoirs):
                nodes.append(node)
                narrow |= bores_m
        if not nodes:
            return None
        return problem(
            f"Nothing can supply {named('node', nodes)}, where the demand is "
            f"{self._flow(self._demand_m3s(frozenset(nodes)))}: the only way there is through "
            f"{named('pipe', sorted(narrow), 8)}, with a diameter of at most "
            f"{max(narrow.values()) / network.units.diameter_m:g}. EPANET's results for the rest "
            "of the network then cannot be trusted. Give those pipes their real diameters in "
            "[PIPES], or remove that demand."
        )

    def _cannot_be_held(
        self, zone: Catchment, served: frozenset[str], tanks: list[Draining], cut_off: int
    ) -> str:
        first, pumps = tanks[0], [link.id for link in zone.boundary if isinstance(link, Pump)]
        drawn_m3s = self._demand_m3s(served)
        delivered_m3s = sum(first.delivered_m3s[pump] for pump in pumps)
        stored_m3 = {
            tank.id: float(np.diff(tank.volume_m3([tank.min_level_m, tank.initial_level_m]))[0])
            for tank in self._network.tanks
            if tank.id in zone.tanks
        }
        inflow = f"gets {self._flow(delivered_m3s)} from {named('pump', pumps)}" if pumps else ""
        text = (
            f"{named('Tank', [tank.tank for tank in tanks])} cannot be held. {first.tank} is empty "
            f"by {self._clock(first.after_s)} even if every pump that helps it runs and those that "
            f"draw on it stop. Its zone of {counted(len(served), 'node')} draws "
            f"{self._flow(drawn_m3s)} on average"
        ) + f" and {inflow}" * bool(pumps)
        if not (pumps or zone.reservoirs):
            text += ", and no pump or reservoir feeds it"
            remedy = "Add its source to the network file, or open the link that leads from one."
        elif (drawn_m3s - delivered_m3s) * DAY_S > sum(stored_m3.values()) and not zone.reservoirs:
            remedy = "Check the zone's demands, and the curves or powers of its pumps."
        else:
            text += f", but the tank loses {self._flow(stored_m3[first.tank] / first.after_s)}"
            remedy = self._sinks(first.tank) or (
                "Check its elevation and initial level, and the mains that should fill it."
            )
        lost = f" Supply is then lost at {counted(cut_off, 'node')}." * bool(cut_off)
        return f"{text}.{lost} {remedy}"

    def _sinks(self, name: str) -> str:
        """Reservoirs below the tank, with only open pipes between."""
        network, district = self._network, self._districts.of_node
        tank = next(tank for tank in network.tanks if tank.id == name)
        heads_m = {
            reservoir.id: reservoir.head_m * network.multiplier(reservoir.pattern, 0, DAY_S)
            for reservoir in network.reservoirs
            if district[reservoir.id] == district[name]
        }
        floor_m = tank.elevation_m + tank.min_level_m
        if not heads_m or heads_m[lowest := min(heads_m, key=heads_m.__getitem__)] >= floor_m:
            return ""
        below = f"{(floor_m - heads_m[lowest]) / network.units.length_m:.3g} {network.units.length}"
        return (
            f"Open pipes join it to reservoir {lowest}, {below} below its lowest level. Check that "
            "head, or put the valve that holds the water back into the network file."
        )

    def _unsupplied(self, breach: Breach) -> Remark | None:
        message = breach_json(self._site, breach)["message"]
        if breach.kind == "hydraulics":
            return problem(
                f"{message} from {breach.time:%H:%M}, under any schedule that was tried. "
                "Run the file in EPANET and mend what its status report names."
            )
        if breach.kind != "supply" or not breach.area:
            return None
        return problem(
            f"In the best schedule found, {message}. The demand there is "
            f"{self._flow(self._demand_m3s(frozenset(breach.area.nodes)))}. Check the status, "
            "the direction and the setting of the links on the way."
        )

    def _best_day(self, name: str) -> Draining | None:
        """Probes can mistake a pump's effect, so every pump that could draw is stopped too."""
        n, site = [tank.id for tank in self._network.tanks].index(name), self._site
        effects = self._effects[:, :, n].mean(axis=0)
        draws = np.zeros(len(effects), dtype=bool)
        for column, pump in enumerate(site.pumps):
            draws[column] = name in self._districts.zone(self._network.links[pump.id].start).tanks
        choices = [(effects < 0) | (draws & (effects == 0)), (effects < 0) | draws, draws]
        days = []
        for stopped in np.unique(choices, axis=0):
            if not (day := self._day(n, tank_service(site).calls * ~stopped)):
                return None
            days.append(day)
        return max(days, key=lambda day: day.after_s)

    def _day(self, n: int, commands: Floats) -> Draining | None:
        network, pumped_m3 = self._network, np.zeros(len(self._network.pumps))
        for time_s in range(0, DAY_S, _TICK_S):
            start = None if time_s else self._site.initial_state
            outcome = self._extended.run([Period(time_s, _TICK_S)], commands[None], start)
            pumped_m3 += outcome.pumped_m3[0]
            if outcome.lowest_levels_m[0, n] <= network.tanks[n].min_level_m:
                flows_m3s = zip(network.pumps, pumped_m3 / (time_s + _TICK_S), strict=True)
                delivered_m3s = {pump.id: float(flow_m3s) for pump, flow_m3s in flows_m3s}
                return Draining(network.tanks[n].id, time_s + _TICK_S, delivered_m3s)
        return None

    def _served_by(self, zone: Catchment) -> frozenset[str]:
        """The zone's nodes, and those beyond its valves and boosters that have no other source."""
        districts, sources = self._districts, {*zone.tanks, *zone.reservoirs}
        inside = {districts.of_node[node] for node in zone.nodes}

        def passes(link: Link) -> bool:
            entering = isinstance(link, Pump) and districts.of_node[link.end] in inside
            return not (entering or districts.is_always_closed(link))

        served = set(inside)
        for node in self._one_in_each_district(self._network.nodes):
            upstream = districts.upstream(node, passes)
            if upstream.tanks and {*upstream.tanks, *upstream.reservoirs} <= sources:
                served.add(districts.of_node[node])
        return frozenset(node for node, district in districts.of_node.items() if district in served)

    @cached_property
    def _effects(self) -> Floats:
        """Of each commanded link on each tank, at a few times of the day."""
        site, simulator = self._site, bare_simulator(self._site)
        periods = [Period(hour * 3600, 1) for hour in (2, 10, 18)]
        return np.array([link_needs(site, simulator, p, site.initial_state)[0] for p in periods])

    @cached_property
    def _extended(self) -> Simulator:
        room_m = {tank.id: (_ROOM * tank.height_m, 0.0) for tank in self._network.tanks}
        setup = replace(self._site.setup, room_m=room_m, watched_nodes=(), checks_commands=False)
        return Simulator(self._network, setup)

    def _one_in_each_district(self, nodes: Iterable[str]) -> list[str]:
        return list({self._districts.of_node[node]: node for node in nodes}.values())

    def _demand_m3s(self, nodes: frozenset[str]) -> float:
        network = self._network
        means = {name: network.multiplier(name, 0, DAY_S) for name in (None, *network.patterns)}
        demands = (
            d for junction in network.junctions if junction.id in nodes for d in junction.demands
        )
        return sum(demand.base_m3s * means[demand.pattern] for demand in demands)

    def _flow(self, flow_m3s: float) -> str:
        units = self._network.units
        flow = flow_m3s / units.flow_m3s
        return f"{flow:,.0f} {units.flow}" if flow >= 100 else f"{flow:.3g} {units.flow}"

    def _clock(self, after_s: int) -> str:
        return f"{self._site.clock.time_zero + timedelta(seconds=after_s):%H:%M}"
