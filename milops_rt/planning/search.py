"""One search for a plan: its clock, its simulator, and the best schedule so far."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.breaches import Rank, rank_of, unsafe
from milops_rt.limits.judging import judge
from milops_rt.limits.rules.demand_charge import price_per_kw
from milops_rt.network.outcome import Outcome, Switches
from milops_rt.network.simulator import Simulator
from milops_rt.planning.closed_loop import LiveTerms
from milops_rt.planning.objective import SHORTFALL_PER_M, WORST_SHORTFALL_M, Objective, by_rank
from milops_rt.planning.plan import Plan, PlanStats
from milops_rt.planning.simulators import Simulators
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule
from milops_rt.solvers.interface import Effort, Solution, Solver

_BILLED = ("energy", "rules_money")
_OF_PEAKS = 0.4  # counts as a day's cost. In full, margins outbid any peak; at 0.2, they give way


class OutOfTime(Exception):
    """Ends a search from wherever it is; the planner returns the best so far."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate(Schedule):
    """A schedule, simulated with room in the tanks."""

    outcome: Outcome
    predicted_levels_m: Floats
    totals: tuple[float, ...]
    """The objective's terms, added up by `Rank`."""
    bill: float
    """The part of them that is paid in money."""
    estimated: bool = False
    """It was simulated on the reduced network alone, and cannot become the plan."""

    @property
    def violation(self) -> float:
        """The price of the limits that it breaks."""
        return sum(self.totals[: Rank.MARGIN])

    @property
    def holds(self) -> bool:
        return not self.violation

    @property
    def objective(self) -> float:
        """All but the violation."""
        return self.totals[Rank.MARGIN] + self.totals[Rank.MONEY]

    @property
    def merit(self) -> float:
        """One number to descend on."""
        return self.objective + self.violation

    @property
    def stake(self) -> float:
        """What a gain is measured against. Margins that no schedule can keep are left out."""
        return max(abs(self.bill) + self.violation, 1e-3)

    def cuts_supply(self, other: "Candidate") -> bool:
        """It cuts off a zone that the other supplies, and EPANET's figures then say little."""
        cut_off = SHORTFALL_PER_M * WORST_SHORTFALL_M * self.problem.hours[-1]
        return bool(self.totals[Rank.SUPPLY] > other.totals[Rank.SUPPLY] + cut_off / 2)

    @property
    def rank(self) -> tuple[float, ...]:
        """Violations that agree to three figures count as equal, so that the next rank decides."""
        return (*(float(f"{value:.2e}") for value in self.totals[: Rank.MARGIN]), self.objective)


