"""What a planner asks of a solver."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from milops_rt.arrays import Floats
from milops_rt.solvers.model import Model


class Status(StrEnum):
    OPTIMAL = "optimal"  # within the gap asked for
    FEASIBLE = "feasible"  # stopped by a limit, with a solution
    INFEASIBLE = "infeasible"
    NO_SOLUTION = "no_solution"  # stopped by a limit, without one


@dataclass(frozen=True)
class Effort:
    """When a solve stops. All but the time limit are repeatable."""

    time_limit_s: float
    gap: float = 1e-4
    node_limit: int | None = None
    quick: bool = False
    """Spend little on proving optimality: the caller wants a better solution soon."""
    sub_mips: bool = True
    """Search neighbourhoods of the relaxation too; a waste if the model is a small one itself."""


@dataclass(frozen=True)
class Solution:
    status: Status
    values: Floats | None = None
    """Finite, and checked against the model's rows and bounds; else None."""
    objective: float | None = None
    gap: float | None = None
    """Bounds the linear model only; it proves nothing about the network."""
    row_duals: Floats | None = None
    """Relaxations only: the objective's change for a unit rise in each row's bounds."""
    start_accepted: bool = False
    """The solver itself confirmed that it took the start as its first incumbent."""


class Solver(Protocol):
    """Holds one `Model` alive, and before each solve sends only the numbers that changed."""

    model: Model

    @property
    def name(self) -> str:
        """`highs` or `gurobi`."""

    @property
    def builds(self) -> int:
        """How many times the whole model has been sent."""

    def solve(self, effort: Effort, start: Floats | None = None) -> Solution:
        """Solve the MILP. `start` has a value for every column; NaN leaves one to the solver."""

    def solve_relaxation(self, time_limit_s: float) -> Solution:
        """Solve with integrality dropped, from the last relaxation's basis."""
