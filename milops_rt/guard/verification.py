"""Checking a schedule in EPANET, on the whole network, with nothing taken from its planner."""

from functools import cached_property

import numpy as np

from milops_rt.errors import SolverError
from milops_rt.limits.judging import Verdict, judge
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import Site
from milops_rt.site.schedule import Schedule


class Verifier:
    def __init__(self, site: Site) -> None:
        self.site = site

    def verify(self, schedule: Schedule) -> Verdict:
        """Raises `SolverError` for a schedule that no PLC may be given."""
        site, problem = self.site, schedule.problem
        _check_form(site, schedule)
        _check_commands(site, schedule)
        start = problem.start(site)
        outcome = self._simulator.run(problem.periods, schedule.commands, start, schedule.switches)
        return judge(site, schedule, outcome)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.site.network, self.site.setup)


def _check_form(site: Site, schedule: Schedule) -> None:
    steps, columns, switches = schedule.problem.steps, len(site.commanded), schedule.switches
    fits = schedule.commands.shape == (len(steps), columns) and all(
        0 <= row < len(steps) and 0 <= column < columns and 0 < into_s < steps[row].duration_s
        for row, into_s, column, _ in switches
    )
    if not fits or list(switches) != sorted(switches):
        raise SolverError("the plan is not for these steps and links")


def _check_commands(site: Site, schedule: Schedule) -> None:
    commands, (lowest, highest) = schedule.pieces, site.command_ranges
    if not ((commands == 0) | ((commands >= lowest) & (commands <= highest))).all():
        raise SolverError("the plan has a speed outside its pump's limits, or such a valve setting")
    forced = schedule.problem.all_forced(site)[schedule.rows]
    if not (np.isnan(forced) | ((commands > 0) == (forced > 0))).all():
        raise SolverError("the plan ignores an order, an interlock or an unavailable pump")
