"""Checking a configuration against its network, and resolving it into a site."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

from milops_rt.config.loading import dotted, load_config
from milops_rt.config.rules import GroupConfig
from milops_rt.config.schema import EVERY, Config
from milops_rt.errors import InputError, suggest
from milops_rt.network.clock import ModelClock
from milops_rt.network.model import Network, Pipe, Pump, Tank
from milops_rt.network.outcome import Setup
from milops_rt.network.reading import read_network
from milops_rt.site.equal_pumps import group_equal_pumps
from milops_rt.site.groups import Group
from milops_rt.site.meters import SITE, Meter, meters_of
from milops_rt.site.model import CUT_OFF_M, PumpLimits, Site, TankLimits, Zone
from milops_rt.site.pump_range import flow_range, own_flows_m3s

LEAST_SETTING = 1e-4
"""Stands for a setting of 0, since a command of 0 closes a valve."""
_SETTABLE = ("FCV", "PRV", "PSV", "PBV")
_NEED_PUMPS = ("max_running", "allowed", "max_power_kw", "peak_price_per_kw", "generation")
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


class _Binder:
    """Refuses a configuration in words that name the file and the key."""

    def __init__(self, config: Config, network: Network, source: str) -> None:
        self.config, self.network, self.source = config, network, source

    def refuse(self, key: Iterable[str], problem: str) -> InputError:
        return InputError(f"{self.source}: {dotted(key)}: {problem}")

    def require(self, key: Iterable[str], name: str, kind: str, known: Collection[str]) -> None:
        if name not in known:
            file = Path(self.network.source).name
            raise self.refuse(key, f"{file} has no {kind} {name!r}. {suggest(name, known)}")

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
        self.check_meters()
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
            detailed=bool(config.carbon.price_per_tonne)
            or not all(meter.is_plain for meter in meters_of(config, network)),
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

    def metered_links(self) -> tuple[str, ...]:
        grouped = (link for group in self.config.groups.values() for link in group.links)
        return tuple(dict.fromkeys([*grouped, *self.config.valves]))

    def groups(self) -> tuple[Group, ...]:
        groups, metered = self.config.groups, self.metered_links()
        for name, group in groups.items():
            self._check_group(name, group)
        return tuple(Group.of(name, group, self.network, metered) for name, group in groups.items())

    def valve_settings(self) -> dict[str, tuple[float, float]]:
        kinds = {valve.id: valve.kind for valve in self.network.valves}
        for name in self.config.valves:
            self.require(("valves", name), name, "valve", kinds)
            if kinds[name] not in _SETTABLE:
                raise self.refuse(
                    ("valves", name),
                    f"{name!r} is a {kinds[name]}, whose setting is neither a flow nor a pressure. "
                    "To open and close it, name it in network.scheduled_links.",
                )
        return {
            name: (max(valve.setting[0], LEAST_SETTING), max(valve.setting[1], LEAST_SETTING))
            for name, valve in self.config.valves.items()
        }

    def pressure_ceilings(self, floors_m: Mapping[str, float]) -> dict[str, float]:
        pressure, units = self.config.pressure, self.network.units
        junctions = {junction.id: junction for junction in self.network.junctions}
        ceilings = {}
        if pressure.max is not None:
            ceilings = {j.id: pressure.max for j in junctions.values() if j.has_demand}
        for node in pressure.max_nodes:
            self.require(("pressure", "max_nodes", node), node, "junction", junctions)
        ceilings_m = {n: p * units.pressure_m for n, p in (ceilings | pressure.max_nodes).items()}
        for node, ceiling_m in ceilings_m.items():
            if node in floors_m and ceiling_m <= floors_m[node]:
                raise self.refuse(
                    ("pressure", *(("max_nodes", node) if node in pressure.max_nodes else ["max"])),
                    f"the ceiling at node {node!r} is not above its floor of "
                    f"{floors_m[node] / units.pressure_m:g} {units.pressure}. Raise it.",
                )
        return ceilings_m

    def check_tanks(self) -> None:
        """Refuse what the tank itself rules out. `check` names what its band rules out."""
        units = self.network.units
        for tank in self.network.tanks:
            limits = self.config.tank(tank.id)
            for key, level, most_m in (
                *(("reserve", window.min_level, tank.max_level_m) for window in limits.reserve),
                ("min_daily_swing", limits.min_daily_swing or 0.0, tank.height_m),
            ):
                if not 0 <= level * units.length_m <= most_m + 1e-6:
                    raise self.refuse(
                        ("tanks", tank.id, key),
                        f"{level:g} is out of range. Give from 0 to "
                        f"{most_m / units.length_m:g} {units.length}.",
                    )

    def check_meters(self) -> None:
        config, pumps = self.config, [pump.id for pump in self.network.pumps]
        owners = {pump: dotted(("tariff", "pumps", pump)) for pump in config.tariff.pumps}
        for pump, rate in config.tariff.pumps.items():
            key = ("tariff", "pumps", pump)
            self.require(key, pump, "pump", pumps)
            if not (rate.file or rate.is_fixed):
                raise self.refuse(key, "give a price, hourly, bands or file.")
        for name, own in config.meters.items():
            key = ("meters", name, "pumps")
            if name in (SITE, "") or name.startswith(("group ", "pump ")):
                raise self.refuse(key[:2], "that name is taken. Use another.")
            for pump in own.pumps:
                self.require(key, pump, "pump", pumps)
                if (owner := owners.setdefault(pump, dotted(key))) != dotted(key):
                    raise self.refuse(key, f"pump {pump!r} is in {owner} too. Keep it in one.")
        supplied: dict[int, Meter] = {}
        for meter in meters_of(config, self.network):
            for n in meter.pumps if meter.config.generation else ():
                if (other := supplied.setdefault(n, meter)) is not meter:
                    kind, _, name = other.title.partition(" ")
                    raise InputError(
                        f"{self.source}: {meter.key}.generation: pump {pumps[n]!r} also draws on "
                        f"the generation of {kind} {name!r}. Add the two files up, and keep one."
                    )
            holidays = config.holidays.country or config.holidays.extra
            if not holidays and any("holidays" in window.days for window in meter.windows):
                raise InputError(
                    f"{self.source}: {meter.key}: a band or window is for holidays, but none are "
                    "known. Set holidays.country."
                )

    def _check_group(self, name: str, group: GroupConfig) -> None:
        for link in group.links:
            self.require(("groups", name, "links"), link, "link", self.network.links)
        pumps = [link for link in group.links if isinstance(self.network.links[link], Pump)]
        for key in _NEED_PUMPS:
            if not pumps and key in group.model_fields_set:
                raise self.refuse(
                    ("groups", name, key), "the group has no pump. Add its pumps to `links`."
                )
        for link in (link for together in group.never_together for link in together):
            if link not in group.links:
                raise self.refuse(
                    ("groups", name, "never_together"),
                    f"{link!r} is not one of the group's links. {suggest(link, group.links)}",
                )
        for pump in (pump for together in group.allowed or () for pump in together):
            if pump not in pumps:
                raise self.refuse(
                    ("groups", name, "allowed"),
                    f"{pump!r} is not one of the group's pumps. {suggest(pump, pumps)}",
                )
