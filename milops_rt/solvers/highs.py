"""The HiGHS back end."""

import time
from typing import Any

import highspy
import numpy as np

from milops_rt.arrays import Floats
from milops_rt.errors import SolverError
from milops_rt.solvers.changes import Mirror, by_rows, checked
from milops_rt.solvers.interface import Effort, Solution, Status
from milops_rt.solvers.model import Model

_NO_LIMIT = 2**31 - 1
_FEASIBLE = 2
_QUICK = {
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 100,
}


class HighsSolver:
    name = "highs"

    def __init__(self, model: Model) -> None:
        self.model, self.builds = model, 0
        self._mirror = Mirror(model)
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("log_to_console", False)
        self._usual = {name: highs.getOptionValue(name)[1] for name in _QUICK}
        self._basis: Any = None
        # The callbacks hold these lists and not `self`, so that the solver can be collected.
        log: list[str] = []
        deadline = [0.0]
        highs.cbLogging.subscribe(lambda event: log.append(event.message))
        highs.cbMipInterrupt.subscribe(
            lambda event: event.interrupt(time.monotonic() > deadline[0])
        )
        self._log, self._deadline = log, deadline

    def solve(self, effort: Effort, start: Floats | None = None) -> Solution:
        if not self.model.integer.any():
            return self.solve_relaxation(effort.time_limit_s)
        self._deadline[0] = time.monotonic() + effort.time_limit_s
        self._send()
        self._set(
            solve_relaxation=False,
            output_flag=start is not None,
            time_limit=max(self._deadline[0] - time.monotonic(), 0.01),
            mip_rel_gap=effort.gap,
            mip_max_nodes=effort.node_limit or _NO_LIMIT,
            **(_QUICK if effort.quick else self._usual),
        )
        self._highs.clearSolver()
        if start is not None:  # last, since any later change drops it
            given = np.flatnonzero(~np.isnan(start))
            self._highs.setSolution(len(given), given.astype(np.int32), start[given])
        self._highs.run()
        accepted = any("MIP start solution is feasible" in line for line in self._log)
        self._log.clear()
        status, values = self._result(integral=True)
        if values is None:
            return Solution(status)
        gap = float(self._highs.getInfo().mip_gap)
        objective = float(self.model.cost @ values)
        return Solution(
            status, values, objective, gap if np.isfinite(gap) else None, None, accepted
        )

    def solve_relaxation(self, time_limit_s: float) -> Solution:
        highs, deadline = self._highs, time.monotonic() + time_limit_s
        self._send()
        for basis in (self._basis, None):  # new coefficients can leave an old basis unusable
            left_s = max(deadline - time.monotonic(), 0.01)
            # The simplex's limit is on the time of all runs together.
            self._set(
                solve_relaxation=True, output_flag=False, time_limit=highs.getRunTime() + left_s
            )
            highs.clearSolver()
            if basis is not None:
                basis.alien = True
                highs.setBasis(basis)
            highs.run()
            status, values = self._result(integral=False)
            if status == Status.OPTIMAL or basis is None or time.monotonic() > deadline:
                break
        if values is None or status != Status.OPTIMAL:
            self._basis = None
            return Solution(status if values is None else Status.NO_SOLUTION)
        self._basis = highs.getBasis()
        duals = np.array(highs.getSolution().row_dual)
        return Solution(status, values, float(self.model.cost @ values), 0.0, duals)

    def _result(self, *, integral: bool) -> tuple[Status, Floats | None]:
        """Without an incumbent HiGHS returns zeros, which would read as every pump off."""
        highs, statuses, values = self._highs, highspy.HighsModelStatus, None
        if highs.getInfo().primal_solution_status == _FEASIBLE:
            values = checked(self.model, np.array(highs.getSolution().col_value), integral=integral)
        status = highs.getModelStatus()
        if values is not None:
            return Status.OPTIMAL if status == statuses.kOptimal else Status.FEASIBLE, values
        infeasible = status in (statuses.kInfeasible, statuses.kUnboundedOrInfeasible)
        return Status.INFEASIBLE if infeasible else Status.NO_SOLUTION, None

    def _set(self, **options: float) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _send(self) -> None:
        model, highs, changes = self.model, self._highs, self._mirror.catch_up()
        if changes is None:
            self._build()
            return
        costs, columns, rows, terms = changes.costs, changes.columns, changes.rows, changes.terms
        highs.setOptionValue("output_flag", False)
        self._check(highs.changeColsCost(len(costs), costs.astype(np.int32), model.cost[costs]))
        bounds = model.lower[columns], model.upper[columns]
        self._check(highs.changeColsBounds(len(columns), columns.astype(np.int32), *bounds))
        bounds = model.row_lower[rows], model.row_upper[rows]
        self._check(highs.changeRowsBounds(len(rows), rows.astype(np.int32), *bounds))
        places = model.term_rows[terms].tolist(), model.term_columns[terms].tolist()
        for row, column, value in zip(*places, model.coefficients[terms].tolist(), strict=True):
            highs.changeCoeff(row, column, value)

    def _build(self) -> None:
        model, lp = self.model, highspy.HighsLp()
        lp.num_col_, lp.num_row_ = model.column_count, model.row_count
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = model.cost, model.lower, model.upper
        lp.row_lower_, lp.row_upper_ = model.row_lower, model.row_upper
        matrix, kinds = lp.a_matrix_, highspy.HighsVarType
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_, matrix.value_ = by_rows(model)
        lp.integrality_ = [kinds.kInteger if flag else kinds.kContinuous for flag in model.integer]
        self._highs.setOptionValue("output_flag", False)
        self._check(self._highs.passModel(lp))
        self._basis = None
        self.builds += 1

    def _check(self, status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            self._mirror.forget()
            raise SolverError("HiGHS refused the model's numbers. Check the network's values.")
