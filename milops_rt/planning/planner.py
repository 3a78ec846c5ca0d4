"""The planner: kept for a site's life, so that its simulators and model are too."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Rank
from milops_rt.network.outcome import Switches
from milops_rt.planning.closed_loop import LiveTerms
from milops_rt.planning.modes.helpers import HelperPool, HelperTask
from milops_rt.planning.modes.strategy import ModesFormulation
from milops_rt.planning.plan import Plan
from milops_rt.planning.search import Candidate, OutOfTime, Search
from milops_rt.planning.simulators import Simulators
from milops_rt.planning.starts import own_bill, own_controls, shifted, try_simple_schedules
from milops_rt.planning.switches.refinement import Refiner
from milops_rt.planning.tuning import TUNING
from milops_rt.site.equal_pumps import parallel_pumps
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule
from milops_rt.solvers.model import Model

_PER_MOVE = 1e-5  # days' costs that a move must save


class Formulation(Protocol):
    """Made once for a site. It keeps its model and solver from one search to the next."""

    def improve(self, search: Search, start: Candidate, *, warm: bool) -> None:
        """Propose schedules to `search.evaluate` until they stop improving.

        `start` is the previous plan shifted if `warm`, else the file's own controls.
        """

    def model_around(self, search: Search, reference: Candidate) -> Model:
        """The MILP for this problem, linearised around `reference`."""


class PlanSource(Protocol):
    """A planner, in this process or another."""

    def plan(
        self, problem: Problem, previous: Schedule | None = None, time_limit_s: float | None = None
    ) -> Plan:
        """The cheapest verified plan found, else the least harmful, with its breaches named."""

    def use(self, site: Site) -> None:
        """Go on with another model of the same site."""


class _UntilVerified(Search):
    @property
    def left_s(self) -> float:
        return super().left_s if self.stats.first_verified_s is None else 0.0


class Planner:
    def __init__(self, site: Site) -> None:
        self.site, self._pool = site, HelperPool()

    def use(self, site: Site) -> None:
        self.site = site
        for name, member in vars(Planner).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def plan(
        self, problem: Problem, previous: Schedule | None = None, time_limit_s: float | None = None
    ) -> Plan:
        return self._run(self._search(problem, time_limit_s), previous)

    def first_plan(self, problem: Problem, time_limit_s: float) -> Plan | None:
        """The first verified plan of a search, if one with more time is sure to come to it too."""
        plan = self._run(_UntilVerified(self.site, self._simulators, problem, time_limit_s), None)
        found_s = plan.stats.first_verified_s
        in_time = found_s is not None and found_s < TUNING.for_whole_steps * time_limit_s
        return plan if in_time and not plan.breaches else None

    def _run(self, search: Search, previous: Schedule | None) -> Plan:
        problem = search.problem
        if previous is not None and previous.commands.shape[1] != len(self.site.commanded):
            previous = None
        search.stats = replace(search.stats, warm_started=previous is not None)
        if problem.uncertainty:
            last = shifted(previous, problem).prevailing() if previous else None
            search.weigh(LiveTerms.of(self.site, self._simulators, problem, last))
        with search.allowing(TUNING.before_valves if pressure_valves(self.site) else 1.0):
            with search.allowing(1.0):
                self._improve(search, previous)
            settle(search, self._improve)
        with search.allowing(1.0):
            steady_valves(search, previous)
        best = search.best
        assert best is not None
        if (idle := search.objective.idle(best, best.outcome)).any():
            switches = tuple(s for s in best.switches if not idle[s.row, s.column])
            search.evaluate(
                Schedule(problem, best.commands * ~idle, switches), best.predicted_levels_m
            )
        return search.result()

    def verify(self, problem: Problem, commands: Floats, switches: Switches = ()) -> Plan:
        """A given schedule, brought within speed limits and what is forced, then simulated."""
        schedule = Schedule(problem, commands, switches).permitted(self.site)
        return self._search(problem, None).verify(schedule)

    def assist(self, task: HelperTask) -> object:
        """A part of the search of a planner in another process."""
        return self._modes.assist(task)

    def model_around(self, plan: Plan) -> Model:
        """The MILP over whole steps, linearised around a plan, for export."""
        search = self._search(plan.problem, float("inf"))
        return self._formulation.model_around(search, search.evaluate(plan.prevailing()))

    def _improve(self, search: Search, previous: Schedule | None) -> None:
        if self.site.switch_s < self.site.step_s:
            self._with_switches(search, previous)
        else:
            self._on_whole_steps(search, previous)

    def _on_whole_steps(self, search: Search, previous: Schedule | None) -> None:
        problem, step_s = search.problem, self.site.step_s
        start = shifted(previous, problem) if previous else own_controls(search, step_s)
        candidate = search.evaluate(start.prevailing())
        if (diverged := candidate.outcome.unbalanced[:, None]).any():  # no move can go on from it
            free = diverged & np.isnan(search.forced)
            calmer = search.evaluate(search.stagger(candidate, parallel_pumps(self.site), free))
            candidate = min(calmer, candidate, key=lambda each: each.rank)
        if (
            not previous
            and candidate.totals[Rank.SUPPLY]
            and (simple := try_simple_schedules(search))
        ):
            candidate = search.evaluate(simple.prevailing())
        self._formulation.improve(search, candidate, warm=bool(previous))

    def _with_switches(self, search: Search, previous: Schedule | None) -> None:
        """Last cycle's switches are brought up to date; else those of the best whole steps."""
        if previous:
            start = search.evaluate(shifted(previous, search.problem))
            self._refiner.improve(search, start, warm=True)
        if search.best is None or not search.best.holds:
            with search.allowing(TUNING.for_whole_steps):
                self._on_whole_steps(search, previous)
            assert search.best is not None
            if not search.best.holds or own_bill(search) < search.best.bill:
                search.evaluate(own_controls(search, self.site.switch_s))
            if not search.best.holds and not previous:
                try_simple_schedules(search)
            self._refiner.improve(search, search.best, warm=False)

    def _search(self, problem: Problem, time_limit_s: float | None) -> Search:
        if (site := problem.suited(self.site)) is not self.site:
            self.use(site)
        limit_s = time_limit_s or self.site.config.solver.time_limit_s
        return RuledSearch(self.site, self._simulators, problem, limit_s)

    @cached_property
    def _simulators(self) -> Simulators:
        return Simulators(self.site)

    @cached_property
    def _formulation(self) -> Formulation:
        if self.site.config.solver.formulation == "piecewise":
            from milops_rt.planning.piecewise.formulation import PiecewiseFormulation

            return PiecewiseFormulation(self.site, self._simulators)
        return self._modes

    @cached_property
    def _modes(self) -> ModesFormulation:
        return ModesFormulation(self.site, self._simulators, self._pool)

    @cached_property
    def _refiner(self) -> Refiner:
        return Refiner(self.site, self._modes)


