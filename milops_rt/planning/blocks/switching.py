"""Starts per day, run and rest times, and the cost of a start."""

import math

import numpy as np

from milops_rt.arrays import Ints
from milops_rt.limits.weights import EXTRA_START
from milops_rt.network.model import DAY_S
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.search import Search
from milops_rt.site.model import PumpLimits
from milops_rt.solvers.model import INF, Model


def needs_switching_rows(pump: PumpLimits) -> bool:
    return pump.restricts_switching or pump.start_cost > 0


class SwitchingRows:
    """For one pump: `start[k] − stop[k] = on[k] − on[k−1]`, and limits on sums over windows."""

    def __init__(self, model: Model, pump: PumpLimits, column: int, on: Ints, step_s: int) -> None:
        """`column` is the pump's place in a schedule; `on` are its binaries, by step."""
        self._model, self._pump, self._column = model, pump, column
        axes = ([pump.id], len(on))
        self._starts = model.add_columns("start", *axes, upper=1)[0]
        stops = model.add_columns("stop", *axes, upper=1)[0]
        self._change = model.add_rows("switch", *axes, lower=0, upper=0)[0]
        model.add_terms(self._change, self._starts)
        model.add_terms(self._change, stops, -1)
        model.add_terms(self._change, on, -1)
        self._wrap = model.add_terms(self._change, np.roll(on, 1))[0]
        self._limit = self._run = self._rest = None
        if pump.max_starts_per_day is not None:
            # Σ start[j], over the 24 h up to k, ≤ the limit + extra
            self._limit = _Window(model, "starts_per_day", pump, self._starts, DAY_S, step_s)
            extra = model.add_columns("extra_starts", [pump.id], cost=DAY_COST * EXTRA_START)
            model.add_terms(self._limit.rows, extra, -1)
        if pump.min_run_s:
            # Σ start[j], over the least run up to k, ≤ on[k]
            self._run = _Window(model, "min_run", pump, self._starts, pump.min_run_s, step_s)
            model.add_terms(self._run.rows, on, -1)
        if pump.min_rest_s:
            # Σ stop[j], over the least rest up to k, ≤ 1 − on[k]
            self._rest = _Window(model, "min_rest", pump, stops, pump.min_rest_s, step_s)
            model.add_terms(self._rest.rows, on)

    def update(self, search: Search) -> None:
        model, pump, problem = self._model, self._pump, search.problem
        repeats = problem.histories is None
        history = problem.history(pump.id)
        model.cost[self._starts] = DAY_COST * pump.start_cost / search.cost_scale
        model.coefficients[self._wrap] = repeats
        model.row_lower[self._change[0]] = model.row_upper[self._change[0]] = -float(history.on)
        offsets_s, forced = problem.offsets_s, search.forced[:, self._column]
        if self._limit and pump.max_starts_per_day is not None:
            self._limit.update(search, wraps=False)
            earlier = (np.add.outer(offsets_s, history.starts_ago_s) < DAY_S).sum(axis=1)
            model.row_upper[self._limit.rows] = np.maximum(pump.max_starts_per_day - earlier, 0)
            forced_on = np.flatnonzero(forced == 1)
            model.coefficients[self._limit.places[np.isin(self._limit.earlier, forced_on)]] = 0
        for window, running in ((self._run, True), (self._rest, False)):
            if window:
                window.update(search, wraps=repeats)
                held = (history.on == running) & (
                    history.unchanged_for_s + offsets_s < window.span_s
                )
                # A command from outside overrules these times, also in the steps after it.
                since_s = np.subtract.outer(offsets_s, offsets_s[forced == (not running)])
                overruled = ((since_s >= 0) & (since_s < window.span_s)).any(axis=1)
                model.row_upper[window.rows] = np.where(overruled, INF, float(not running) - held)


class _Window:
    """A row for each step that sums `columns` over the steps that began within `span_s` of it."""

    def __init__(
        self, model: Model, name: str, pump: PumpLimits, columns: Ints, span_s: int, step_s: int
    ) -> None:
        self._model, self.span_s = model, span_s
        count = len(columns)
        self.rows = model.add_rows(name, [pump.id], count)[0]
        self._later = np.arange(count)[:, None]
        self.earlier = (self._later - np.arange(min(math.ceil(span_s / step_s) + 1, count))) % count
        self.places = model.add_terms(self.rows[:, None], columns[self.earlier])

    def update(self, search: Search, *, wraps: bool) -> None:
        offsets_s = search.problem.offsets_s
        ages_s = offsets_s[self._later] - offsets_s[self.earlier]
        if wraps:
            ages_s %= search.problem.durations_s.sum()
        self._model.coefficients[self.places] = (ages_s >= 0) & (ages_s < self.span_s)
