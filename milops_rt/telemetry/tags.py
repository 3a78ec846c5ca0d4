"""The tags that a site can report, and what each can physically be."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from milops_rt.errors import InputError, suggest
from milops_rt.network.model import Junction, Network, Pipe, Tank, Valve
from milops_rt.network.units import Units
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import OF_METERS, POWERS, SIGNALS, Signal

TagKey = tuple[Signal, str]

TAG_NAMES: dict[Signal, str] = {
    "level": "tank/{}/level",
    "demand": "demand/{}",
    "pump_status": "pump/{}/status",
    "pump_available": "pump/{}/available",
    "pump_flow": "pump/{}/flow",
    "pump_power": "pump/{}/power",
    "pump_speed": "pump/{}/speed",
    "pressure": "node/{}/pressure",
    "link_flow": "link/{}/flow",
    "link_status": "link/{}/status",
    "reservoir_head": "reservoir/{}/head",
    "meter_power": "meter/{}/power",
    "meter_load": "meter/{}/load",
}
USUAL_SIGNALS: tuple[Signal, ...] = (
    "level",
    "demand",
    "pump_status",
    "pump_available",
    "pump_flow",
)
"""Most sites have these. The rest are known at a few places, or at none."""
_BEYOND_LIMITS = 0.1  # of a tank's height: sensors are offset, and tanks do overflow
_NOISE = 0.05  # of a tank's height
_FASTEST_M_S = 5.0  # water in a main
_MOST_FLOW = 10  # times the model's greatest
_HIGHEST_SPEED = 2.0  # so that a percentage is rejected
_MOST_METERED_KW = 2e5
_VACUUM_M = -10.4
_USUAL_LIFT_M, _WATER_KN_M3 = 150.0, 9.81
_SOURCE_RANGE_M, _SOURCE_NOISE_M, _SOURCE_RATE_M_S = 100.0, 5.0, 0.02


@dataclass(frozen=True)
class TagLimits:
    low: float
    high: float
    is_switch: bool = False
    noise: float = math.inf
    max_rate_per_s: float = 0.0
    on_change: bool = False

    def admits(self, value: float) -> bool:
        return value in (0, 1) if self.is_switch else self.low <= value <= self.high

    def can_move(self, change: float, seconds: float) -> bool:
        return abs(change) <= self.noise + self.max_rate_per_s * max(seconds, 0.0)


_SWITCH = TagLimits(0, 1, is_switch=True)


def unit_of(units: Units, signal: str) -> tuple[str, float]:
    """The name of the unit in which users give and see a signal, and its size in SI."""
    if signal in ("level", "reservoir_head"):
        return units.length, units.length_m
    if signal in ("demand", "pump_flow", "link_flow"):
        return units.flow, units.flow_m3s
    if signal == "pressure":
        return units.pressure, units.pressure_m
    return "kW" if signal in POWERS else "", 1.0


def tag_keys(site: Site) -> Iterator[TagKey]:
    network = site.network
    yield from (("level", tank.id) for tank in network.tanks)
    yield from (("demand", zone) for zone in ("total", *(zone.name for zone in site.zones)))
    for pump in network.pumps:
        yield from ((signal, pump.id) for signal in SIGNALS if signal.startswith("pump_"))
    yield from (("pressure", junction.id) for junction in network.junctions)
    for link in (*network.pipes, *network.valves):
        yield from (("link_flow", link.id), ("link_status", link.id))
    yield from (("reservoir_head", source.id) for source in network.reservoirs)
    yield from _meter_keys(site)


def _meter_keys(site: Site) -> Iterator[TagKey]:
    return ((s, meter.name) for meter in site.meters if not meter.is_submeter for s in OF_METERS)


def site_tags(site: Site) -> dict[TagKey, TagLimits]:
    network = site.network
    peaks_m3s = {junction.id: _peak_m3s(network, junction) for junction in network.junctions}
    demand_m3s = sum(peaks_m3s.values())
    pumps_m3s = {p.id: max((flow for flow, _ in p.head_curve), default=0.0) for p in network.pumps}
    most_m3s = 2 * demand_m3s + sum(pumps_m3s.values()) or math.inf
    tags: dict[TagKey, TagLimits] = {
        ("level", t.id): _level(network, t, most_m3s) for t in network.tanks
    }
    tags["demand", "total"] = TagLimits(0.0, _MOST_FLOW * demand_m3s)
    for zone in site.zones:
        tags["demand", zone.name] = TagLimits(
            0.0, _MOST_FLOW * sum(peaks_m3s[j] for j in zone.junctions)
        )
    for pump, flow_m3s in pumps_m3s.items():
        tags["pump_status", pump] = tags["pump_available", pump] = _SWITCH
        flow_m3s = flow_m3s or most_m3s
        tags["pump_flow", pump] = TagLimits(-_NOISE * flow_m3s, _MOST_FLOW * flow_m3s)
    tags |= _network_tags(site, most_m3s)
    tags |= dict.fromkeys(_meter_keys(site), TagLimits(-_MOST_METERED_KW, _MOST_METERED_KW))
    for key in _declared_on_change(site, list(tags)):
        tags[key] = replace(tags[key], on_change=True)
    return tags


def _network_tags(site: Site, most_m3s: float) -> dict[TagKey, TagLimits]:
    network, tags = site.network, dict[TagKey, TagLimits]()
    highest_m = max((tank.elevation_m + tank.max_level_m for tank in network.tanks), default=-1e4)
    for source in network.reservoirs:
        heads_m = [source.head_m * m for m in network.patterns.get(source.pattern or "", (1.0,))]
        low_m, high_m = min(heads_m) - _SOURCE_RANGE_M, max(heads_m) + _SOURCE_RANGE_M
        limits = TagLimits(low_m, high_m, False, _SOURCE_NOISE_M, _SOURCE_RATE_M_S)
        tags["reservoir_head", source.id], highest_m = limits, max(highest_m, *heads_m)
    lifts_m = [max((h for _, h in p.head_curve), default=_USUAL_LIFT_M) for p in network.pumps]
    for pump, lift_m in zip(network.pumps, lifts_m, strict=True):
        flow_m3s = max((flow for flow, _ in pump.head_curve), default=0.0)
        power_kw = pump.constant_power_kw or _WATER_KN_M3 * flow_m3s * lift_m
        tags["pump_power", pump.id] = TagLimits(-_NOISE * power_kw, _MOST_FLOW * power_kw)
        tags["pump_speed", pump.id] = TagLimits(-_NOISE, _HIGHEST_SPEED)
    highest_m += 2 * max(lifts_m, default=0.0) + _SOURCE_RANGE_M
    for junction in network.junctions:
        tags["pressure", junction.id] = TagLimits(_VACUUM_M, highest_m - junction.elevation_m)
    mains: list[Pipe | Valve] = [*network.pipes, *network.valves]
    for link in mains:
        flow_m3s = max(math.pi / 4 * link.diameter_m**2 * 2 * _FASTEST_M_S, most_m3s)
        tags["link_flow", link.id] = TagLimits(-flow_m3s, flow_m3s)
        tags["link_status", link.id] = _SWITCH
    return tags


def _peak_m3s(network: Network, junction: Junction) -> float:
    return sum(
        max(demand.base_m3s, 0.0) * max(network.patterns.get(demand.pattern or "", (1.0,)))
        for demand in junction.demands
    )


def _level(network: Network, tank: Tank, most_m3s: float) -> TagLimits:
    mains_m3s = sum(
        math.pi / 4 * link.diameter_m**2 * _FASTEST_M_S
        if isinstance(link, Pipe | Valve)
        else math.inf
        for link in network.links.values()
        if tank.id in (link.start, link.end)
    )
    beyond_m = _BEYOND_LIMITS * tank.height_m
    rate_m_s = min(mains_m3s, most_m3s, 1e6) / max(tank.mean_area_m2, 1e-9)
    return TagLimits(
        -beyond_m, tank.max_level_m + beyond_m, False, _NOISE * tank.height_m, rate_m_s
    )


def _declared_on_change(site: Site, keys: list[TagKey]) -> set[TagKey]:
    names: dict[str, list[TagKey]] = {"*": keys}
    for signal, subject in keys:
        for name in {subject, "*"}:
            names.setdefault(TAG_NAMES[signal].format(name), []).append((signal, subject))
    for name in site.config.control.report_on_change:
        if name not in names:
            raise InputError(
                f"{site.source}: control.report_on_change: there is no tag {name!r}. "
                + suggest(name, names)
            )
    return {key for name in site.config.control.report_on_change for key in names[name]}
