"""Tanks: their balance, their heads and their limits."""

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.planning.blocks.tank_limits import TankLimitRows
from milops_rt.planning.piecewise.elements import LITRES
from milops_rt.planning.piecewise.head_rows import Columns
from milops_rt.planning.piecewise.operating_points import OperatingPoints
from milops_rt.planning.search import Search
from milops_rt.solvers.model import INF, Model

_FULL_M = 1e-3


def add_inflows(columns: Columns, rows: Ints, nodes: Ints) -> None:
    """Add the net flow into each of `nodes` to its rows, which are by step and node."""
    elements, model = columns.elements, columns.model
    for ends, sign in ((elements.ends, 1), (elements.starts, -1)):
        links = np.flatnonzero(np.isin(ends, nodes))
        model.add_terms(rows[:, np.searchsorted(nodes, ends[links])], columns.flows[:, links], sign)


class TankRows:
    """`area (level[k+1] − level[k]) / Δt = inflow − spill + offset`, with `K + 1` levels.

    The head that drives step `k` is `floor + level[k] + lateness (level[k+1] − level[k])`. The
    area is the mean; the offset makes up the difference from EPANET, volume curves included.
    """

    def __init__(self, columns: Columns, lateness: float) -> None:
        model, elements = columns.model, columns.elements
        site, tanks, steps = elements.site, elements.site.network.tanks, len(columns.flows)
        self._model: Model = model
        self._elements, ids = elements, [tank.id for tank in tanks]
        self._may_fill = np.array([tank.may_fill for tank in site.tanks], dtype=bool)
        self._top_m = np.array([tank.max_level_m for tank in tanks])
        self._litres_per_m = LITRES * np.array([tank.mean_area_m2 for tank in tanks])
        self._first = model.add_columns("initial_level", ids)
        self.levels = model.add_columns(
            "level", steps, ids, lower=-INF, upper=np.where(self._may_fill, self._top_m, INF)
        )
        """At each step's end."""
        before = np.vstack([self._first, self.levels[:-1]])
        self._balance = model.add_rows("tank_balance", steps, ids)
        add_inflows(columns, self._balance, elements.tanks)
        self._storage_terms = model.add_terms(self._balance, [before, self.levels], 0.0)
        spills = model.add_columns("spill", steps, [t.id for t in site.tanks if t.may_fill])
        model.add_terms(self._balance[:, self._may_fill], spills, -1)
        self._driving = model.add_rows("tank_head", steps, ids)
        self._lateness = lateness
        model.add_terms(self._driving, columns.heads[:, elements.tanks])
        model.add_terms(self._driving, before, lateness - 1)
        model.add_terms(self._driving, self.levels, -lateness)
        self._limits = TankLimitRows(model, site, self.levels)

    def update(self, search: Search, points: OperatingPoints, back_off_m: Floats | float) -> None:
        model, levels_m, tanks = self._model, points.levels_m, self._elements.tanks
        model.lower[self._first] = model.upper[self._first] = levels_m[0]
        lps_per_m = self._litres_per_m / search.problem.durations_s[:, None]
        model.coefficients[self._storage_terms] = [lps_per_m, -lps_per_m]
        rises_m = np.diff(levels_m, axis=0)
        unstored = self._elements.inflows(points.flows_lps)[:, tanks] - lps_per_m * rises_m
        spilled = self._may_fill & (levels_m[1:] > self._top_m - _FULL_M) & (unstored > 0)
        offsets = np.where(points.supplied[:, None] & ~spilled, unstored, 0.0)
        model.row_lower[self._balance] = model.row_upper[self._balance] = offsets
        floors_m = points.heads_m[:, tanks] - levels_m[:-1] - self._lateness * rises_m
        model.row_lower[self._driving] = model.row_upper[self._driving] = floors_m
        self._limits.update(search, points.candidate, back_off_m)

    def duals_per_metre(self, search: Search, row_duals: Floats) -> Floats:
        """What the objective gains for each metre that a step takes out of a tank."""
        lps_per_m = self._litres_per_m / search.problem.durations_s[:, None]
        return np.asarray(row_duals[self._balance] * lps_per_m)
