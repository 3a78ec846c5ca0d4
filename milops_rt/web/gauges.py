"""Prometheus gauges, read from the daemon's status at each scrape. Units are SI."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import get_args

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from milops_rt.control.decision import ControlState
from milops_rt.control.overview import Overview
from milops_rt.limits.breaches import BreachKind
from milops_rt.reporting.rule_table import share_of_limit
from milops_rt.site.model import Site
from milops_rt.transports.status import STANDBY, DaemonStatus
from milops_rt.web.counters import VERSION
from milops_rt.web.model_gauges import model_gauges

_SERVERS = {"mqtt": "broker", "opcua": "OPC UA server"}
_JOULES_PER_KWH = 3.6e6
Gauges = Iterator[GaugeMetricFamily]


class StatusGauges(Collector):
    def __init__(self, status: Callable[[], DaemonStatus], started: datetime) -> None:
        self._status, self._started = status, started

    def collect(self) -> Gauges:
        status = self._status()
        site, overview = status.site, status.shown
        yield from _daemon(status)
        yield from _plan(site, overview)
        yield from _tanks(site, overview)
        yield from _pumps(overview)
        yield from rule_gauges(overview)
        yield from model_gauges(overview.model)
        yield self._telemetry_age(site, overview)

    def _telemetry_age(self, site: Site, overview: Overview) -> GaugeMetricFamily:
        ages = GaugeMetricFamily(
            "milops_telemetry_age_seconds", "Age of the last good reading.", labels=["signal", "id"]
        )
        running_s = max((overview.time - self._started).total_seconds(), 0)
        for tank in site.tanks:
            if ("level", tank.id) not in overview.telemetry_age_s:
                ages.add_metric(["level", tank.id], running_s)
        for tag, age_s in overview.telemetry_age_s.items():
            ages.add_metric(tag, age_s)
        return ages


def _daemon(status: DaemonStatus) -> Gauges:
    config = status.site.config
    info = GaugeMetricFamily("milops_info", "Always 1.", labels=["version", "mode", "formulation"])
    info.add_metric([VERSION, config.control.mode, config.solver.formulation], 1)
    yield info
    states = {state: state == status.state for state in (*get_args(ControlState), STANDBY)}
    yield _each("state", "1 for the controller's state.", "state", states)
    yield _one("ready", "1 while a valid plan is in force.", status.ready)
    for server, is_reached in status.link.reached.items():
        yield _one(f"{server}_connected", f"1 while the {_SERVERS[server]} is reached.", is_reached)
    yield _one("solve_time_limit_seconds", "Budget for a plan.", config.solver.time_limit_s)
    alarms = status.alarms
    yield _each("alarms", "Alarms raised.", "name", Counter(alarm.name for alarm in alarms))
    yield _one("alarms_active", "All alarms raised.", len(alarms))
    yield _one("overrides_active", "Orders not yet expired.", len(status.overview.overrides))


def _plan(site: Site, overview: Overview) -> Gauges:
    plan = overview.decision.plan if overview.decision else None
    breaches = Counter[str](breach.kind for breach in (plan.breaches if plan else ()))
    by_kind = {kind: breaches[kind] for kind in get_args(BreachKind)}
    yield _each("plan_breaches", "Limits that the plan breaks.", "kind", by_kind)
    yield _one("cost_today", "Estimated cost since local midnight.", overview.cost_today)
    if plan is None:
        return
    energy_j = float(plan.outcome.energy_kwh.sum()) * _JOULES_PER_KWH
    yield _one("plan_cost", "Cost of the plan over its horizon.", plan.cost)
    yield _one("plan_energy_joules", "Energy of the plan over its horizon.", energy_j)
    ahead = [k for k, step in enumerate(plan.problem.steps) if step.end > overview.time]
    if ahead:
        if (prices := plan.problem.prices_per_kwh[ahead[0]]).size:
            yield _one("electricity_price", "Price of a kWh in this step.", float(prices.mean()))
        levels = zip(site.tanks, plan.outcome.levels_m[ahead[0]].tolist(), strict=False)
        predicted = {tank.id: level_m for tank, level_m in levels}
        yield _each("tank_predicted_level_meters", "Level at this step's end.", "tank", predicted)


def _tanks(site: Site, overview: Overview) -> Gauges:
    levels = {tank: level.level_m for tank, level in overview.levels.items()}
    yield _each("tank_level_meters", "Level, measured or estimated.", "tank", levels)
    estimated = {tank: level.estimated for tank, level in overview.levels.items()}
    yield _each("tank_level_estimated", "1 while the level is the model's.", "tank", estimated)
    bottoms = {tank.id: tank.min_level_m for tank in site.tanks}
    yield _each("tank_min_level_meters", "Bottom of the band.", "tank", bottoms)
    tops = {tank.id: tank.max_level_m for tank in site.tanks}
    yield _each("tank_max_level_meters", "Top of the band.", "tank", tops)


def _pumps(overview: Overview) -> Gauges:
    speeds = {s.subject: s.speed * s.on for s in overview.setpoints if s.kind == "pump"}
    yield _each("pump_setpoint_speed_ratio", "Speed in force; 0 is off.", "pump", speeds)
    yield _each("pump_running", "1 while the pump reports running.", "pump", overview.pumps_running)
    links = {s.subject: s.on for s in overview.setpoints if s.kind == "link"}
    yield _each("link_setpoint_open", "1 while the setpoint in force is open.", "link", links)


def rule_gauges(overview: Overview) -> Gauges:
    plan = overview.decision.plan if overview.decision else None
    planned = GaugeMetricFamily(
        "milops_rule_planned_ratio", "The plan's use of a site rule's limit.", labels=["kind", "id"]
    )
    for found in plan.findings if plan else ():
        if (share := share_of_limit(found)) is not None:
            planned.add_metric([found.kind, found.subject], share)
    yield planned
    uses = overview.usage.groups.items() if overview.usage else ()
    for name, meaning, values in (
        ("day_volume_cubic_meters", "Since local midnight.", {g: u.day_m3 for g, u in uses}),
        ("year_volume_cubic_meters", "In this licence year.", {g: u.year_m3 for g, u in uses}),
        ("peak_watts", "In this billing period.", {g: 1000 * u.peak_kw for g, u in uses}),
    ):
        yield _each(f"group_{name}", meaning, "group", values)


def _one(name: str, meaning: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"milops_{name}", meaning, value=float(value))


def _each(name: str, meaning: str, label: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"milops_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family
