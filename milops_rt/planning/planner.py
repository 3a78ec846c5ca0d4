"""The planner: kept for a site's life, so that its simulators and model are too."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

from milops_rt.arrays import Floats
from milops_rt.planning.formulation import Formulation
from milops_rt.planning.plan import Plan
from milops_rt.planning.problem import Problem
from milops_rt.planning.search import OutOfTime, Search
from milops_rt.planning.simulators import Simulators
from milops_rt.planning.starts import own_controls, shifted
from milops_rt.site.model import Site
from milops_rt.solvers.model import Model


class PlanSource(Protocol):
    """A planner, in this process or another."""

    def plan(
        self, problem: Problem, previous: Plan | None = None, time_limit_s: float | None = None
    ) -> Plan:
        """The cheapest verified plan found, else the least harmful, with its breaches named."""

    def verify(self, problem: Problem, commands: Floats) -> Plan:
        """A given schedule, brought within speed limits and what is forced, then simulated."""


class Planner:
    def __init__(self, site: Site) -> None:
        self.site = site

    def plan(
        self, problem: Problem, previous: Plan | None = None, time_limit_s: float | None = None
    ) -> Plan:
        search = self._search(problem, time_limit_s)
        if previous is not None and previous.commands.shape[1] != len(self.site.commanded):
            previous = None
        search.stats = replace(search.stats, warm_started=previous is not None)
        start = search.evaluate(shifted(previous, problem) if previous else own_controls(search))
        try:
            self._formulation.improve(search, start, warm=previous is not None)
        except OutOfTime:
            search.stats = replace(search.stats, timed_out=True)
        assert search.best is not None
        if (idle := search.idle(search.best.commands, search.best.outcome)).any():
            search.evaluate(search.best.commands * ~idle, search.best.predicted_levels_m)
        return search.result()

    def verify(self, problem: Problem, commands: Floats) -> Plan:
        search = self._search(problem, None)
        return search.verify(search.permitted(commands))

    def model_around(self, plan: Plan) -> Model:
        """The MILP linearised around a plan, for export."""
        search = self._search(plan.problem, float("inf"))
        return self._formulation.model_around(search, search.evaluate(plan.commands))

    def _search(self, problem: Problem, time_limit_s: float | None) -> Search:
        limit_s = time_limit_s or self.site.config.solver.time_limit_s
        return Search(self.site, self._simulators, problem, limit_s)

    @cached_property
    def _simulators(self) -> Simulators:
        return Simulators(self.site)

    @cached_property
    def _formulation(self) -> Formulation:
        if self.site.config.solver.formulation == "piecewise":
            from milops_rt.planning.piecewise.formulation import PiecewiseFormulation

            return PiecewiseFormulation(self.site, self._simulators)
        from milops_rt.planning.modes.formulation import ModesFormulation

        return ModesFormulation(self.site, self._simulators)