class RuledSearch(Search):
    """Ends early for as long as its best schedule breaks a rule, to leave time for `settle`."""

    settling = False

    @property
    def left_s(self) -> float:
        best = self.best
        in_doubt = not self.settling and best and best.totals[Rank.LIMIT] and _breaks_a_rule(self)
        return super().left_s - (TUNING.for_rule_conflicts * self.time_limit_s if in_doubt else 0.0)


def settle(search: Search, improve: Callable[[Search, Plan], None]) -> None:
    """Go on with the rules cheaper if supply suffers, and then dearer if one is broken.

    A search descends on a weighted sum, but pumps come in whole units. It may therefore break a
    cap slightly to gain a whole pump for the final levels, and never see the best schedule.
    """
    if isinstance(search, RuledSearch):
        search.settling = True
    assert search.best is not None
    if search.best.totals[Rank.SUPPLY] and any(
        p.term.rank is Rank.LIMIT for p in search.rules.terms
    ):
        _again(search, TUNING.lenient_rules, improve)
    if _breaks_a_rule(search):
        _again(search, TUNING.strict_rules, improve)


def _breaks_a_rule(search: Search) -> bool:
    assert search.best is not None
    return bool(search.rules.penalties(search.best.outcome)[Rank.LIMIT])


def _again(search: Search, weight: float, improve: Callable[[Search, Plan], None]) -> None:
    search.check_time()
    problem = replace(search.problem, rule_weight=weight)
    other = Search(search.site, search.simulators, problem, search.left_s)
    other.weigh(search.objective.live)
    try:
        improve(other, search.result())
    except OutOfTime:
        search.stats = replace(search.stats, timed_out=True)
    if found := other.best:
        search.evaluate(
            Schedule(search.problem, found.commands, found.switches), found.predicted_levels_m
        )


def pressure_valves(site: Site) -> dict[int, float]:
    """The file's setting of each pressure valve that the plan sets, by column of a schedule."""
    return {
        site.commanded.index(valve.id): valve.initial_state
        for valve in site.network.valves
        if valve.id in site.valve_settings and valve.kind != "FCV"
    }


def steady_valves(search: Search, previous: Schedule | None) -> None:
    """Hold a pressure valve still wherever moving it gains nothing, since each move sends a wave.

    Tries one setting for the whole horizon, then for each half, and so on.
    """
    lowest, highest = search.site.command_ranges
    for column, own in pressure_valves(search.site).items():
        in_force = previous.commands[0, column] if previous else own
        in_force = float(np.clip(in_force, lowest[column], highest[column]))
        stretches = [(0, len(search.problem.steps))]
        while stretches:
            first, end = stretches.pop()
            if not _held(search, column, first, end, in_force) and end - first > 1:
                middle = (first + end) // 2
                stretches += [(middle, end), (first, middle)]


def _held(search: Search, column: int, first: int, end: int, in_force: float) -> bool:
    """Whether the best schedule now has one setting in these steps."""
    best = search.best
    assert best is not None
    settings = best.pieces[:, column]
    inside = (first <= best.rows) & (best.rows < end) & (settings > 0)
    if not inside.any():
        return True
    before = np.append(in_force, settings[(best.rows < first) & (settings > 0)])[-1]
    found = settings[inside]
    for setting in dict.fromkeys([before, found.max(), np.median(found), found.min()]):
        if (found == setting).all():
            return True
        search.check_time()
        commands = best.pieces.copy()
        commands[inside, column] = setting
        trial = search.evaluate(best.with_pieces(commands), best.predicted_levels_m)
        if search.prefer(trial, _PER_MOVE * len(found)):
            return True
    return False
