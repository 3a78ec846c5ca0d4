"""Checking the site rules against the network."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from milops_rt.config.loading import dotted
from milops_rt.config.rules import GroupConfig
from milops_rt.config.schema import Config
from milops_rt.errors import InputError, suggest
from milops_rt.network.model import Network, Pump
from milops_rt.site.groups import Group

LEAST_SETTING = 1e-4
"""Stands for a setting of 0, since a command of 0 closes a valve."""
_SETTABLE = ("FCV", "PRV", "PSV", "PBV")
_NEED_PUMPS = ("max_running", "allowed", "max_power_kw", "peak_price_per_kw", "generation")


class Binder:
    """Refuses a configuration in words that name the file and the key."""

    def __init__(self, config: Config, network: Network, source: str) -> None:
        self.config, self.network, self.source = config, network, source

    def refuse(self, key: Iterable[str], problem: str) -> InputError:
        return InputError(f"{self.source}: {dotted(key)}: {problem}")

    def require(self, key: Iterable[str], name: str, kind: str, known: Collection[str]) -> None:
        if name not in known:
            file = Path(self.network.source).name
            raise self.refuse(key, f"{file} has no {kind} {name!r}. {suggest(name, known)}")


class RuleBinder(Binder):
    def metered_links(self) -> tuple[str, ...]:
        grouped = (link for group in self.config.groups.values() for link in group.links)
        return tuple(dict.fromkeys([*grouped, *self.config.valves]))

    def groups(self) -> tuple[Group, ...]:
        groups, metered = self.config.groups, self.metered_links()
        supplied: dict[str, str] = {}
        for name, group in groups.items():
            self._check_group(name, group)
            for link in group.links if group.generation else ():
                other = supplied.setdefault(link, name)
                if other != name and isinstance(self.network.links[link], Pump):
                    raise self.refuse(
                        ("groups", name, "generation"),
                        f"pump {link!r} also draws on the generation of group {other!r}. "
                        "Add the two files up, and keep one group.",
                    )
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
