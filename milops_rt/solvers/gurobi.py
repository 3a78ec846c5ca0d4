"""The Gurobi back end."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from milops_rt.arrays import Floats, Ints
from milops_rt.errors import SolverError
from milops_rt.solvers.changes import Mirror, by_rows, checked
from milops_rt.solvers.interface import Effort, Solution, Status
from milops_rt.solvers.model import Model

_TOO_LARGE = 10010


class GurobiSolver:
    """Gurobi's rows have one side, so a row that is bounded on two gains a range column."""

    name = "gurobi"

    def __init__(self, model: Model) -> None:
        self.model, self.builds = model, 0
        self._mirror = Mirror(model)
        with self._explained():
            self._environment = quiet_environment()
        self._gurobi: Any = None
        self._columns: list[Any] = []
        self._rows: list[Any] = []
        self._ranges: dict[int, Any] = {}
        self._relaxed = False

    def solve(self, effort: Effort, start: Floats | None = None) -> Solution:
        if not self.model.integer.any():
            return self.solve_relaxation(effort.time_limit_s)
        log: list[str] = []

        def listen(model: Any, where: int) -> None:
            log.append(
                model.cbGet(GRB.Callback.MSG_STRING) if where == GRB.Callback.MESSAGE else ""
            )

        with self._explained():
            self._send(relaxed=False)
            gurobi, settings = self._gurobi, self._gurobi.Params
            gurobi.reset()  # else it retries the last solution, unshifted
            settings.TimeLimit, settings.MIPGap = effort.time_limit_s, effort.gap
            settings.NodeLimit = effort.node_limit or GRB.INFINITY
            settings.MIPFocus, settings.RINS = int(effort.quick), -1 if effort.sub_mips else 0
            given = np.full(self.model.column_count, np.nan) if start is None else start
            gurobi.setAttr("Start", self._columns, np.nan_to_num(given, nan=GRB.UNDEFINED).tolist())
            gurobi.optimize(listen)
            status, values = self._result(integral=True)
            if values is None:
                return Solution(status)
            gap = float(gurobi.MIPGap) if np.isfinite(gurobi.MIPGap) else None
        evidence = ("Loaded user MIP start", "User MIP start produced solution")
        accepted = any(line.lstrip().startswith(evidence) for line in log)
        return Solution(status, values, float(self.model.cost @ values), gap, None, accepted)

    def solve_relaxation(self, time_limit_s: float) -> Solution:
        with self._explained():
            self._send(relaxed=True)
            self._gurobi.Params.TimeLimit = time_limit_s
            self._gurobi.optimize()
            status, values = self._result(integral=False)
            if values is None or status != Status.OPTIMAL:
                return Solution(status if values is None else Status.NO_SOLUTION)
            duals = np.array(self._gurobi.getAttr("Pi", self._rows))
        return Solution(status, values, float(self.model.cost @ values), 0.0, duals)

    def _result(self, *, integral: bool) -> tuple[Status, Floats | None]:
        gurobi, values = self._gurobi, None
        if gurobi.SolCount:
            values = np.array(gurobi.getAttr("X", self._columns))
            values = checked(self.model, values, integral=integral)
        if values is not None:
            return Status.OPTIMAL if gurobi.Status == GRB.OPTIMAL else Status.FEASIBLE, values
        infeasible = gurobi.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD)
        return Status.INFEASIBLE if infeasible else Status.NO_SOLUTION, None

    def _send(self, *, relaxed: bool) -> None:
        model, changes = self.model, self._mirror.catch_up()
        if changes is None:
            self._build()
        else:
            self._set_columns("Obj", changes.costs, model.cost)
            self._set_columns("LB", changes.columns, model.lower)
            self._set_columns("UB", changes.columns, model.upper)
            self._bound_rows(changes.rows)
            for term in changes.terms.tolist():
                row, column = model.term_rows[term], model.term_columns[term]
                value = model.coefficients[term]
                self._gurobi.chgCoeff(self._rows[row], self._columns[column], value)
        if changes is None or relaxed != self._relaxed:
            kinds = np.full(model.column_count, GRB.CONTINUOUS if relaxed else GRB.INTEGER)
            self._set_columns("VType", np.flatnonzero(model.integer), kinds)
            self._relaxed = relaxed
        self._gurobi.update()

    def _build(self) -> None:
        model = self.model
        self._gurobi = gurobi = gurobipy.Model(env=self._environment)
        columns = gurobi.addMVar(model.column_count, model.lower, model.upper, model.cost).tolist()
        starts, indices, values = (array.tolist() for array in by_rows(model))
        self._columns, self._ranges = columns, {}
        self._rows = [
            gurobi.addLConstr(
                gurobipy.LinExpr(values[first:end], [columns[n] for n in indices[first:end]]),
                "=",
                0,
            )
            for first, end in itertools.pairwise(starts)
        ]
        gurobi.update()
        self._bound_rows(np.arange(model.row_count))
        self.builds += 1

    def _set_columns(self, attribute: str, indices: Ints, values: Any) -> None:
        columns = [self._columns[n] for n in indices.tolist()]
        self._gurobi.setAttr(attribute, columns, values[indices].tolist())

    def _bound_rows(self, rows: Ints) -> None:
        model = self.model
        for n in rows.tolist():
            row, lower, upper = self._rows[n], model.row_lower[n], model.row_upper[n]
            if n not in self._ranges and -np.inf < lower != upper < np.inf:
                self._ranges[n] = self._gurobi.addVar(column=gurobipy.Column([-1.0], [row]))
            if n in self._ranges:
                row.Sense, row.RHS = "=", 0.0
                self._ranges[n].LB, self._ranges[n].UB = lower, upper
            elif lower == -np.inf:
                row.Sense, row.RHS = "<", min(upper, GRB.INFINITY)
            else:
                row.Sense, row.RHS = "=" if lower == upper else ">", lower

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except gurobipy.GurobiError as error:
            self._mirror.forget()
            problem = f"Gurobi failed: {error.message}"
            if error.errno == _TOO_LARGE:
                problem = (
                    f"The model ({self.model.column_count} columns, {self.model.row_count} rows) "
                    "is too large for this Gurobi licence"
                )
            raise SolverError(
                f'{problem}. Install a full licence, or set solver.name = "highs" or "auto".'
            ) from None


def quiet_environment() -> Any:
    """Messages reach callbacks, and never the console."""
    environment = gurobipy.Env(empty=True)
    environment.setParam("OutputFlag", 0)
    environment.start()
    environment.setParam("LogToConsole", 0)
    environment.setParam("OutputFlag", 1)
    return environment


def is_size_limited() -> bool:
    """Whether the licence is the evaluation one that comes with the pip package."""
    model = Model()
    model.add_columns("probe", 2001)
    try:
        GurobiSolver(model).solve_relaxation(5.0)
    except SolverError as error:
        if "too large" in str(error):
            return True
        raise
    return False
