"""Judging a simulated run: which limits it breaks, and what it costs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.breaches import Area, Breach, BreachKind, Finding, ranked
from milops_rt.limits.causes import Causes
from milops_rt.limits.rulebook import Rulebook
from milops_rt.limits.weights import LEVEL_TOLERANCE, PRESSURE_TOLERANCE, TOUCHING
from milops_rt.network.model import DAY_S
from milops_rt.network.outcome import Outcome
from milops_rt.site.ledger import Ledger, added_demand
from milops_rt.site.model import CUT_OFF_M, PumpLimits, Site, cut_off_m
from milops_rt.site.problem import Problem, PumpHistory, Step
from milops_rt.site.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Verdict:
    outcome: Outcome
    cost: float
    breaches: tuple[Breach, ...]
    """The most harmful first."""
    findings: tuple[Finding, ...]


def judge(site: Site, schedule: Schedule, outcome: Outcome) -> Verdict:
    """`outcome` is the schedule's simulation on the whole network, as it is."""
    problem = schedule.problem
    rules, forced = Rulebook(problem.suited(site), problem), problem.forced
    findings = tuple(rules.findings(outcome))
    forced = None if forced is None else forced[schedule.rows]
    breaches = [
        *hydraulic_breaches(site, problem.steps, outcome),
        *switching_breaches(site, schedule.steps, schedule.pieces, problem.histories, forced),
        *(finding.breach() for finding in findings if finding.broken),
    ]
    if not values_final_water(site, problem):
        breaches += final_breaches(site, problem.steps[-1], outcome.levels_m[-1])
    cost = Ledger.planned(problem, outcome).energy_cost + rules.charges(outcome)
    cost += sum(line.cost for line in added_demand(site, problem, outcome))
    return Verdict(outcome, cost, ranked(breaches), findings)


def values_final_water(site: Site, problem: Problem) -> bool:
    """The water left at the horizon's end has a price, in place of a level that it must reach."""
    return problem.uncertainty is not None and site.config.control.final_levels == "valued"


def hydraulic_breaches(site: Site, steps: Sequence[Step], outcome: Outcome) -> list[Breach]:
    """Failures, pressures and tank bands. A solution that has not converged proves nothing."""
    units, solved = site.network.units, ~outcome.failed
    found = []

    def note(kind: BreachKind, subject: str, broken: Bools, values: Floats, limit: float) -> None:
        if (broken := broken & solved).any():
            worst = values[broken].max() if kind in ("high", "full") else values[broken].min()
            found.append(
                Breach(kind, subject, steps[int(broken.argmax())].start, float(worst), limit)
            )

    # EPANET seldom converges while nodes are cut off, and that is then the breach to name.
    cut_off = (outcome.lowest_pressures_m < cut_off_m(site.network)).any(axis=1)
    unproven = outcome.failed | (outcome.unbalanced & ~cut_off)
    if unproven.any():
        first = int(unproven.argmax())
        links = [site.commanded[n] for n in np.flatnonzero(outcome.overridden[first])]
        found += [Breach("hydraulics", link, steps[first].start, 0, 0) for link in links or [""]]
    found += _node_breaches(site, steps, outcome)
    found += _pump_breaches(site, steps, outcome)
    slack_m, touch_m = LEVEL_TOLERANCE * units.length_m, TOUCHING * units.length_m
    for n, (tank, limits) in enumerate(zip(site.network.tanks, site.tanks, strict=True)):
        low_m, high_m = outcome.lowest_levels_m[:, n], outcome.highest_levels_m[:, n]
        if not limits.may_empty:
            note("empty", tank.id, low_m <= tank.min_level_m + touch_m, low_m, tank.min_level_m)
        if limits.min_level_m > tank.min_level_m:
            note("low", tank.id, low_m < limits.min_level_m - slack_m, low_m, limits.min_level_m)
        if limits.max_level_m < tank.max_level_m:
            note("high", tank.id, high_m > limits.max_level_m + slack_m, high_m, limits.max_level_m)
        if not limits.may_fill:
            note("full", tank.id, high_m >= tank.max_level_m - touch_m, high_m, tank.max_level_m)
    return found


