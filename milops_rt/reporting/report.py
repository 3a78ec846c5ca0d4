"""The HTML report of a replay, backtest or plan: one file, with no script or outside asset."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from milops_rt.limits.wording import breach_json
from milops_rt.network.model import DAY_S
from milops_rt.planning.plan import Plan
from milops_rt.reporting import charts
from milops_rt.reporting.axes import TimeAxis
from milops_rt.reporting.backtest_result import BacktestResult, split_saving
from milops_rt.reporting.network_map import draw_map
from milops_rt.reporting.pages import render
from milops_rt.reporting.record import Record, plan_record
from milops_rt.reporting.replay_result import ReplayResult, by_day, caveats
from milops_rt.reporting.rule_table import rule_rows
from milops_rt.reporting.water import latest_figures
from milops_rt.reporting.writing import write_text
from milops_rt.site.model import CUT_OFF_M, Site

_LOWEST_NODES = 8
_LEGIBLE_DAYS = 15
_DAYS_AS_BARS = range(3, 46)


@dataclass(frozen=True)
class _Timeline:
    """The charts of a stretch of steps."""

    axis: TimeAxis
    prices: charts.Chart | None
    strips: dict[str, charts.Chart]
    levels: dict[str, charts.Chart]


@dataclass(frozen=True)
class _Pressure:
    node: str
    lowest: float
    floor: float | None
    time: datetime
    baseline: float | None
    breached: bool


def write_plan_report(site: Site, plan: Plan, path: Path) -> None:
    values = _shared(site, plan_record(site, plan), None)
    write_text(path, render("report.html", site, result=None, backtest=None, plan=plan, **values))


def write_backtest_report(site: Site, result: BacktestResult, path: Path) -> None:
    if result.replay:
        write_replay_report(site, result.replay, path, result)
        return
    record = result.recorded
    axis, ends = TimeAxis(record.starts[0], record.end, site.clock.zone), record.edges[1:]
    runs = {"predicted": result.modelled_levels_m, "measured": record.levels_m}
    levels = {
        tank.id: charts.level_chart(site, n, axis, {s: (ends, m[:, n]) for s, m in runs.items()})
        for n, tank in enumerate(site.tanks)
    }
    write_text(path, render("no_claim.html", site, backtest=result, record=record, levels=levels))


def write_replay_report(
    site: Site, result: ReplayResult, path: Path, backtest: BacktestResult | None = None
) -> None:
    record, baseline, cycles = result.record, result.baseline, result.cycles
    axis = TimeAxis(record.starts[0], record.end, site.clock.zone, most_ticks=7)
    days = by_day(site, result)
    daily = {
        "running": np.array([day.cost for day in days]),
        "baseline-bar": np.array([day.baseline_cost for day in days]),
    }
    so_far = {
        style: np.append(0, run.costs.sum(axis=1).cumsum())
        for style, run in (("baseline", baseline), ("measured", record))
    }
    latencies = ([cycle.time for cycle in cycles], np.array([cycle.seconds for cycle in cycles]))
    page = render(
        "report.html",
        site,
        result=result,
        plan=None,
        backtest=backtest,
        caveats=caveats(site, result),
        parts=split_saving(result.saving, record, baseline),
        daily=charts.bar_chart(axis, [*(day.start for day in days), record.end], daily)
        if len(days) in _DAYS_AS_BARS
        else None,
        water=[latest_figures(site, run) for run in (record, baseline)],
        so_far=charts.line_chart(axis, record.edges, so_far),
        latency=charts.spike_chart(axis, latencies),
        **_shared(site, record, baseline),
    )
    write_text(path, page)


def _shared(site: Site, record: Record, baseline: Record | None) -> dict[str, Any]:
    steps, week = len(record.starts), 7 * DAY_S // site.step_s
    firsts = range(0, steps, week) if steps * site.step_s > _LEGIBLE_DAYS * DAY_S else ()
    breached = {b.subject for b in record.breaches if b.kind in ("pressure", "supply")}
    pressures = _pressures(site, record, baseline, breached)
    return {
        "site_tanks": site.tanks,
        "scheduled_links": site.links,
        "pumps": site.network.pumps,
        "record": record,
        "baseline": baseline,
        "whole": _timeline(site, record, baseline, 0, steps),
        "weeks": [_timeline(site, record, baseline, k, min(k + week, steps)) for k in firsts],
        "rules": rule_rows(site, record.findings),
        "breaches": _breaches(site, record),
        "baseline_breaches": _breaches(site, baseline) if baseline else [],
        "pressures": pressures,
        "map": draw_map(site.network, [row.node for row in pressures], breached),
    }


def _timeline(
    site: Site, record: Record, baseline: Record | None, first: int, last: int
) -> _Timeline:
    rows, edges = slice(first, last), record.edges[first : last + 1]
    axis, prices = TimeAxis(edges[0], edges[-1], site.clock.zone), record.prices_per_kwh[rows]
    duty = (record.speeds * record.running_s / record.durations_s[:, None])[rows]
    duty = duty / np.maximum(record.speeds.max(axis=0), 1.0)
    strips = {
        pump.id: charts.schedule_strip(axis, edges, duty[:, n], prices[:, n])
        for n, pump in enumerate(site.network.pumps)
    }
    for n, link in enumerate(site.commanded):
        times, commands = record.timeline(n, first, last)
        if n >= len(site.pumps):
            strips[link] = charts.schedule_strip(
                axis, times, commands / site.command_ranges[1][n], None
            )
        elif record.switches:
            steps = np.cumsum([time in edges for time in times[:-1]]) - 1
            heights = commands / max(commands.max(), 1.0)
            shades = prices[steps, site.pump_columns[n]]
            strips[link] = charts.schedule_strip(axis, times, heights, shades)
    levels_m = {
        style: np.vstack([run.initial_levels_m, run.levels_m])[first : last + 1]
        for style, run in (("baseline", baseline), ("measured", record))
        if run
    }
    levels = {
        tank.id: charts.level_chart(
            site, n, axis, {s: (edges, m[:, n]) for s, m in levels_m.items()}
        )
        for n, tank in enumerate(site.tanks)
    }
    price_chart = charts.price_chart(axis, edges, prices) if prices.size else None
    return _Timeline(axis, price_chart, strips, levels)


def _breaches(site: Site, record: Record) -> list[tuple[datetime, str]]:
    return [(breach.time, breach_json(site, breach)["message"]) for breach in record.breaches]


def _pressures(
    site: Site, record: Record, baseline: Record | None, breached: set[str]
) -> list[_Pressure]:
    """The nodes that came nearest their floors; where there are none, the lowest."""
    unit_m, floors_m = site.network.units.pressure_m, site.pressure_floors_m
    lowest, others = record.lowest_pressures, baseline.lowest_pressures if baseline else {}
    nearest = sorted(lowest, key=lambda node: lowest[node][0] - floors_m[node])[:_LOWEST_NODES]
    return [
        _Pressure(
            node,
            lowest[node][0] / unit_m,
            floors_m[node] / unit_m if floors_m[node] > CUT_OFF_M else None,
            lowest[node][1],
            others[node][0] / unit_m if node in others else None,
            node in breached,
        )
        for node in nearest
    ]
