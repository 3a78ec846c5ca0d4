"""Checking a configuration against its network, and resolving it into a site."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

from milops_rt.config.loading import load_config
from milops_rt.config.schema import EVERY, Config
from milops_rt.errors import InputError
from milops_rt.network.clock import ModelClock
from milops_rt.network.model import Network, Pipe, Pump, Tank
from milops_rt.network.outcome import Setup
from milops_rt.network.reading import read_network
from milops_rt.site.equal_pumps import group_equal_pumps
from milops_rt.site.model import CUT_OFF_M, PumpLimits, Site, TankLimits, Zone
from milops_rt.site.pump_range import flow_range, own_flows_m3s
from milops_rt.site.rule_binding import RuleBinder

_ROUNDING_M = 1e-6


def load_site(path: Path, overrides: Iterable[str] = ()) -> Site:
    config = load_config(path, overrides)
    if not config.network.inp.is_file():
        raise InputError(
            f"{path}: network.inp: there is no file {config.network.inp}. "
            "The path is relative to the configuration's folder."
        )
    return bind(config, read_network(config.network.inp), str(path))


def bind(config: Config, network: Network, source: str) -> Site:
    return _Binder(config, network, source).site()


class _Binder(RuleBinder):
    def site(self) -> Site:
        config, network = self.config, self.network
        for pump_id in config.pumps.keys() - {EVERY}:
            self.require(("pumps", pump_id), pump_id, "pump", [p.id for p in network.pumps])
        for tank_id in config.tanks.keys() - {EVERY}:
            self.require(("tanks", tank_id), tank_id, "tank", [t.id for t in network.tanks])
        pumps = tuple(self.pump(p.id) for p in network.pumps if config.pump(p.id).scheduled)
        floors, zones, settings = self.pressure_floors(), self.zones(), self.valve_settings()
        links, groups = tuple(dict.fromkeys([*self.links(), *settings])), self.groups()
        ceilings = self.pressure_ceilings(floors)
        self.check_tanks()
        if not pumps and not links:
            raise InputError(
                f"{self.source}: there is nothing to schedule. {network.source} needs a pump "
                "without `scheduled = false`, or a link in network.scheduled_links."
            )
        equal_pumps = group_equal_pumps(network, config, pumps)
        minutes = config.network.hydraulic_step_minutes
        setup = Setup(
            commanded=(*(pump.id for pump in pumps), *links),
            hydraulic_step_s=minutes * 60 if minutes else network.hydraulic_step_s,
            power_kw=self.power_polynomials(),
            zones=tuple(zone.junctions for zone in zones),
            watched_nodes=tuple(floors),
            regulated=frozenset(settings),
            metered_links=self.metered_links(),
            capped_nodes=tuple(ceilings),
        )
        return Site(
            source=self.source,
            config=config,
            network=network,
            clock=ModelClock(
                ZoneInfo(config.site.timezone), network.start_clock_s, network.period_s
            ),
            pumps=self.with_flow_ranges(pumps, equal_pumps),
            links=links,
            tanks=tuple(map(self.tank, network.tanks)),
            pressure_floors_m=floors,
            zones=zones,
            equal_pumps=equal_pumps,
            setup=setup,
            groups=groups,
            valve_settings=settings,
            pressure_ceilings_m=ceilings,
        )

    def pump(self, pump_id: str) -> PumpLimits:
        pump = self.config.pump(pump_id)
        return PumpLimits(
            pump_id,
            *pump.speed,
            max_starts_per_day=pump.max_starts_per_day,
            min_run_s=pump.min_run_minutes * 60,
            min_rest_s=pump.min_rest_minutes * 60,
            start_cost=pump.start_cost,
        )

    def with_flow_ranges(
        self, pumps: tuple[PumpLimits, ...], equal_pumps: Iterable[tuple[int, ...]]
    ) -> tuple[PumpLimits, ...]:
        """Equal pumps share one range, whichever of them the file's controls run."""
        network, ranged, unit = self.network, list(pumps), self.network.units.flow_m3s
        places = {pump.id: n for n, pump in enumerate(network.pumps)}
        own_m3s = own_flows_m3s(network)
        for group in equal_pumps:
            rows, given = [places[pumps[n].id] for n in group], self.config.pump(pumps[group[0]].id)
            flow = flow_range(
                network.pumps[rows[0]],
                given.flow and (given.flow[0] * unit, given.flow[1] * unit),
                (float(own_m3s[rows, 0].min()), float(own_m3s[rows, 1].max())),
            )
            for n in group:
                ranged[n] = replace(pumps[n], flow=flow)
        return tuple(ranged)

    def power_polynomials(self) -> dict[str, tuple[float, float, float, float]]:
        unit = self.network.units.flow_m3s
        return {
            pump.id: (a[0], a[1] / unit, a[2] / unit**2, a[3] / unit**3)
            for pump in self.network.pumps
            if (a := self.config.pump(pump.id).power_kw)
        }

    def links(self) -> tuple[str, ...]:
        key = ("network", "scheduled_links")
        links = tuple(dict.fromkeys(self.config.network.scheduled_links))
        for name in links:
            self.require(key, name, "link", self.network.links)
            link = self.network.links[name]
            if isinstance(link, Pump):
                raise self.refuse(key, f"{name!r} is a pump, so it is scheduled anyway. Remove it.")
            if isinstance(link, Pipe) and link.check_valve:
                raise self.refuse(
                    key,
                    f"EPANET cannot switch check valve {name!r}. Name a pipe in series with it.",
                )
        return links

    def tank(self, tank: Tank) -> TankLimits:
        limits, units = self.config.tank(tank.id), self.network.units

        def level_m(name: str, default_m: float, low_m: float, high_m: float) -> float:
            if (level := getattr(limits, name)) is None:
                return min(max(default_m, low_m), high_m)
            if not low_m - _ROUNDING_M <= level * units.length_m <= high_m + _ROUNDING_M:
                raise self.refuse(
                    ("tanks", tank.id, name),
                    f"{level:g} is out of range. Give a level above the tank's floor, from "
                    f"{low_m / units.length_m:g} to {high_m / units.length_m:g} {units.length}.",
                )
            return float(level * units.length_m)

        low_m = level_m("min_level", tank.min_level_m, 0.0, tank.max_level_m)
        low_m = max(low_m, tank.min_level_m)
        high_m = level_m("max_level", tank.max_level_m, low_m, tank.max_level_m)
        may_empty = limits.may_empty and low_m <= tank.min_level_m + _ROUNDING_M
        final_m = level_m("final_level", low_m if may_empty else tank.initial_level_m, 0.0, high_m)
        may_fill = limits.may_fill and high_m >= tank.max_level_m - _ROUNDING_M
        return TankLimits(tank.id, low_m, high_m, final_m, may_fill, may_empty)

    def pressure_floors(self) -> dict[str, float]:
        pressure, unit_m = self.config.pressure, self.network.units.pressure_m
        floor_m = CUT_OFF_M if pressure.min is None else pressure.min * unit_m
        floors = {j.id: floor_m for j in self.network.junctions if j.has_demand}
        junctions = {junction.id for junction in self.network.junctions}
        for node, floor in pressure.nodes.items():
            self.require(("pressure", "nodes", node), node, "junction", junctions)
            floors[node] = floor * unit_m
        return {node: floor_m for node, floor_m in floors.items() if floor_m > -math.inf}

    def zones(self) -> tuple[Zone, ...]:
        junctions, owners = self.network.junctions, dict[str, str]()
        known = {
            "junction": {junction.id for junction in junctions},
            "pattern": set(self.network.patterns),
            "tag": {junction.tag for junction in junctions} - {""},
        }
        zones = []
        for name, zone in self.config.demand.zones.items():
            key = ("demand", "zones", name)
            if name == "total":
                raise self.refuse(key, "`total` is always the whole network. Use another name.")
            for kind, names in known.items():
                for entry in getattr(zone, f"{kind}s"):
                    self.require((*key, f"{kind}s"), entry, kind, names)
            members = [
                junction
                for junction in junctions
                if junction.id in zone.junctions
                or junction.tag in zone.tags
                or any(d.base_m3s > 0 and d.pattern in zone.patterns for d in junction.demands)
            ]
            if not any(junction.has_demand for junction in members):
                raise self.refuse(key, "holds no demand. Give junctions, patterns or tags that do.")
            for junction in members:
                if (owner := owners.setdefault(junction.id, name)) != name:
                    raise self.refuse(
                        key, f"junction {junction.id!r} is in zone {owner!r} too. Keep it in one."
                    )
            zones.append(Zone(name, frozenset(junction.id for junction in members)))
        return tuple(zones)
