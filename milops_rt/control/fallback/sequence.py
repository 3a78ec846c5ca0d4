"""Degrading in order: a new plan, the last plan, the least harmful plan, the level rules."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import structlog

from milops_rt.arrays import Floats
from milops_rt.control.fallback.level_rules import LevelRules
from milops_rt.errors import MilopsError, SolverError
from milops_rt.limits.breaches import severity, unsafe
from milops_rt.limits.wording import breach_json
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import PlanSource
from milops_rt.planning.starts import shifted
from milops_rt.planning.supervisor import PlannerClosed
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, PumpHistory
from milops_rt.site.schedule import Schedule

Source = Literal["optimised", "previous_plan", "fallback"]
_KEPT = (0.85, 0.5, 0.2)  # of the steps before a plan's first breach

log = structlog.get_logger()


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a choice depends on, besides the site."""

    problem: Problem
    previous: Schedule | None
    time_limit_s: float


@dataclass(frozen=True, eq=False)
class Choice:
    source: Source
    reason: str
    plan: Plan | None
    """None under the level rules."""
    commands: Floats
    """For the first step."""
    solver_failure: str | None = None


def choose(site: Site, planner: PlanSource, rules: LevelRules, inputs: Inputs) -> Choice:
    problem, previous = inputs.problem, inputs.previous
    plan, failure = _attempt(site, lambda: planner.plan(problem, previous, inputs.time_limit_s))
    if plan and holds(plan):
        reason = f"the best plan is safe, but {worst_breach(site, plan)}" if plan.breaches else ""
        return Choice("optimised", reason or "a new plan was verified", plan, plan.commands[0])
    why = f"even in the best plan {worst_breach(site, plan)}" if plan else f"no new plan: {failure}"
    if previous:
        kept, _ = _attempt(site, lambda: planner.verify(**vars(shifted(previous, problem))))
        if kept and holds(kept):
            reason = f"the last plan still holds; {why}"
            return Choice("previous_plan", reason, kept, kept.commands[0], failure)
    if plan and (mended := _ending_on_rules(site, planner, rules, plan)):
        reason = f"a new plan was verified, which ends on level rules because {why}"
        return Choice("optimised", reason, mended, mended.commands[0])
    forced = rule_limits(site, rules, problem)
    commands = rules.commands(
        problem.state.levels_m,
        _running(site, problem),
        period=problem.periods[0],
        forced=forced,
        running_s=[history.running_s for history in _histories(site, problem)],
    )
    commands = rules.within_site_rules(problem, commands, forced)
    if not plan or plan.outcome.failed[0]:
        return Choice("fallback", f"running on level rules; {why}", None, commands, failure)
    # A search that was cut short can leave a plan that is worse than no optimising at all.
    ruled, _ = _attempt(site, lambda: planner.verify(problem, rules.schedule(problem, commands)))
    if ruled and severity(ruled.breaches) < severity(plan.breaches):
        reason = f"running the level rules' plan, which is safer; {why}"
        return Choice("fallback", reason, ruled, ruled.commands[0])
    return Choice("fallback", f"running the least harmful plan; {why}", plan, plan.commands[0])


def _ending_on_rules(site: Site, planner: PlanSource, rules: LevelRules, plan: Plan) -> Plan | None:
    """A plan that goes wrong only hours from now keeps its start, if the rules can finish it."""
    problem = plan.problem
    first_breach = min(breach.time for breach in unsafe(plan.breaches))
    sound = sum(step.end <= first_breach for step in problem.steps)

    def ending_after(steps: int) -> Plan:
        switches = tuple(switch for switch in plan.switches if switch.row < steps)
        commands = rules.schedule(problem, plan.commands[:steps], switches)
        return replace(planner.verify(problem, commands, switches), stats=plan.stats)

    for steps in sorted({int(share * sound) for share in _KEPT} - {0}, reverse=True):
        mended, _ = _attempt(site, partial(ending_after, steps))
        if mended and holds(mended):
            return mended
    return None


def holds(plan: Plan) -> bool:
    """A target, such as a final level, is a day away, and later plans can still reach it."""
    return not unsafe(plan.breaches)


def worst_breach(site: Site, plan: Plan) -> str:
    return str(breach_json(site, plan.breaches[0])["message"])


def rule_limits(site: Site, rules: LevelRules, problem: Problem) -> Floats:
    """What is forced, and what run, rest and start limits hold while no tank is in danger."""
    limits = np.full(len(site.commanded), np.nan)
    danger = rules.in_danger(problem.state.levels_m)
    for n, (pump, past) in enumerate(zip(site.pumps, _histories(site, problem), strict=True)):
        too_soon = past.unchanged_for_s < (pump.min_run_s if past.on else pump.min_rest_s)
        most = pump.max_starts_per_day
        spent = not past.on and most is not None and len(past.starts_ago_s) >= most
        if (too_soon or spent) and not danger[n]:
            limits[n] = past.on
    if problem.forced is not None:
        limits = np.where(np.isnan(problem.forced[0]), limits, problem.forced[0])
    return limits


def _histories(site: Site, problem: Problem) -> list[PumpHistory]:
    return [(problem.histories or {}).get(pump.id, PumpHistory()) for pump in site.pumps]


def _running(site: Site, problem: Problem) -> Floats:
    return np.array(
        [float(past.on) for past in _histories(site, problem)] + [0.0] * len(site.links)
    )


def _attempt(site: Site, make: Callable[[], Plan]) -> tuple[Plan | None, str | None]:
    try:
        plan = make()
        _check_commands(site, plan)
    except PlannerClosed:
        raise
    except MilopsError as error:
        return None, str(error)
    except Exception as error:  # a planner's bug must not stop the pumps
        log.exception("planner_failed")
        return None, f"{type(error).__name__}: {error}"
    return plan, None


def _check_commands(site: Site, plan: Plan) -> None:
    """The last check before a PLC, which relies on nothing in the planner."""
    commands, (lowest, highest) = plan.pieces, site.command_ranges
    forced = None if plan.problem.forced is None else plan.problem.forced[plan.rows]
    if not ((commands == 0) | ((commands >= lowest) & (commands <= highest))).all():
        raise SolverError("the plan has a speed outside its pump's limits, or such a valve setting")
    if forced is not None and not (np.isnan(forced) | ((commands > 0) == (forced > 0))).all():
        raise SolverError("the plan ignores an order or an unavailable pump")