class Search:
    """A formulation proposes schedules to `evaluate`; the search keeps the best."""

    def __init__(
        self, site: Site, simulators: Simulators, problem: Problem, time_limit_s: float
    ) -> None:
        self._began, self._processor_s = time.monotonic(), time.process_time()
        self.site, self.simulators, self.problem = site, simulators, problem
        self.time_limit_s = time_limit_s
        self.state = problem.start(site)
        self.link_states = simulators.extended.resolve(problem.periods[0], self.state)
        self.forced = problem.all_forced(site)
        prices = problem.weighed_prices_per_kwh(site)
        price = float(np.abs(prices).sum()) / max(prices.size, 1)
        self.cost_scale = (
            simulators.typical_power_kw * (24 * price + _OF_PEAKS * price_per_kw(site, problem))
            or 1.0
        )
        """About a day's cost. Objectives are divided by it, so that any currency solves alike."""
        self.weigh(None)
        self.best: Candidate | None = None
        self.stats = PlanStats()
        self.simulations = 0
        self._best_plan: Plan | None = None
        self._seen: dict[tuple[bytes, Switches], Candidate] = {}
        self._stage_seconds: dict[str, float] = defaultdict(float)
        self._simulation_s = 0.0

    def weigh(self, live: LiveTerms | None) -> None:
        """Call before the first schedule."""
        self.objective = Objective(self.site, self.problem, self.cost_scale, live)
        self.rules = self.objective.rules

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._began

    @property
    def left_s(self) -> float:
        """Less what it takes to simulate and verify one last schedule."""
        return self.time_limit_s - self.elapsed_s - 2 * self._simulation_s

    def check_time(self) -> None:
        if self.left_s <= 0 and self.best is not None:
            raise OutOfTime

    @contextmanager
    def allowing(self, share: float) -> Iterator[None]:
        """Give a part of the search this share of the time limit, and go on when it runs out."""
        whole_s, self.time_limit_s = self.time_limit_s, share * self.time_limit_s
        try:
            yield
        except OutOfTime:
            self.stats = replace(self.stats, timed_out=True)
        finally:
            self.time_limit_s = whole_s

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the time towards `build`, `sample`, `solve`, `search` or `verify`."""
        began = time.monotonic()
        try:
            yield
        finally:
            self._stage_seconds[name] += time.monotonic() - began

    def count_linearisation(self) -> None:
        self.stats = replace(self.stats, linearisations=self.stats.linearisations + 1)

    def solve(self, solver: Solver, effort: Effort, start: Floats | None = None) -> Solution:
        self.check_time()
        limit_s = max(min(effort.time_limit_s, self.left_s), 0.01)
        with self.stage("solve"):
            solution = solver.solve(replace(effort, time_limit_s=limit_s), start)
        self.stats = replace(
            self.stats,
            solver=solver.name,
            outcome=solution.status.value,
            gap=solution.gap,
            start_accepted=self.stats.start_accepted or solution.start_accepted,
            model_builds=solver.builds,
            solves=self.stats.solves + 1,
        )
        return solution

    def relax(self, solver: Solver) -> Solution:
        self.check_time()
        with self.stage("solve"):
            solution = solver.solve_relaxation(max(self.left_s, 0.01))
        self.stats = replace(self.stats, solver=solver.name, model_builds=solver.builds)
        return solution

    def permitted(self, schedule: Schedule | Floats) -> Schedule:
        """Also with the starts put off that may not coincide. Bare commands are whole steps."""
        if not isinstance(schedule, Schedule):
            schedule = Schedule(self.problem, schedule)
        schedule = schedule.permitted(self.site)
        banks = self.simulators.staggered
        return self.stagger(schedule, banks, np.isnan(self.forced)) if banks else schedule

    def stagger(self, schedule: Schedule, banks: list[list[int]], free: Bools) -> Schedule:
        """Where they are `free`, by step and column, the pumps of a bank start one at a time."""
        pieces, free = schedule.pieces.copy(), free[schedule.rows]
        on = schedule.on_before(self.site) if self.problem.histories else pieces[0] > 0
        for row, unforced in zip(pieces, free, strict=True):
            for bank in banks:
                starting = sorted((n for n in bank if row[n] and not on[n]), key=unforced.item)
                row[[n for n in starting[1:] if unforced[n]]] = 0
            on = row > 0
        return schedule.with_pieces(pieces)

    def evaluate(
        self,
        schedule: Schedule | Floats,
        predicted_levels_m: Floats | None = None,
        *,
        likely_to_hold: bool = False,
    ) -> Candidate:
        """Simulate a schedule. If it is the best so far and seems to hold, verify it too.

        One that is likely to hold is verified first, since it then needs no room in the tanks.
        """
        schedule = self.permitted(schedule)
        if known := self.known(schedule):
            return known
        began = time.monotonic()
        plan = self.verify(schedule, predicted_levels_m) if likely_to_hold else None
        if plan and not unsafe(plan.breaches):
            outcome = plan.outcome
        else:
            began = time.monotonic()
            with self.stage("verify"):
                outcome = self.simulate(self.simulators.extended, schedule)
        self._simulation_s = time.monotonic() - began
        self.simulations += 1
        candidate = self.judge(schedule, outcome, predicted_levels_m)
        if self.best is None or candidate.rank < self.best.rank:
            candidate = self._promote(candidate, plan)
        if len(self._seen) >= 64:
            del self._seen[next(iter(self._seen))]
        self._seen[schedule.commands.tobytes(), schedule.switches] = candidate
        return candidate

    def known(self, schedule: Schedule) -> Candidate | None:
        return self._seen.get((schedule.commands.tobytes(), schedule.switches))

    def prefer(self, candidate: Candidate, worth: float) -> bool:
        """Make it the best if it is as safe, and its objective is within `worth`."""
        best = self.best
        assert best is not None
        as_safe = candidate.rank[:-1] <= best.rank[:-1]
        if candidate is not best and as_safe and candidate.objective <= best.objective + worth:
            candidate = self._promote(candidate)
        return candidate is self.best

    def simulate(self, simulator: Simulator, schedule: Schedule) -> Outcome:
        return simulator.run(self.problem.periods, schedule.commands, self.state, schedule.switches)

    def verify(self, schedule: Schedule, predicted_levels_m: Floats | None = None) -> Plan:
        """Simulate a schedule on the network as it is, and name every limit it breaks."""
        with self.stage("verify"):
            outcome = self.simulate(self.simulators.exact, schedule)
        return Plan.of(schedule, judge(self.site, schedule, outcome), predicted_levels_m)

    def result(self) -> Plan:
        best = self.best
        assert best is not None
        plan = self._best_plan or self.verify(best, best.predicted_levels_m)
        stats = replace(self.stats, seconds=self.elapsed_s, stage_seconds=dict(self._stage_seconds))
        stats = replace(stats, processor_s=time.process_time() - self._processor_s)
        return replace(plan, stats=stats)

    def _promote(self, candidate: Candidate, plan: Plan | None = None) -> Candidate:
        """Make it the best, unless the network as it is shows a breach that the extended one hid.

        The two runs differ only by EPANET's accuracy, but that can tip a limit or a check valve.
        """
        if not any(candidate.totals[: Rank.TARGET]):
            plan = plan or self.verify(candidate, candidate.predicted_levels_m)
            if surprises := plan.breaches if candidate.holds else unsafe(plan.breaches):
                exact = self.judge(candidate, plan.outcome, None)
                totals, broken = list(exact.totals), rank_of(surprises[0].kind)
                totals[broken] = max(totals[broken], 1e-3)
                candidate = replace(exact, totals=tuple(totals))
                if self.best is not None and candidate.rank >= self.best.rank:
                    return candidate
            if not plan.breaches and self.stats.first_verified_s is None:
                self.stats = replace(self.stats, first_verified_s=self.elapsed_s)
        self.best, self._best_plan = candidate, plan
        self.stats = replace(self.stats, best_s=self.elapsed_s)
        return candidate

    def judge(self, schedule: Schedule, outcome: Outcome, predicted_m: Floats | None) -> Candidate:
        terms = list(self.objective.terms(schedule, outcome))
        return Candidate(
            self.problem,
            schedule.commands,
            schedule.switches,
            outcome=outcome,
            predicted_levels_m=outcome.levels_m if predicted_m is None else predicted_m,
            totals=by_rank(terms),
            bill=sum(value for name, _, value in terms if name in _BILLED),
        )
