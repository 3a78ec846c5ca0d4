"""Degrading in order: a new plan, the last plan, the least harmful plan, the level rules."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import structlog

from milops_rt.arrays import Floats
from milops_rt.control.level_rules import LevelRules
from milops_rt.errors import MilopsError
from milops_rt.guard.setpoints import Source
from milops_rt.guard.verification import Verifier
from milops_rt.limits.breaches import Breach, severity, unsafe
from milops_rt.limits.wording import breach_json
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import PlanSource
from milops_rt.planning.starts import shifted
from milops_rt.planning.supervisor import PlannerClosed
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule
from milops_rt.site.service import tank_service
from milops_rt.wording import named

_KEPT = (0.85, 0.5, 0.2)  # of the steps before a plan's first breach
_OF_A_TANK = ("empty", "low", "high", "full", "cover", "reserve")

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
    breach: Breach | None = None
    """The worst that it will lead to, unless that is only a missed target."""

    @classmethod
    def of(cls, source: Source, reason: str, plan: Plan, failure: str | None = None) -> "Choice":
        worst = next(iter(unsafe(plan.breaches)), None)
        return cls(source, reason, plan, plan.commands[0], failure, worst)


def choose(verifier: Verifier, planner: PlanSource, rules: LevelRules, inputs: Inputs) -> Choice:
    """Whatever its source, a schedule counts only for what the guard's verifier finds of it."""
    site, problem, previous = verifier.site, inputs.problem, inputs.previous

    def new_plan() -> Plan:
        offer = planner.plan(problem, previous, inputs.time_limit_s)
        schedule = Schedule(problem, offer.commands, offer.switches)
        plan = Plan.of(schedule, verifier.verify(schedule), offer.predicted_levels_m)
        return replace(plan, stats=offer.stats)

    plan, failure = _attempt(new_plan)
    if plan and not unsafe(plan.breaches):
        reason = f"the best plan is safe, but {_worst(site, plan)}" if plan.breaches else ""
        return Choice.of("optimised", reason or "a new plan was verified", plan)
    why = f"even in the best plan {_worst(site, plan)}" if plan else f"no new plan: {failure}"
    kept = _verified(verifier, lambda: shifted(previous, problem)) if previous else None
    if kept and not unsafe(kept.breaches):
        return Choice.of("previous_plan", f"the last plan still holds; {why}", kept, failure)
    if plan:
        for part, make in _partly_on_rules(site, rules, plan):
            if (mended := _verified(verifier, make)) and not unsafe(mended.breaches):
                reason = f"a new plan was verified, which {part} on level rules because {why}"
                return Choice.of("optimised", reason, replace(mended, stats=plan.stats))
    commands = _ruled_commands(site, rules, problem)
    ruled = _verified(verifier, lambda: Schedule(problem, rules.schedule(problem, commands)))
    if not plan or plan.outcome.failed[0]:
        worst = next(iter(unsafe(ruled.breaches if ruled else ())), None)
        return Choice("fallback", f"running on level rules; {why}", None, commands, failure, worst)
    # A search that was cut short can leave a plan that is worse than no optimising at all.
    if ruled and severity(ruled.breaches) < severity(plan.breaches):
        return Choice.of("fallback", f"running the level rules' plan, which is safer; {why}", ruled)
    return Choice.of("fallback", f"running the least harmful plan; {why}", plan)


def _partly_on_rules(
    site: Site, rules: LevelRules, plan: Plan
) -> Iterator[tuple[str, Callable[[], Schedule]]]:
    """Ways to keep the sound part of a plan: its start, or the stations whose tanks it holds."""
    problem, breaches = plan.problem, unsafe(plan.breaches)
    first_breach = min(breach.time for breach in breaches)
    sound = sum(step.end <= first_breach for step in problem.steps)
    breached = {breach.subject for breach in breaches if breach.kind in _OF_A_TANK}
    tanks = [n for n, tank in enumerate(site.tanks) if tank.id in breached]
    ruled = np.zeros(len(site.commanded), dtype=bool)
    ruled[[column for tank in tanks for column in tank_service(site).filling(tank)]] = True

    def ending_after(steps: int) -> Schedule:
        switches = tuple(switch for switch in plan.switches if switch.row < steps)
        return Schedule(problem, rules.schedule(problem, plan.commands[:steps], switches), switches)

    def stations_ruled() -> Schedule:
        planned = plan.prevailing()
        held = replace(problem, forced=np.where(ruled, problem.all_forced(site), planned > 0))
        commands = rules.schedule(held, _ruled_commands(site, rules, held))
        return Schedule(problem, np.where(ruled, commands, planned))

    for steps in sorted({int(share * sound) for share in _KEPT} - {0}, reverse=True):
        yield "ends", partial(ending_after, steps)
    if ruled.any() and not ruled.all():
        yield f"fills {named('tank', [site.tanks[n].id for n in tanks])}", stations_ruled


def _ruled_commands(site: Site, rules: LevelRules, problem: Problem) -> Floats:
    forced = rule_limits(site, rules, problem)
    histories = [problem.history(pump.id) for pump in site.pumps]
    commands = rules.commands(
        problem.state.levels_m,
        np.array([float(past.on) for past in histories] + [0.0] * len(site.links)),
        period=problem.periods[0],
        forced=forced,
        running_s=[past.running_s for past in histories],
    )
    return rules.within_limits(problem, commands, forced)


def _worst(site: Site, plan: Plan) -> str:
    return str(breach_json(site, plan.breaches[0])["message"])


def rule_limits(site: Site, rules: LevelRules, problem: Problem) -> Floats:
    """What is forced, and what run, rest and start limits hold while no tank is in danger."""
    limits = np.full(len(site.commanded), np.nan)
    danger = rules.in_danger(problem.state.levels_m)
    for n, pump in enumerate(site.pumps):
        past = problem.history(pump.id)
        too_soon = past.unchanged_for_s < (pump.min_run_s if past.on else pump.min_rest_s)
        most = pump.max_starts_per_day
        spent = not past.on and most is not None and len(past.starts_ago_s) >= most
        if (too_soon or spent) and not danger[n]:
            limits[n] = past.on
    if problem.forced is not None:
        limits = np.where(np.isnan(problem.forced[0]), limits, problem.forced[0])
    return limits


def _verified(verifier: Verifier, make: Callable[[], Schedule]) -> Plan | None:
    """A schedule of the controller's own, brought within what is forced."""

    def verified() -> Plan:
        schedule = make().permitted(verifier.site)
        return Plan.of(schedule, verifier.verify(schedule))

    return _attempt(verified)[0]


def _attempt(make: Callable[[], Plan]) -> tuple[Plan | None, str | None]:
    try:
        return make(), None
    except PlannerClosed:
        raise
    except MilopsError as error:
        return None, str(error)
    except Exception as error:  # a planner's bug must not stop the pumps
        log.exception("planner_failed")
        return None, f"{type(error).__name__}: {error}"
