"""One search for a plan: its clock, its simulator, and the best schedule so far."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.breaches import Breach, Rank, rank_of, unsafe
from milops_rt.limits.judging import judge, switching_breaches
from milops_rt.limits.rulebook import Rulebook
from milops_rt.limits.weights import (
    EXTRA_START,
    PRESSURE_PER_M,
)
from milops_rt.network.outcome import Outcome, State, Switches
from milops_rt.network.simulator import Simulator
from milops_rt.planning import harm
from milops_rt.planning.closed_loop.terms import (
    ClosedLoopTerms,
    closed_loop_terms,
)
from milops_rt.planning.plan import Plan, PlanStats
from milops_rt.planning.simulators import Simulators
from milops_rt.site.ledger import Ledger
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, PumpHistory
from milops_rt.site.schedule import Schedule
from milops_rt.solvers.interface import Effort, Solution, Solver

_IDLE_STEP = 1e-3  # EPANET shuts a pump that cannot lift, at no cost; a real one would overheat


class OutOfTime(Exception):
    """Ends a search from wherever it is; the planner returns the best so far."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate(Schedule):
    """A schedule, simulated with room in the tanks."""

    outcome: Outcome
    predicted_levels_m: Floats
    harms: tuple[float, float, float, float]
    """Supply and pressure; switching limits and site rules; tank bands; final levels."""
    objective: float
    """Energy, peak and switching costs and the use of margins, in units of `Search.cost_scale`."""
    margins: float = 0.0
    """The part of the objective that is for using margins."""
    estimated: bool = False
    """It was simulated on the reduced network alone, and cannot become the plan."""

    @property
    def holds(self) -> bool:
        return not any(self.harms)

    @property
    def merit(self) -> float:
        """One number to descend on."""
        return self.objective + sum(self.harms)

    def wrecks(self, other: "Candidate") -> bool:
        """It cuts off a zone that the other supplies, and EPANET's figures then say little."""
        return self.harms[0] > other.harms[0] + PRESSURE_PER_M * harm.WORST_SHORTFALL_M / 2

    @property
    def rank(self) -> tuple[float, ...]:
        """Harms that agree to three figures count as equal, so that the next rank decides."""
        return (*(float(f"{value:.2e}") for value in self.harms), self.objective)