def _node_breaches(site: Site, steps: Sequence[Step], outcome: Outcome) -> Iterator[Breach]:
    """One for each node, of lost supply if it has both that and low pressure."""
    pressures_m = np.where(outcome.failed[:, None], np.inf, outcome.lowest_pressures_m)
    short = pressures_m < site.floors_m - PRESSURE_TOLERANCE * site.network.units.pressure_m
    cut_off, causes = short & (pressures_m < cut_off_m(site.network)), Causes(site, outcome)
    for n in np.flatnonzero(short.any(axis=0)).tolist():
        kind: BreachKind = "supply" if cut_off[:, n].any() else "pressure"
        rows = np.flatnonzero((cut_off if kind == "supply" else short)[:, n]).tolist()
        node, first = site.setup.watched_nodes[n], steps[rows[0]]
        area = Area(
            (node,),
            *causes.at(node, rows[0], first.duration_s),
            until=steps[rows[-1]].end,
            broken_s=sum(steps[k].duration_s for k in rows),
        )
        worst_m = max(float(pressures_m[:, n].min()), CUT_OFF_M)
        yield Breach(kind, node, first.start, worst_m, float(site.floors_m[n]), area)


def _pump_breaches(site: Site, steps: Sequence[Step], outcome: Outcome) -> Iterator[Breach]:
    """One for each end of its range of flow that a pump passes."""
    ends = zip((1, -1), site.flow_ranges_m3s, site.flow_clearances_m3s(outcome), strict=True)
    for sign, limits_m3s, clear_m3s in ends:
        clear_m3s = np.where(outcome.failed[:, None], np.inf, clear_m3s)
        for n in np.flatnonzero((clear_m3s < 0).any(axis=0)).tolist():
            time, limit_m3s = steps[int((clear_m3s[:, n] < 0).argmax())].start, float(limits_m3s[n])
            worst_m3s = max(limit_m3s + sign * float(clear_m3s[:, n].min()), 0.0)
            yield Breach("pump_flow", site.pumps[n].id, time, worst_m3s, limit_m3s)


def final_breaches(site: Site, last: Step, levels_m: Floats) -> list[Breach]:
    slack_m = LEVEL_TOLERANCE * site.network.units.length_m
    return [
        Breach("final", tank.id, last.start, level_m, tank.final_level_m)
        for tank, level_m in zip(site.tanks, levels_m.tolist(), strict=True)
        if level_m < tank.final_level_m - slack_m
    ]


def switching_breaches(
    site: Site,
    steps: Sequence[Step],
    commands: Floats,
    histories: Mapping[str, PumpHistory] | None,
    forced: Floats | None = None,
) -> list[Breach]:
    """Starts in any 24 hours, and run and rest times. A switch that was forced is excused."""
    found: list[Breach] = []
    for n, pump in enumerate(site.pumps):
        if pump.restricts_switching:
            on = commands[:, n] > 0
            history = _repeating(steps, on) if histories is None else histories.get(pump.id)
            free = np.ones(len(on), dtype=bool) if forced is None else np.isnan(forced[:, n])
            first: dict[str, Breach] = {}
            for breach in _switches(pump, steps, on, free, history or PumpHistory()):
                first.setdefault(breach.kind, breach)
            found += first.values()
    return found


def _repeating(steps: Sequence[Step], on: Bools) -> PumpHistory:
    """The past of a pump whose schedule repeats; the horizon itself holds the day's starts."""
    changes = np.flatnonzero(on != on[-1])
    if not len(changes):
        return PumpHistory(bool(on[-1]))
    return PumpHistory(bool(on[-1]), sum(step.duration_s for step in steps[changes[-1] + 1 :]))


def _switches(
    pump: PumpLimits, steps: Sequence[Step], on: Bools, free: Bools, history: PumpHistory
) -> Iterator[Breach]:
    changed_s, starts_s = -history.unchanged_for_s, [-ago for ago in history.starts_ago_s]
    for k in np.flatnonzero(on != np.append(history.on, on[:-1])).tolist():
        time = steps[k].start
        now_s = (time - steps[0].start).total_seconds()
        least_s = pump.min_rest_s if on[k] else pump.min_run_s
        if free[k] and now_s - changed_s < least_s:
            yield Breach("rest" if on[k] else "run", pump.id, time, now_s - changed_s, least_s)
        changed_s = now_s
        if on[k] and pump.max_starts_per_day is not None:
            starts_s = [*(start for start in starts_s if start > now_s - DAY_S), now_s]
            if free[k] and len(starts_s) > pump.max_starts_per_day:
                yield Breach("starts", pump.id, time, len(starts_s), pump.max_starts_per_day)
