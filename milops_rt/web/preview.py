"""A what-if's answer as the page shows it: beside the plan with no change."""

from typing import Any

import numpy as np

from milops_rt.advice.what_if import Comparison
from milops_rt.planning.plan import Plan
from milops_rt.reporting import charts
from milops_rt.reporting.axes import TimeAxis
from milops_rt.reporting.pages import render
from milops_rt.telemetry.orders import in_words

_MOST_CHARTS = 8


def render_preview(comparison: Comparison, answer: dict[str, Any]) -> str:
    """Of many tanks and pumps, those that the change affects most."""
    site, plan, baseline = comparison.site, comparison.plan, comparison.baseline
    time = TimeAxis(plan.steps[0].start, plan.steps[-1].end, site.clock.zone, most_ticks=5)
    heights_m = [max(tank.height_m, 1e-9) for tank in site.network.tanks]
    moved = np.abs(plan.outcome.levels_m - baseline.outcome.levels_m).max(axis=0) / heights_m
    broken = {breach.subject for breach in plan.breaches}
    tanks = sorted(
        range(len(site.tanks)), key=lambda n: (site.tanks[n].id not in broken, -moved[n])
    )
    switched = np.abs(plan.step_means(plan.pieces) - baseline.step_means(baseline.pieces)).sum(
        axis=0
    )
    pumps = sorted(np.argsort(-switched[: len(site.pumps)], kind="stable")[:_MOST_CHARTS].tolist())

    def level_chart(n: int) -> charts.Chart:
        series = {
            "baseline": charts.planned_levels(baseline, n),
            "measured": charts.planned_levels(plan, n),
        }
        return charts.with_floors(charts.level_chart(site, n, time, series), site, plan, n)

    def strip(shown: Plan, n: int) -> charts.Chart:
        duty = shown.pieces[:, n] / site.command_ranges[1][n]
        return charts.schedule_strip(time, charts.planned_edges(shown), duty, None)

    return render(
        "preview.html",
        site,
        answer=answer,
        orders=[in_words(site, order) for order in comparison.orders],
        replaced=[in_words(site, order) for order in comparison.replaced],
        breaches=zip(plan.breaches, answer["breaches"], strict=True),
        anyway={(breach.kind, breach.subject) for breach in baseline.breaches},
        time=time,
        tanks=[(site.tanks[n].id, level_chart(n)) for n in tanks[:_MOST_CHARTS]],
        pumps=[(site.pumps[n].id, strip(plan, n), strip(baseline, n)) for n in pumps],
        is_cut=max(len(site.tanks), len(site.pumps)) > _MOST_CHARTS,
    )
