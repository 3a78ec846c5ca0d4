"""What if: one plan with a change and one without, from the live state, side by side."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import groupby

import numpy as np

from milops_rt.advice.situation import Sandbox, Situation
from milops_rt.arrays import Bools
from milops_rt.control.replanning import boundary_after
from milops_rt.errors import InputError, suggest
from milops_rt.limits.breaches import unsafe
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import PlanSource
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule
from milops_rt.telemetry.orders import Override, dated, replaces

_DAY, _RECOVERY = timedelta(days=1), timedelta(hours=8)
_PLAN_S, _NODES = 2.0, 500
"""A plan has so much processor time for a day of so many nodes, and more in proportion."""
_AGAIN = 0.6  # of that, for a plan that is all but the one in force
_STARVED, _MOST_STRETCH = 0.6, 8.0
_SHED_PRICE = 30.0
"""Times the highest price: the plan then draws in the window only what its limits need."""


@dataclass(frozen=True)
class Shed:
    """How little can be drawn between two times?"""

    start: datetime
    until: datetime
    group: str | None = None


@dataclass(frozen=True)
class Question:
    orders: tuple[Override, ...] = ()
    demand_factor: float = 1.0
    shed: Shed | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    site: Site
    plan: Plan
    baseline: Plan
    orders: tuple[Override, ...]
    """To bring the plan about: those that were asked, and those that shed load."""
    replaced: tuple[Override, ...] = ()
    shed_kw: tuple[float, float] | None = None
    """The mean power in the window, without the change and with it."""
    notes: tuple[str, ...] = ()


def compare(situation: Situation, question: Question, planner: PlanSource) -> Comparison:
    """Raises InputError for an order that would be refused."""
    start, end, reach = _span(situation, question)
    sandbox = situation.sandbox(start, end)
    plant, site, usual = sandbox.plant, sandbox.plant.site, sandbox.problem()
    replaced = [old for order in question.orders for old in plant.order(order, sandbox.now)]
    budget = _Budget(site, planner)
    is_as_planned = start - situation.now < _DAY and site.step_count == situation.site.step_count

    def changed(previous: Schedule, window: Bools | None = None) -> Plan:
        problem = _with_demand(sandbox, question.demand_factor)
        if window is not None:
            dear = _SHED_PRICE * (np.abs(problem.prices_per_kwh).max() or 1.0)
            problem = replace(problem, prices_per_kwh=problem.prices_per_kwh + dear * window)
        return budget.plan(problem, previous)

    plan = baseline = budget.plan(usual, sandbox.last_plan, _AGAIN if is_as_planned else 1.0)
    orders, shed_kw = question.orders, None
    if question.shed:
        window = _window(site, usual, question.shed)
        plan = changed(baseline, window)
        for order in (stops := tuple(_stops(site, plan, window, question.shed))):
            replaced += plant.order(order, sandbox.now)
        orders += stops
    if question != Question():
        plan = changed(plan)
    if question.shed:
        shed_kw = _mean_kw(baseline, window), _mean_kw(plan, window)
    notes = []
    if plan.stats.timed_out and unsafe(plan.breaches):
        notes.append("The search ran out of time. A longer one might avoid some of the breaches.")
    if start - situation.now >= _DAY:
        notes.append(f"It starts on {dated(site, start)}, with the tanks as they are now.")
    if (last := usual.steps[-1].end) < reach:
        notes.append(f"It looks no further than {dated(site, last)}, although the orders do.")
    return Comparison(site, plan, baseline, orders, tuple(replaced), shed_kw, tuple(notes))


def _span(situation: Situation, question: Question) -> tuple[datetime, datetime, datetime]:
    """The horizon's start and end, and the end of the last change.

    Whole days are skipped while a day is still left to prepare. After the change there is time to
    recover from it. Cancelling an order is a change for as long as that order lasts.
    """
    site, now = situation.site, situation.now.replace(microsecond=0)
    changes: list[Override | Shed] = [*question.orders, *filter(None, [question.shed])]
    changes += [
        old for old in situation.orders if any(replaces(order, old) for order in question.orders)
    ]
    spans = [(change.start, change.until) for change in changes if change.until > situation.now]
    first, reach = min(spans, default=(now, now))[0], max((s[1] for s in spans), default=now)
    start = now + max((first - now) // _DAY - 1, 0) * _DAY
    if (boundary := boundary_after(site, start)) - start < timedelta(minutes=1):
        start = boundary
    usual_end = site.step_start(start) + timedelta(hours=site.config.horizon.hours)
    return start, max(usual_end, reach + min(_RECOVERY, (usual_end - start) / 3)), reach


class _Budget:
    """On a busy machine an answer takes longer, rather than being wrong."""

    def __init__(self, site: Site, planner: PlanSource) -> None:
        size = max(len(site.network.nodes) / _NODES, 1) * max(site.config.horizon.hours / 24, 1)
        self._limit_s = min(_PLAN_S * size, max(site.config.solver.time_limit_s, _PLAN_S))
        self._planner, self._stretch = planner, 1.0
        planner.use(site)

    def plan(self, problem: Problem, previous: Schedule | None, share: float = 1.0) -> Plan:
        wanted_s = share * self._limit_s
        plan = self._planner.plan(problem, previous, wanted_s * self._stretch)
        if not plan.stats.timed_out or (got_s := plan.stats.processor_s) >= _STARVED * wanted_s:
            return plan
        self._stretch = min(plan.stats.seconds / max(got_s, 1e-3), _MOST_STRETCH)
        return self._planner.plan(problem, plan, wanted_s * self._stretch)


def _with_demand(sandbox: Sandbox, factor: float) -> Problem:
    problem = sandbox.problem()
    assert problem.demand_factors is not None
    return replace(problem, demand_factors=problem.demand_factors * factor)


def _window(site: Site, problem: Problem, shed: Shed) -> Bools:
    """By step and pump: the steps that it touches, as with a cap."""
    pumps = np.ones(len(site.network.pumps), dtype=bool)
    if shed.group is not None:
        groups = {group.name: group.pumps for group in site.groups if group.pumps}
        if shed.group not in groups:
            raise InputError(f"There is no group {shed.group!r}. {suggest(shed.group, groups)}")
        pumps = np.isin(np.arange(len(pumps)), groups[shed.group])
    return np.outer([s.start < shed.until and shed.start < s.end for s in problem.steps], pumps)


def _stops(site: Site, plan: Plan, window: Bools, shed: Shed) -> Iterator[Override]:
    """An order for each stretch of whole steps in the window for which a pump is off."""
    idle = plan.step_means(plan.pieces) == 0
    name = f"shed {dated(site, shed.start)}"
    for n, pump in enumerate(site.pumps):
        off = zip(idle[:, n] & window[:, site.pump_columns[n]], plan.problem.steps, strict=True)
        spells = (
            [step for _, step in pairs] for is_off, pairs in groupby(off, lambda p: p[0]) if is_off
        )
        for count, steps in enumerate(spells, 1):
            own = f"{name} ({count})" if count > 1 else name
            yield Override("off", pump.id, steps[0].start, steps[-1].end, id=own)


def _mean_kw(plan: Plan, window: Bools) -> float:
    hours = plan.problem.durations_s[window.any(axis=1)].sum() / 3600
    return float(plan.outcome.energy_kwh[window].sum() / hours) if hours else 0.0
