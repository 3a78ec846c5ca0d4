"""The day that `plan`, `init` and `check` plan: from the file's time zero and initial levels."""

from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np

from milops_rt.forecasting.demand.recorded import RecordedDemand, load_demand
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.limits.cover import with_cover_floors
from milops_rt.site.cautions import cautions
from milops_rt.site.file_patterns import FilePatterns
from milops_rt.site.model import Site
from milops_rt.site.problem import Circumstances, Problem, horizon_steps
from milops_rt.site.timeline import Minutes
from milops_rt.tariffs.other_power import OtherPower
from milops_rt.tariffs.prices import Prices


def single_day_problem(site: Site, day: date | None = None) -> tuple[Problem, tuple[str, ...]]:
    """Also what the user should know about its demand, its prices and its settings.

    `day` chooses the prices and the forecast from `demand.history`. The file's patterns start
    from their beginning on any day.
    """
    prices, path = Prices(site), site.config.demand.history
    prices.fetch(datetime.now(UTC))
    history = load_demand(site, path) if path else None
    day = day or _day_with_prices(site, prices) or _day_after(site, history)
    if day != site.clock.first_day:
        site = replace(site, clock=replace(site.clock, first_day=day))
        fetched, prices = prices, Prices(site)
        prices.take_over(fetched)
    steps = horizon_steps(site, site.clock.time_zero, aligned=False)
    spans = [(step.start, step.duration_s) for step in steps]
    outlook = Forecaster(site, prices).outlook(steps[0].start, spans)
    learnt = bool(history and history.until(steps[0].start))
    problem = Problem(
        steps,
        site.initial_state,
        outlook.prices_per_kwh,
        demand_factors=outlook.demand_factors if learnt else None,
        circumstances=Circumstances(
            meters=outlook.meters, carbon_g_per_kwh=outlook.carbon_g_per_kwh
        ),
    )
    problem = with_cover_floors(site, problem)
    return problem, (_demand_note(site, problem, history), *outlook.notes, *cautions(site))


def _demand_note(site: Site, problem: Problem, history: RecordedDemand | None) -> str:
    if not history or (path := site.config.demand.history) is None:
        return "Demand follows the network file's patterns."
    first, last = (time.astimezone(site.clock.zone) for time in (history.start, history.end))
    if problem.demand_factors is None:
        return (
            f"Demand follows the network file's patterns, because {path.name} begins only on "
            f"{first:%Y-%m-%d}. Choose a later day with --start."
        )
    patterns = FilePatterns(site)
    minutes = Minutes([(step.start, step.duration_s) for step in problem.steps], site.clock.zone)
    *zones, total = (minutes.means(patterns.demand_m3s(m, minutes.wall_s)) for m in patterns.meters)
    file_m3s = np.column_stack([*zones, total - sum(zones)])
    share = (file_m3s * problem.demand_factors).sum() / (file_m3s.sum() or 1.0)
    return (
        f"Demand is forecast from {path.name}, up to "
        f"{min(last, problem.steps[0].start.astimezone(site.clock.zone)):%Y-%m-%d %H:%M}. "
        f"It comes to {share:.0%} of the network file's."
    )


def _day_after(site: Site, history: RecordedDemand | None) -> date:
    """The first day that the record does not reach into; a fixed day without a record."""
    return _first_day_from(site, history.end) if history else site.clock.first_day


def _day_with_prices(site: Site, prices: Prices) -> date | None:
    """Today if the series of prices, or else of generation, holds it; else its first day."""
    clock, coverage = site.clock, prices.coverage or OtherPower(site).coverage
    if coverage is None:
        return None
    first, last = coverage
    today = datetime.now(clock.zone).date()
    if first <= replace(clock, first_day=today).time_zero < last:
        return today
    return _first_day_from(site, first)


def _first_day_from(site: Site, moment: datetime) -> date:
    day = moment.astimezone(site.clock.zone).date()
    return day + timedelta(days=replace(site.clock, first_day=day).time_zero < moment)
