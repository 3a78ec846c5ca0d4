"""The planner: kept for a site's life, so that its simulators and model are too."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Rank
from milops_rt.network.outcome import Switches
from milops_rt.planning.closed_loop import ClosedLoop
from milops_rt.planning.formulation import Formulation
from milops_rt.planning.modes.crew import Crew, Errand
from milops_rt.planning.modes.formulation import ModesFormulation
from milops_rt.planning.plan import Plan
from milops_rt.planning.rule_conflicts import RuledSearch, settle
from milops_rt.planning.search import Search
from milops_rt.planning.simulators import Simulators
from milops_rt.planning.starts import own_bill, own_controls, shifted, try_simple_schedules
from milops_rt.planning.steady_valves import pressure_valves, steady_valves
from milops_rt.planning.switches.refinement import Refiner
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule
from milops_rt.solvers.model import Model

_FOR_WHOLE_STEPS = 0.7  # of the time limit, where switches are placed afterwards
_BEFORE_VALVES = 0.9  # where pressure valves are steadied afterwards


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
        self.site, self._crew = site, Crew()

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
        in_time = found_s is not None and found_s < _FOR_WHOLE_STEPS * time_limit_s
        return plan if in_time and not plan.breaches else None

    def _run(self, search: Search, previous: Schedule | None) -> Plan:
        problem = search.problem
        if previous is not None and previous.commands.shape[1] != len(self.site.commanded):
            previous = None
        search.stats = replace(search.stats, warm_started=previous is not None)
        if problem.uncertainty:
            last = shifted(previous, problem).prevailing() if previous else None
            search.weigh(ClosedLoop.of(self.site, self._simulators, problem, last))
        with search.allowing(_BEFORE_VALVES if pressure_valves(self.site) else 1.0):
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

    def assist(self, errand: Errand) -> object:
        """A part of the search of a planner in another process."""
        return self._modes.assist(errand)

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
            with search.allowing(_FOR_WHOLE_STEPS):
                self._on_whole_steps(search, previous)
            assert search.best is not None
            if not search.best.holds or own_bill(search) < search.best.bill:
                search.evaluate(own_controls(search, self.site.switch_s))
            if not search.best.holds and not previous:
                try_simple_schedules(search)
            self._refiner.improve(search, search.best, warm=False)

    def _search(self, problem: Problem, time_limit_s: float | None) -> Search:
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
        return ModesFormulation(self.site, self._simulators, self._crew)

    @cached_property
    def _refiner(self) -> Refiner:
        return Refiner(self.site, self._modes)
