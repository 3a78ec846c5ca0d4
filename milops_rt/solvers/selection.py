"""Choosing between Gurobi and HiGHS."""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import structlog

from milops_rt.arrays import Floats
from milops_rt.errors import SolverError
from milops_rt.solvers.interface import Effort, Solution, Solver
from milops_rt.solvers.model import Model

EVALUATION_LICENCE = (
    "Gurobi has its evaluation licence: 2,000 columns and rows at most, and no production use. "
    'Install a full licence, or set solver.name = "highs".'
)


def open_solver(name: str, model: Model) -> Solver:
    """`name` is `solver.name`: auto, gurobi or highs."""
    if name == "gurobi":
        return _gurobi(model)
    if name == "auto" and find_spec("gurobipy"):
        return _GurobiElseHighs(model)
    return _highs(model)


def describe_gurobi() -> str | None:
    """What a user should know about the Gurobi that is installed; None if absent or in order."""
    if not find_spec("gurobipy"):
        return None
    from milops_rt.solvers.gurobi import is_size_limited

    try:
        return EVALUATION_LICENCE if is_size_limited() else None
    except SolverError as error:
        return str(error)


def _highs(model: Model) -> Solver:
    from milops_rt.solvers.highs import HighsSolver

    return HighsSolver(model)


def _gurobi(model: Model) -> Solver:
    if not find_spec("gurobipy"):
        raise SolverError(
            'solver.name is "gurobi", but gurobipy is not installed. '
            "Install 'milops-rt[gurobi]', "
            'or set solver.name = "highs" or "auto".'
        )
    from milops_rt.solvers.gurobi import GurobiSolver

    solver = GurobiSolver(model)
    _mention_licence()
    return solver


@cache
def _mention_licence() -> None:
    if remark := describe_gurobi():
        structlog.get_logger().warning("gurobi_licence", detail=remark)


class _GurobiElseHighs:
    """Gurobi until it refuses the model or loses its licence, and HiGHS from then on."""

    def __init__(self, model: Model) -> None:
        self.model = model
        try:
            self._solver = _gurobi(model)
        except SolverError as error:
            self._give_up(error)

    @property
    def name(self) -> str:
        return self._solver.name

    @property
    def builds(self) -> int:
        return self._solver.builds

    def solve(self, effort: Effort, start: Floats | None = None) -> Solution:
        return self._attempt(lambda: self._solver.solve(effort, start))

    def solve_relaxation(self, time_limit_s: float) -> Solution:
        return self._attempt(lambda: self._solver.solve_relaxation(time_limit_s))

    def _attempt(self, solve: Callable[[], Solution]) -> Solution:
        try:
            return solve()
        except SolverError as error:
            if self.name == "highs":
                raise
            self._give_up(error)
        return solve()

    def _give_up(self, error: SolverError) -> None:
        structlog.get_logger().info("using_highs", reason=str(error))
        self._solver = _highs(self.model)
