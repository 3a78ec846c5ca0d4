"""The site rules' rows."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.rulebook import Rulebook
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.search import Search
from milops_rt.site.model import Site
from milops_rt.site.problem import blank_problem
from milops_rt.solvers.model import INF, Model

_SHARE_PER_M = 2.0  # keeping a millimetre from a level's limit goes with 0.2% of another's


@dataclass(frozen=True, eq=False)
class RelaxedRules:
    """The rules' part of the relaxation's solution."""

    readings: Floats
    gauge_prices: Floats
    """By step and gauge: what one more unit of the reading does to the objective."""
    term_prices: list[Floats]
    """For each term that steers, by row."""


class RuleRows:
    """`the formulation's terms − gauge = constant`, and each rule's rows on those gauges."""

    def __init__(self, model: Model, site: Site) -> None:
        self._model, rules = model, Rulebook(site, blank_problem(site))
        self.gauges = rules.gauges
        axes = (site.step_count, [f"{n}_{gauge.kind}" for n, gauge in enumerate(self.gauges)])
        self._columns = model.add_columns("gauge", *axes, lower=-INF)
        self.rows = model.add_rows("gauge_reading", *axes)
        """By step and gauge. The formulation adds its expression for each reading to these."""
        model.add_terms(self.rows, self._columns, -1)
        self._places = [p.term.lay(model, self._columns[:, p.columns]) for p in rules.steering]

    def update(
        self, search: Search, reference: Floats, constants: Floats, back_off_m: Floats | float
    ) -> None:
        """`reference` holds the readings of the schedule that the model is made around."""
        if not self.gauges:
            return
        model = self._model
        model.row_lower[self.rows] = model.row_upper[self.rows] = -constants
        model.cost[self._columns] = 0.0
        back_off = np.zeros((len(self.rows), 1)) + _SHARE_PER_M * back_off_m
        for posed, places in zip(search.rules.steering, self._places, strict=True):
            own, worth = reference[:, posed.columns], DAY_COST * posed.worth
            posed.term.write(model, places, own, back_off.max(axis=1, initial=0.0), worth)

    def relaxed(self, values: Floats, row_duals: Floats) -> RelaxedRules:
        return RelaxedRules(
            values[self._columns],
            -row_duals[self.rows] / DAY_COST,
            [np.abs(row_duals[places.rows]) / DAY_COST for places in self._places],
        )
