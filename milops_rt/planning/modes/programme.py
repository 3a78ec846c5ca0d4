"""A MILP over modes with the solver's copy of it, both kept from one search to the next."""

from functools import cached_property

from milops_rt.planning.modes.layout import Layout
from milops_rt.planning.modes.milp import ModesMilp
from milops_rt.site.model import Site
from milops_rt.solvers.interface import Solver
from milops_rt.solvers.selection import open_solver


class Programme:
    def __init__(self, site: Site, layout: Layout, *, limits_switching: bool) -> None:
        self.milp = ModesMilp(site, layout, limits_switching=limits_switching)
        self._solver_name = site.config.solver.name

    @cached_property
    def solver(self) -> Solver:
        return open_solver(self._solver_name, self.milp.model)
