"""Prometheus gauges, read at each scrape. Units are SI, and money is in the tariff's currency."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import get_args

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from milops_rt.control.decision import ControlState
from milops_rt.control.overview import Overview
from milops_rt.estimation.learning.summary import ModelSummary
from milops_rt.limits.breaches import BreachKind
from milops_rt.reporting.account import AccountDay, by_day, by_month
from milops_rt.reporting.rule_table import share_of_limit
from milops_rt.site.meters import group_meter
from milops_rt.site.model import Site
from milops_rt.transports.status import STANDBY, DaemonStatus
from milops_rt.web.counters import VERSION

_UNITS = {
    "level": ("level_rise", "meters_per_second", 1 / 3600),
    "pump_flow": ("flow", "cubic_meters_per_second", 1.0),
    "link_flow": ("flow", "cubic_meters_per_second", 1.0),
    "demand": ("flow", "cubic_meters_per_second", 1.0),
    "pump_power": ("power", "watts", 1000.0),
    "pressure": ("pressure", "meters", 1.0),
}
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
        ages = _family("telemetry_age_seconds", "Age of the last good reading.", "signal", "id")
        running_s = max((overview.time - self._started).total_seconds(), 0)
        for tank in site.tanks:
            if ("level", tank.id) not in overview.telemetry_age_s:
                ages.add_metric(["level", tank.id], running_s)
        for tag, age_s in overview.telemetry_age_s.items():
            ages.add_metric(tag, age_s)
        return ages


class AccountGauges(Collector):
    def __init__(self, days: Callable[[], Sequence[AccountDay]]) -> None:
        self._days = days

    def collect(self) -> Gauges:
        cost, saving, share = (
            _family(f"account_{name}", meaning, "period", "mode")
            for name, meaning in (
                ("cost", "Cost of the last booked day, or of its month so far."),
                ("saving", "What was saved; in advisory mode, what would have been."),
                ("saving_ratio", "That saving, as a share of the cost without the controller."),
            )
        )
        days = self._days()
        month = [day for day in days[-31:] if day.billing_month == days[-1].billing_month]
        for period, lines in (("day", by_day(days[-1:])), ("month", by_month(month))):
            for line in lines:
                cost.add_metric([period, line.mode], line.cost)
                if line.saving is not None:
                    saving.add_metric([period, line.mode], line.saving)
                if line.saving_percent is not None:
                    share.add_metric([period, line.mode], line.saving_percent / 100)
        yield from (cost, saving, share)


def _comparisons(model: ModelSummary) -> Gauges:
    meaning, labels = "Measured, predicted, and the last day's error.", ("signal", "id", "value")
    families = {
        name: _family(f"model_{name}_{unit}", meaning, *labels) for name, unit, _ in _UNITS.values()
    }
    for seen in model.comparisons:
        name, _, scale = _UNITS[seen.signal]
        values = {
            "measured": seen.measured[-1],
            "predicted": seen.predicted[-1],
            "error": seen.error(),
        }
        for which, value in values.items():
            families[name].add_metric([seen.signal, seen.subject, which], float(value) * scale)
    yield from families.values()


def _daemon(status: DaemonStatus) -> Gauges:
    config = status.site.config
    info = _family("info", "Always 1.", "version", "mode", "formulation")
    info.add_metric([VERSION, status.mode, config.solver.formulation], 1)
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
    ages_s = {tank: 3600 * age_h for tank, age_h in overview.water_ages_h.items()}
    yield _each("tank_water_age_seconds", "Mean over three days.", "tank", ages_s)


def _pumps(overview: Overview) -> Gauges:
    speeds = {s.subject: s.speed * s.on for s in overview.setpoints if s.kind == "pump"}
    yield _each("pump_setpoint_speed_ratio", "Speed in force; 0 is off.", "pump", speeds)
    yield _each("pump_running", "1 while the pump reports running.", "pump", overview.pumps_running)
    links = {s.subject: s.on for s in overview.setpoints if s.kind == "link"}
    yield _each("link_setpoint_open", "1 while the setpoint in force is open.", "link", links)


def rule_gauges(overview: Overview) -> Gauges:
    plan = overview.decision.plan if overview.decision else None
    planned = _family("rule_planned_ratio", "The plan's use of a site rule's limit.", "kind", "id")
    for found in plan.findings if plan else ():
        if (share := share_of_limit(found)) is not None:
            planned.add_metric([found.kind, found.subject], share)
    yield planned
    uses = overview.usage.groups.items() if overview.usage else ()
    for name, meaning, values in (
        ("day_volume_cubic_meters", "Since local midnight.", {g: u.day_m3 for g, u in uses}),
        ("year_volume_cubic_meters", "In this licence year.", {g: u.year_m3 for g, u in uses}),
        ("peak_watts", "In this billing period.", {g: _peak_w(overview, g) for g, _ in uses}),
    ):
        yield _each(f"group_{name}", meaning, "group", values)
    peaks = _family("meter_peak_watts", "In this billing period.", "meter", "charge")
    for (meter, charge), peak_kw in overview.peaks_kw.items():
        if charge:
            peaks.add_metric([meter, charge], 1000 * peak_kw)
    yield peaks


def _peak_w(overview: Overview, group: str) -> float:
    return 1000 * overview.peaks_kw.get((group_meter(group), ""), 0.0)


def model_gauges(model: ModelSummary) -> Gauges:
    for name, moment in (("fitted", model.fitted_at), ("adopted", model.adopted_at)):
        meaning = f"When a model was last {name}; 0 if never."
        yield _one(f"model_{name}_timestamp_seconds", meaning, moment.timestamp() if moment else 0)
    heads = {wear.pump: wear.head.factor for wear in model.pumps}
    yield _each("pump_head_ratio", "Head, over the network file's.", "pump", heads)
    ratios = {wear.pump: wear.efficiency.factor for wear in model.pumps}
    yield _each("pump_efficiency_ratio", "Efficiency, over the network file's.", "pump", ratios)
    costs = {wear.pump: wear.yearly_cost for wear in model.pumps if wear.yearly_cost is not None}
    yield _each("pump_wear_yearly_cost", "What the lost efficiency costs a year.", "pump", costs)
    for kind, name, what in (
        ("roughness", "head_loss", "Head loss"),
        ("demand", "demand", "Demand"),
    ):
        factors = {other.subject: other.factor for other in model.others if other.kind == kind}
        yield _each(f"model_{name}_ratio", f"{what}, over the file's.", "group", factors)
    yield from _comparisons(model)


def _one(name: str, meaning: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"milops_{name}", meaning, value=float(value))


def _each(name: str, meaning: str, label: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    family = _family(name, meaning, label)
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family


def _family(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"milops_{name}", meaning, labels=labels)
