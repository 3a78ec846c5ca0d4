"""The site rules' gauges, from the model's flows, statuses, heads and levels."""

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.planning.blocks.rules import RuleRows
from milops_rt.planning.piecewise.elements import LITRES
from milops_rt.planning.piecewise.head_rows import Columns
from milops_rt.planning.piecewise.operating_points import OperatingPoints
from milops_rt.planning.search import Search


class GaugeRows:
    """`gauge = a · flow + b · on + c · level + d · head + ε`, with `ε` exact at the reference."""

    def __init__(self, columns: Columns, levels: Ints) -> None:
        model, elements = columns.model, columns.elements
        site, self._model, self._elements = elements.site, model, elements
        self._rules = RuleRows(model, site)
        gauges, rows = self._rules.gauges, self._rules.rows
        links = [link.id for link in elements.links]
        self._of_flows, self._of_on, self._powered = np.zeros((3, len(gauges), len(links)))
        self._of_levels = np.zeros((len(gauges), len(site.tanks)))
        self._always_open: dict[int, float] = {}
        """By gauge that counts links, and so needs no reference: those that take no commands."""
        for n, gauge in enumerate(gauges):
            if gauge.of_tank:
                self._of_levels[n, gauge.members] = 1
            elif gauge.kind == "most_open":
                own = np.isin(links, [site.setup.metered_links[m] for m in gauge.members])
                self._of_on[n, elements.commanded] = own[elements.commanded]
                self._always_open[n] = own.sum() - self._of_on[n].sum()
            elif gauge.kind.endswith("flow"):
                metered = [site.setup.metered_links[m] for m in gauge.members]
                self._of_flows[n] = np.isin(links, metered) / LITRES
            else:
                pumps = [site.network.pumps[m].id for m in gauge.members]
                (self._of_on if gauge.counts else self._powered)[n] = np.isin(links, pumps)
        self._flows = np.nonzero(self._of_flows + self._powered)
        self._on = np.nonzero(self._of_on + self._powered)
        self._flow_terms = model.add_terms(
            rows[:, self._flows[0]], columns.flows[:, self._flows[1]]
        )
        self._on_terms = model.add_terms(rows[:, self._on[0]], columns.on[:, self._on[1]])
        of_tank, tank = np.nonzero(self._of_levels)
        model.add_terms(rows[:, of_tank], levels[:, tank])
        self._over = [n for n, gauge in enumerate(gauges) if gauge.kind == "overpressure"]
        self._capped = [elements.node_index[node] for node in site.setup.capped_nodes]
        self._head_terms = model.add_terms(
            rows[:, self._over, None], columns.heads[:, None, self._capped], 0.0
        )

    def update(
        self, search: Search, points: OperatingPoints, tangent: Floats, back_off_m: Floats | float
    ) -> None:
        """`tangent` is each pump's power, as a slope by flow and a constant while it is on."""
        if not self._rules.gauges:
            return
        model, outcome = self._model, points.candidate.outcome
        by_link = np.zeros((2, len(self._elements.links)))
        by_link[:, self._elements.pumps] = tangent
        of_flows = self._of_flows + self._powered * by_link[0]
        of_on = self._of_on + self._powered * by_link[1]
        model.coefficients[self._flow_terms] = of_flows[self._flows]
        model.coefficients[self._on_terms] = of_on[self._on]
        explained = points.flows_lps @ of_flows.T + points.open @ of_on.T
        explained += points.levels_m[1:] @ self._of_levels.T
        if self._over and outcome.detail:
            over_m = outcome.detail.highest_pressures_m - search.site.ceilings_m
            counted = over_m >= over_m.max(axis=1, keepdims=True).clip(max=0)
            model.coefficients[self._head_terms] = counted[:, None]
            explained[:, self._over[0]] = (counted * points.heads_m[:, self._capped]).sum(axis=1)
        readings = search.rules.readings(outcome)
        offsets = readings - explained
        offsets[:, list(self._always_open)] = list(self._always_open.values())
        self._rules.update(search, readings, offsets, back_off_m)