class Search:
    """A formulation proposes schedules to `evaluate`; the search keeps the best."""

    def __init__(
        self, site: Site, simulators: Simulators, problem: Problem, time_limit_s: float
    ) -> None:
        self._began = time.monotonic()
        self.site, self.simulators, self.problem = site, simulators, problem
        self.time_limit_s = time_limit_s
        self.bounds = harm.Bounds(site, problem)
        tanks = site.network.tanks
        limits_m = ([t.min_level_m for t in tanks], [t.max_level_m for t in tanks])
        self.state = State(np.clip(problem.state.levels_m, *limits_m), problem.state.link_states)
        self.link_states = simulators.roomy.resolve(problem.periods[0], self.state)
        self.forced = problem.all_forced(site)
        price = float(np.abs(problem.prices_per_kwh).sum()) / max(problem.prices_per_kwh.size, 1)
        self.cost_scale = (
            simulators.typical_power_kw * (24 * price + problem.peak_price_per_kw) or 1.0
        )
        """About a day's cost. Objectives are divided by it, so that any currency solves alike."""
        self.terms: ClosedLoopTerms | None = None
        self.rules = Rulebook(site, problem, self.cost_scale)
        self.best: Candidate | None = None
        self.stats = PlanStats()
        self.simulations = 0
        self._best_plan: Plan | None = None
        self._seen: dict[tuple[bytes, Switches], Candidate] = {}
        self._stage_seconds: dict[str, float] = defaultdict(float)
        self._simulation_s = 0.0

    def weigh_closed_loop(self, last: Floats | None) -> None:
        """Call before the first schedule. `last` is the last plan's, at this problem's times."""
        problem = replace(self.problem, state=self.state)
        self.weigh(closed_loop_terms(self.site, self.simulators, problem, last, self.cost_scale))

    def weigh(self, terms: ClosedLoopTerms | None) -> None:
        self.terms, self.bounds = terms, harm.Bounds(self.site, self.problem, terms)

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
        """Bare commands stand for a schedule of whole steps."""
        if not isinstance(schedule, Schedule):
            schedule = Schedule(self.problem, schedule)
        return schedule.permitted(self.site)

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
                outcome = self.simulate(self.simulators.roomy, schedule)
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
        """Make it the best if it does no more harm, and its objective is within `worth`."""
        best = self.best
        assert best is not None
        as_safe = candidate.rank[:-1] <= best.rank[:-1]
        if candidate is not best and as_safe and candidate.objective <= best.objective + worth:
            candidate = self._promote(candidate)
        return candidate is self.best

    def cost(self, outcome: Outcome) -> float:
        # With its unbalanced steps, or the search would take them for free pumping.
        ledger = Ledger(self.problem.steps, outcome.energy_kwh, self.problem.prices_per_kwh)
        cost = ledger.energy_cost + ledger.added_peak_cost(self.problem)
        return cost + self.rules.charges(outcome)

    def idle(self, commands: Floats, outcome: Outcome) -> Bools:
        """By step and column: a pump is on by choice, and lifts nothing in the whole step."""
        idle = (commands > 0) & np.isnan(self.forced)
        idle[:, len(self.site.pumps) :] = False
        idle[:, : len(self.site.pumps)] &= outcome.pumped_m3[:, self.site.pump_columns] < 1e-3
        return idle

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
        return replace(plan, stats=stats)

    def _promote(self, candidate: Candidate, plan: Plan | None = None) -> Candidate:
        """Make it the best, unless the network as it is shows harm that the roomy one did not.

        The two runs differ only by EPANET's accuracy, but that can tip a limit or a check valve.
        """
        supply, limits, band, final = candidate.harms
        off_range = self.site.out_of_range(candidate.outcome).any()
        if not supply and not band and not (limits and (self.rules or off_range)):
            plan = plan or self.verify(candidate, candidate.predicted_levels_m)
            surprises = unsafe(plan.breaches) if final else plan.breaches
            if any(breach.kind not in ("starts", "run", "rest") for breach in surprises):
                exact = self.judge(candidate, plan.outcome, None)
                harms, broken = list(exact.harms), rank_of(plan.breaches[0].kind)
                harms[broken] = max(harms[broken], 1e-3)
                candidate = replace(exact, harms=(harms[0], harms[1], harms[2], harms[3]))
                if self.best is not None and candidate.rank >= self.best.rank:
                    return candidate
            if not plan.breaches and self.stats.first_verified_s is None:
                self.stats = replace(self.stats, first_verified_s=self.elapsed_s)
        self.best, self._best_plan = candidate, plan
        self.stats = replace(self.stats, best_s=self.elapsed_s)
        return candidate

    def judge(self, schedule: Schedule, outcome: Outcome, predicted_m: Floats | None) -> Candidate:
        problem, bounds = self.problem, self.bounds
        commands, switches = schedule.commands, schedule.switches
        ruled = self.rules.penalties(outcome)
        harms = (
            float(bounds.supply_harm(outcome).sum()),
            EXTRA_START * len(self._switching_breaches(schedule))
            + ruled[Rank.LIMIT]
            + float(bounds.range_harm(outcome).sum()),
            float(bounds.band_harm(outcome.lowest_levels_m, outcome.highest_levels_m).sum())
            + ruled[Rank.BAND],
            float(bounds.final_harm(outcome.levels_m[-1])) + ruled[Rank.TARGET],
        )
        cost = self.cost(outcome)
        margins = bounds.margin_harm(outcome.levels_m)
        if rows := [switch.row for switch in switches]:  # a tank turns at a switch
            np.maximum.at(
                margins, rows, bounds.margin_harm(outcome.switch_levels_m, np.array(rows))
            )
        objective = (cost + self._switching_cost(schedule.pieces)) / self.cost_scale
        used = float(margins.sum()) + ruled[Rank.MARGIN]
        if self.terms:
            above_m = bounds.clearances_m(outcome)
            used += float(bounds.pressure_margin_cost(above_m, slice(None)).sum())
            objective += float(bounds.water.cost(outcome.levels_m[-1])) if bounds.water else 0.0
            objective += self.terms.change_cost(schedule.prevailing())
        objective += _IDLE_STEP * int(self.idle(commands, outcome).sum())
        levels_m = outcome.levels_m if predicted_m is None else predicted_m
        return Candidate(
            problem,
            commands,
            switches,
            outcome=outcome,
            predicted_levels_m=levels_m,
            harms=harms,
            objective=objective + used,
            margins=used,
        )

    def _switching_breaches(self, schedule: Schedule) -> list[Breach]:
        if not any(pump.restricts_switching for pump in self.site.pumps):
            return []
        histories, forced = self.problem.histories, self.forced[schedule.rows]
        return switching_breaches(self.site, schedule.steps, schedule.pieces, histories, forced)

    def _switching_cost(self, commands: Floats) -> float:
        pumps, histories = self.site.pumps, self.problem.histories
        on = commands[:, : len(pumps)] > 0
        before = on[-1]
        if histories is not None:
            before = np.array([histories.get(p.id, PumpHistory()).on for p in pumps], dtype=bool)
        starts = (on & ~np.vstack([before, on[:-1]])).sum(axis=0)
        prices = np.array([pump.start_cost for pump in pumps])
        return float(
            starts @ (prices + (self.terms.start_prices * self.cost_scale if self.terms else 0))
        )
