"""Why each pump is on or off now: the opposite is simulated, and a sentence says what it did."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from milops_rt.advice.stored_water import extra_cost
from milops_rt.arrays import Bools
from milops_rt.limits.breaches import Breach, ranked
from milops_rt.limits.judging import hydraulic_breaches, judge
from milops_rt.limits.wording import breach_json
from milops_rt.network.outcome import Outcome
from milops_rt.network.simulator import Simulator
from milops_rt.planning.plan import Plan
from milops_rt.reporting.pages import number
from milops_rt.site.model import Site
from milops_rt.site.schedule import Schedule
from milops_rt.telemetry.orders import dated

_MOST_WORK = 2_000_000
"""Nodes × hydraulic solutions, for all pumps. Beyond it only the coming step is simulated."""
_OVERHEAD_NODES = 100
_LEAST_TRIAL_S = 900
_LEAST_COST, _LEAST_LEVEL = 0.005, 0.01


@dataclass(frozen=True, eq=False)
class Opposite:
    """A plan in which one pump does the other thing from now."""

    schedule: Schedule
    until_s: float
    makes_up_s: float | None
    """From when the pump makes up for it, for as long, if it does."""


@dataclass(frozen=True)
class PlanReasons:
    plan_id: str = ""
    reasons: Mapping[str, str] = field(default_factory=dict)
    changes: tuple[str, ...] | None = None
    """Since the last plan, if there was one."""


def reasons_for(site: Site, plan: Plan, fixed: Mapping[str, str] | None = None) -> dict[str, str]:
    """By scheduled pump. `fixed` says what holds each pump for which the plan had no choice."""
    return dict(Explainer(site, plan).reasons(fixed or {}))


class Explainer:
    def __init__(self, site: Site, plan: Plan) -> None:
        self._site, self._plan, self._problem = site, plan, plan.problem
        self._forced = plan.problem.all_forced(site)[plan.rows]
        self._end_s = float(plan.durations_s.sum())

    def reasons(self, fixed: Mapping[str, str]) -> Iterator[tuple[str, str]]:
        pieces, local = self._plan.pieces, self._problem.local_links(0)
        for n, pump in enumerate(self._site.pumps):
            if pump.id in local:
                yield pump.id, "Left to its PLC, which the plan allows for."
            elif not np.isnan(self._forced[0, n]):
                cause = fixed.get(pump.id, "an order or an interlock leaves no choice")
                yield pump.id, f"{'Running' if pieces[0, n] else 'Off'} because {cause}."
            else:
                yield pump.id, self._sentence(n)

    def opposite(self, n: int) -> Opposite:
        """The pump does the other thing for the coming step: the least change that an order makes.

        It makes up for that at its next planned switch, if it has one and is free then.
        """
        plan, on = self._plan, self._plan.pieces[:, n] > 0
        turn_s, back_s = [*self._changes_s(on), self._end_s, self._end_s][:2]
        free_s = [*self._changes_s(np.isnan(self._forced[:, n])), self._end_s][0]
        span_s = min(self._first_end_s, turn_s, back_s - turn_s)
        swaps = self._looks_to_the_end and span_s > 0 and turn_s + span_s <= free_s
        if not swaps:
            span_s = min(self._first_end_s, turn_s, free_s)
        times_s = np.union1d(plan.offsets_s, [span_s, turn_s + span_s] if swaps else [span_s])
        rows, (lowest, highest) = plan.at(times_s).copy(), self._site.command_ranges
        speed = next(iter(plan.pieces[on, n]), np.clip(1.0, lowest[n], highest[n]))
        rows[times_s < span_s, n] = speed * (not on[0])
        if swaps:
            rows[(turn_s <= times_s) & (times_s < turn_s + span_s), n] = speed * on[0]
        schedule = Schedule.from_times(self._problem, times_s, rows)
        return Opposite(schedule, span_s, turn_s if swaps else None)

    def _sentence(self, n: int) -> str:
        on, opposite = self._plan.pieces[:, n] > 0, self.opposite(n)
        turn_s = next(iter(self._changes_s(on)), None)
        state = "Running" if on[0] else "Off"
        state += f" until {self._clock(turn_s)}" if turn_s else " for the whole plan"
        until, later_s = self._clock(opposite.until_s), opposite.makes_up_s
        change = f"{'stopping' if on[0] else 'running'} it until {until}"
        if later_s is not None:
            later = f"{self._clock(later_s)} to {self._clock(later_s + opposite.until_s)}"
            change += f" and making up from {later}" if on[0] else f" instead of from {later}"
        outcome, breaches, dearer = self._simulate(opposite)
        known = {(breach.kind, breach.subject) for breach in self._plan.breaches}
        nodes = {node for b in self._plan.breaches if b.area for node in b.area.nodes}
        for breach in (b for b in breaches if (b.kind, b.subject) not in known):
            if not (breach.area and nodes.issuperset(breach.area.nodes)):
                return f"{state}: {change} would mean that {self._broken(breach)}."
        if later_s is not None and dearer >= _LEAST_COST:
            return f"{state}, which saves {number(dearer)} against {change}."
        money = f"cost {number(dearer)} more" if dearer > 0 else f"save {number(-dearer)}"
        effects = ["cost the same" if abs(dearer) < _LEAST_COST else money]
        effects += self._level_effect(outcome, opposite, -1 if on[0] else 1)
        if self._starts(opposite.schedule, n) > self._starts(self._plan, n):
            effects.append("take one more start")
        *others, last = effects
        return f"{state}: {change} would {', '.join([*others, 'and ' * bool(others) + last])}."

    def _simulate(self, opposite: Opposite) -> tuple[Outcome, tuple[Breach, ...], float]:
        """Also its breaches, and how much more it costs than the plan."""
        site, plan, problem, schedule = self._site, self._plan, self._problem, opposite.schedule
        count = len(problem.steps) if self._looks_to_the_end else self._row(opposite.until_s) + 1
        switches = [switch for switch in schedule.switches if switch.row < count]
        periods, commands = problem.periods[:count], schedule.commands[:count]
        outcome = self._simulator.run(periods, commands, problem.start(site), switches)
        if not self._looks_to_the_end:
            added_kwh = outcome.energy_kwh - plan.outcome.energy_kwh[:count]
            breaches = ranked(hydraulic_breaches(site, problem.steps[:count], outcome))
            return outcome, breaches, float((added_kwh * problem.prices_per_kwh[:count]).sum())
        other = Plan.of(schedule, judge(site, schedule, outcome))
        if opposite.makes_up_s is None:  # the sentence gives the level as well
            return outcome, other.breaches, other.cost - plan.cost
        return outcome, other.breaches, extra_cost(site, other, plan)

    def _level_effect(self, outcome: Outcome, opposite: Opposite, sign: int) -> list[str]:
        """On the tank that the pump fills most, for its height, at the end of the opposite."""
        site, row, units = self._site, self._row(opposite.until_s), self._site.network.units
        if not site.tanks:
            return []
        levels_m, planned_m = outcome.levels_m[row], self._plan.outcome.levels_m[row]
        heights_m = [max(tank.height_m, 1e-9) for tank in site.network.tanks]
        n = int((sign * (levels_m - planned_m) / heights_m).argmax())
        level, planned = levels_m[n] / units.length_m, planned_m[n] / units.length_m
        if abs(level - planned) < _LEAST_LEVEL:
            return []
        at = self._at(self._problem.steps[row].end)
        tank = site.tanks[n].id
        return [f"leave tank {tank} at {level:.2f} {units.length} at {at}, not {planned:.2f}"]

    def _broken(self, breach: Breach) -> str:
        message = str(breach_json(self._site, breach)["message"])
        if breach.area or breach.kind == "final":
            return message
        return f"{message}, from {self._at(breach.time)}"

    def _starts(self, schedule: Schedule, n: int) -> int:
        on = np.append(self._plan.on_before(self._site)[n], schedule.pieces[:, n] > 0)
        return int((on[1:] & ~on[:-1]).sum())

    def _changes_s(self, states: Bools) -> list[float]:
        return [float(s) for s in self._plan.offsets_s[1:][states[1:] != states[:-1]]]

    def _row(self, until_s: float) -> int:
        """The step in which a span from the start ends."""
        return int(np.searchsorted(self._problem.offsets_s, until_s)) - 1

    def _clock(self, offset_s: float) -> str:
        return self._at(self._problem.steps[0].start + timedelta(seconds=offset_s))

    def _at(self, moment: datetime) -> str:
        return clock_time(self._site, moment, self._problem.steps[0].start)

    @cached_property
    def _first_end_s(self) -> float:
        ends_s = np.cumsum(self._problem.durations_s)
        return float(ends_s[min(int(np.searchsorted(ends_s, _LEAST_TRIAL_S)), len(ends_s) - 1)])

    @cached_property
    def _looks_to_the_end(self) -> bool:
        solutions = len(self._site.pumps) * self._end_s / self._simulator.hydraulic_step_s
        return solutions * (len(self._site.network.nodes) + _OVERHEAD_NODES) <= _MOST_WORK

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._site.network, self._site.setup)


def clock_time(site: Site, moment: datetime, now: datetime) -> str:
    """With its date if it is a day or more away, when the time alone could mean two."""
    if moment - site.step_start(now) >= timedelta(days=1):
        return dated(site, moment)
    return f"{moment.astimezone(site.clock.zone):%H:%M}"


def changes_since(site: Site, plan: Plan, last: Plan) -> list[str]:
    """For each pump whose times differ, as far as both plans reach: the first run that does."""
    start, end = plan.steps[0].start, min(plan.steps[-1].end, last.steps[-1].end)
    if last.commands.shape[1] != plan.commands.shape[1] or last.steps[0].start > start:
        return []

    def runs(schedule: Schedule, n: int) -> list[tuple[datetime, datetime]]:
        found: list[tuple[datetime, datetime]] = []
        for step, command in zip(schedule.steps, schedule.pieces[:, n].tolist(), strict=True):
            if command > 0 and start < step.end and step.start < end:
                goes_on = found and found[-1][1] == step.start
                found.append((found.pop()[0] if goes_on else max(step.start, start), step.end))
        return [(first, min(until, end)) for first, until in found]

    def words(run: tuple[datetime, datetime]) -> str:
        return "from " + " to ".join(clock_time(site, moment, start) for moment in run)

    sentences = []
    for n, pump in enumerate(site.pumps):
        are, were = runs(plan, n), runs(last, n)
        new, old = [run for run in are if run not in were], [run for run in were if run not in are]
        if new:
            instead = f"not {words(old[0])}" if old else "which is new"
            sentences.append(f"Pump {pump.id} runs {words(new[0])}, {instead}.")
        elif old:
            sentences.append(f"Pump {pump.id} no longer runs {words(old[0])}.")
    return sentences
