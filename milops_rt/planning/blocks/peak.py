"""The charge on peak demand."""

from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.search import Search
from milops_rt.solvers.model import INF, Model


class PeakRows:
    """`power[k] − rise ≤ the peak so far`, where the rise is paid for."""

    def __init__(self, model: Model, steps: int) -> None:
        self._model = model
        self.rows = model.add_rows("peak_power", steps)
        """The formulation adds each step's total power, in kW, to these."""
        self._rise = model.add_columns("peak_rise")
        model.add_terms(self.rows, self._rise, -1)

    def update(self, search: Search) -> None:
        """Afterwards, subtract any constant power from the rows' upper bounds."""
        problem = search.problem
        self._model.cost[self._rise] = DAY_COST * problem.peak_price_per_kw / search.cost_scale
        charged = problem.peak_price_per_kw > 0
        self._model.row_upper[self.rows] = problem.peak_so_far_kw if charged else INF
