"""`check`: every finding about a site, the quick ones first."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np
from pydantic import BaseModel

from milops_rt.commissioning.findings import Remark, ok, problem, warning
from milops_rt.commissioning.own_operation import own_operation
from milops_rt.commissioning.plan_checks import check_initial_levels, check_plan
from milops_rt.commissioning.rule_checks import check_rules
from milops_rt.commissioning.setting_checks import (
    check_connections,
    check_network,
    check_prices,
    check_solver,
)
from milops_rt.config.loading import dotted
from milops_rt.config.schema import Config
from milops_rt.control.single_day import single_day_problem
from milops_rt.network.model import DAY_S, Pump
from milops_rt.network.outcome import Period, Snapshot, State
from milops_rt.network.simulator import Simulator
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import bind
from milops_rt.site.cautions import cautions
from milops_rt.site.model import Site
from milops_rt.telemetry.tags import site_tags
from milops_rt.wording import counted

_LIMITS = {
    "groups": (
        *("min_flow", "max_flow", "max_flow_change", "max_running", "allowed", "max_power_kw"),
        *("min_daily_volume_m3", "max_daily_volume_m3", "max_annual_volume_m3", "never_together"),
    ),
    "tanks": ("reserve", "min_daily_swing"),
}
_MOST_TRIALS = 12
_TRIAL_S = 15.0

_Key = tuple[str, ...]
_TRICKLE_M3S = 1e-5
_HOURS = range(0, DAY_S, 6 * 3600)
_NO_HEAD_M = 5000.0  # what EPANET reports for a node that is cut off is far beyond this


def review(site: Site, now: datetime) -> Iterator[Remark]:
    """Raises InputError for whatever the daemon would refuse at its start."""
    site_tags(site)
    yield from check_network(site)
    yield from check_prices(site, now)
    yield from check_solver(site)
    yield from check_connections(site)
    yield from check_pumps(site)
    yield from check_initial_levels(site)
    yield from map(warning, cautions(site))
    day, (demand_note, *_) = single_day_problem(site)
    if site.config.demand.history:
        yield warning(demand_note) if day.demand_factors is None else ok(demand_note)
    yield from check_rules(site)
    plan = Planner(site).plan(day)
    yield from check_plan(site, plan)
    yield from blame_rules(site, plan)


def check_pumps(site: Site) -> Iterator[Remark]:
    simulator = Simulator(site.network, site.setup)
    faults = [fault for n in range(len(site.pumps)) if (fault := _lift(site, simulator, n))]
    yield from faults
    if not faults:
        yield ok(f"{counted(len(site.pumps), 'scheduled pump')}, each able to lift.")
    scheduled = {pump.id for pump in site.pumps}
    for link, pump in own_operation(site.network).pump_followers.items():
        if pump in scheduled and link not in site.links:
            yield warning(
                f"The file switches link {link} with pump {pump}, but the plan commands only the "
                f'pump, so the two will fall out of step. Add "{link}" to network.scheduled_links.'
            )


def _lift(site: Site, simulator: Simulator, n: int) -> Remark | None:
    limits, pump = site.pumps[n], site.network.pumps[site.pump_columns[n]]
    if not _delivers(site, simulator, n, limits.max_speed):
        return problem(
            f"Pump {pump.id} cannot lift: it delivers nothing, alone or with the others. "
            f"{_heads(site, simulator, n, limits.max_speed)} Or set "
            f"{dotted(['pumps', pump.id, 'scheduled'])} = false."
        )
    if limits.variable_speed and not _delivers(site, simulator, n, limits.min_speed):
        return warning(
            f"Pump {pump.id} delivers nothing at its least speed, {limits.min_speed:g}. Raise "
            f"the first number of {dotted(['pumps', pump.id, 'speed'])}."
        )
    return None


def _delivers(site: Site, simulator: Simulator, n: int, speed: float) -> bool:
    return any(
        snapshot.flows_m3s[site.pumps[n].id] > _TRICKLE_M3S
        for snapshot in _snapshots(site, simulator, n, speed)
    )


def _snapshots(site: Site, simulator: Simulator, n: int, speed: float) -> Iterator[Snapshot]:
    """The pump running alone and with the rest, with tanks low and high, through the day."""
    bands_m = np.array([(tank.min_level_m, tank.max_level_m) for tank in site.tanks]).reshape(-1, 2)
    for time_s in _HOURS:
        for levels_m in (bands_m @ (0.95, 0.05), bands_m @ (0.05, 0.95)):
            for others, links in ((0, np.inf), (0, 0), (1, np.inf), (1, 0)):
                row = [others * pump.max_speed for pump in site.pumps] + site.commands_of(
                    [links] * len(site.links)
                )
                row[n] = speed
                period, commands = Period(time_s, 60), np.array(row, dtype=float)
                if snapshot := simulator.snapshot(period, commands, State(levels_m)):
                    yield snapshot


def _heads(site: Site, simulator: Simulator, n: int, speed: float) -> str:
    pump, units = site.network.pumps[site.pump_columns[n]], site.network.units
    lifts_m = [
        s.heads_m[pump.end] - s.heads_m[pump.start] for s in _snapshots(site, simulator, n, speed)
    ]
    needed_m = min((lift_m for lift_m in lifts_m if abs(lift_m) < _NO_HEAD_M), default=0.0)
    most_m = _shut_off_head_m(pump) * speed**2
    if pump.head_curve and needed_m > 1.001 * most_m:
        return (
            f"At speed {speed:g} its curve gives at most {most_m / units.length_m:.1f} "
            f"{units.length}, and the network needs {needed_m / units.length_m:.1f}. "
            "Check the curve, its units and the elevations."
        )
    return f"Look for a closed pipe or valve before node {pump.start} or after node {pump.end}."


def _shut_off_head_m(pump: Pump) -> float:
    """EPANET draws a one-point curve up to 4/3 of its head."""
    highest_m = max((head_m for _, head_m in pump.head_curve), default=0.0)
    return highest_m * (4 / 3 if len(pump.head_curve) == 1 else 1)


def blame_rules(site: Site, plan: Plan) -> Iterator[Remark]:
    """Plans the day again without all the rules, and then without each in turn."""
    keys = list(_keys(site.config))
    if not (plan.breaches and keys):
        return
    if not _holds_without(site, plan, keys):
        yield warning(
            "No plan holds the other limits even without the site rules. Mend those first."
        )
        return
    broken = {breach.subject for breach in plan.breaches}
    tried = sorted(keys, key=lambda key: key[1] not in broken)[:_MOST_TRIALS]
    culprits = [dotted(k) for k in tried if len(keys) == 1 or _holds_without(site, plan, [k])]
    if len(culprits) > 1:
        names = f"{', '.join(culprits[:-1])} and {culprits[-1]}"
        yield problem(f"{names} conflict: a plan holds every limit without any one of them.")
    elif culprits:
        yield problem(
            f"{culprits[0]} conflicts with the demand or the other limits: "
            "a plan holds all of those without it."
        )
    else:
        yield problem(
            "A plan holds without the site rules, but more than one of them must be eased."
        )


def _keys(config: Config) -> Iterator[_Key]:
    for table, names in _LIMITS.items():
        for subject, section in getattr(config, table).items():
            yield from (
                (table, subject, name) for name in names if name in section.model_fields_set
            )
    yield from (
        ("pressure", n) for n in ("max", "max_nodes") if n in config.pressure.model_fields_set
    )
    if config.site.cover_hours:
        yield "site", "cover_hours"


def _holds_without(site: Site, plan: Plan, keys: list[_Key]) -> bool:
    config = site.config
    for table, *subject, name in keys:
        sections = getattr(config, table)
        if subject:
            sections = sections | {subject[0]: _unset(sections[subject[0]], name)}
        config = config.model_copy(update={table: sections if subject else _unset(sections, name)})
    eased = replace(bind(config, site.network, site.source), clock=site.clock)
    limit_s = min(config.solver.time_limit_s, _TRIAL_S)
    return not Planner(eased).plan(plan.problem, None, limit_s).breaches


def _unset(section: BaseModel, name: str) -> BaseModel:
    default = type(section).model_fields[name].get_default(call_default_factory=True)
    return section.model_copy(update={name: default})
