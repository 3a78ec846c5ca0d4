"""Rounding the relaxation by beam search: many partial schedules, extended a step at a time.

Each step tries every option of every free station in the linear model, and keeps the most
promising spread of states. An exact search then simulates those in EPANET before going on, so
that what it returns meets tight limits in the network itself and not only in the model.
"""

from dataclasses import dataclass, fields

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.planning import harm
from milops_rt.planning.modes.cost_to_go import CostToGo
from milops_rt.planning.modes.layout import Choice, Layout
from milops_rt.planning.modes.linear import LinearModel
from milops_rt.planning.modes.roster import NOT_ALLOWED, Rosters
from milops_rt.planning.search import Search

_HASH = np.random.default_rng(0).integers(1, 2**55, size=1024)


@dataclass(frozen=True)
class Beam:
    width: int
    exact: bool
    pull: float = 0.02
    """Towards the relaxation's levels."""
    cell: float = 0.05
    """States within this share of a stride count as one."""
    thrift: float = 0.1
    """What a start that has been used up counts for, in strides' costs."""
    spread: float = 0.5


@dataclass(eq=False)
class _States:
    """One row for each partial schedule."""

    levels_m: Floats
    cost: Floats
    peak_kw: Floats
    duties: Ints
    link_states: Floats
    parents: Ints
    options: Ints
    margins_m: Floats
    power_kw: Floats
    spent: Floats
    """Cost before the present step's energy and harm."""

    def take(self, rows: Ints) -> "_States":
        return _States(*(getattr(self, field.name)[rows] for field in fields(self)))


class BeamSearch:
    def __init__(
        self,
        search: Search,
        layout: Layout,
        linear: LinearModel,
        rosters: Rosters,
        guide: CostToGo,
        beam: Beam,
    ) -> None:
        self._search, self._layout, self._linear = search, layout, linear
        self._rosters = list(rosters.limited.items())
        self._guide, self._beam = guide, beam
        self._last = len(search.problem.steps) - 1
        self._hash = np.resize(_HASH, len(search.site.tanks) + len(self._rosters))

    def run(self, results: int = 1) -> list[Choice]:
        """The best complete schedules, best first."""
        search, layout = self._search, self._layout
        states = _States(
            levels_m=search.state.levels_m[None],
            cost=np.zeros(1),
            peak_kw=np.full(1, search.problem.peak_so_far_kw),
            duties=np.zeros((1, len(self._rosters)), dtype=np.int64),
            link_states=search.link_states[None],
            parents=np.zeros(1, dtype=np.int64),
            options=np.zeros((1, len(layout.stations)), dtype=np.int64),
            margins_m=np.zeros((1, 0)),
            power_kw=np.zeros(1),
            spent=np.zeros(1),
        )
        trail = []
        for k in range(self._last + 1):
            search.check_time()
            extended = self._extend(k, states)
            if extended is None:
                return []
            states = extended
            trail.append((states.parents, states.options))
        rows = np.argsort(states.cost, kind="stable")[:results]
        options = np.empty((len(rows), len(trail), len(layout.stations)), dtype=np.int64)
        for k, (parents, chosen) in reversed(list(enumerate(trail))):
            options[:, k], rows = chosen[rows], parents[rows]
        steps, throttles = np.arange(len(trail))[:, None], self._linear.samples.throttles
        return [Choice(layout.option_mode[row], throttles[steps, row]) for row in options]

    def _extend(self, k: int, before: _States) -> _States | None:
        layout, allowed = self._layout, self._guide.allowed[k]
        states = self._predict(k, before)
        choices = [options[allowed[options]] for options in layout.station_options]
        order = sorted(range(len(choices)), key=lambda s: len(choices[s]) > 1)
        limited = {layout.unit_station[u] for u, _ in self._rosters}
        for n, s in enumerate(order):
            last = n == len(order) - 1
            if len(choices[s]) == 1 and s not in limited and not last:
                states.options[:, s] = choices[s][0]
                continue
            states = self._decide(k, states, s, choices[s], last)
            if not len(states.cost):
                return None
        if self._beam.exact:
            self._simulate(k, before, states)
        else:
            states.levels_m = self._shut_full_tanks(k, states.levels_m)
            states.cost += self._harm(k, states.levels_m, states.margins_m)
        states.cost += self._peak_cost(states.power_kw, states.peak_kw)
        states.peak_kw = np.maximum(states.peak_kw, states.power_kw)
        return states

    def _predict(self, k: int, before: _States) -> _States:
        """The step's result if every station did as in the relaxation."""
        linear, weights, start_m = self._linear, self._guide.weights[k], before.levels_m

        def predicted(name: str) -> Floats:
            constant, options, levels = (
                getattr(effects, name)[k]
                for effects in (linear.constant, linear.of_options, linear.of_levels)
            )
            total: Floats = constant + weights @ options + start_m @ levels
            return total

        return _States(
            levels_m=predicted("levels_m"),
            cost=before.cost + predicted("cost"),
            peak_kw=before.peak_kw,
            duties=before.duties,
            link_states=before.link_states,
            parents=np.arange(len(start_m)),
            options=before.options.copy(),
            margins_m=predicted("pressures_m"),
            power_kw=predicted("power_kw"),
            spent=before.cost,
        )

    def _decide(self, k: int, states: _States, s: int, options: Ints, last: bool) -> _States:
        """Replace the relaxation's blend at station `s` with each option in turn, and prune."""
        layout, effects, beam = self._layout, self._linear.of_options, self._beam
        own = layout.station_options[s]
        blend = self._guide.weights[k, own]
        rows = np.repeat(np.arange(len(states.cost)), len(options))
        picks = np.tile(np.arange(len(options)), len(states.cost))
        duties, switching, wear = self._switch(k, states.duties, s, options)
        if (duties == NOT_ALLOWED).any():
            possible = (duties != NOT_ALLOWED).all(axis=1)
            rows, picks, duties = rows[possible], picks[possible], duties[possible]
            switching, wear = switching[possible], wear[possible]

        def changed(present: Floats, effect: Floats) -> Floats:
            total: Floats = present[rows] + (effect[options] - blend @ effect[own])[picks]
            return total

        levels_m = changed(states.levels_m, effects.levels_m[k])
        cost = changed(states.cost, effects.cost[k]) + switching
        margins_m = changed(states.margins_m, effects.pressures_m[k])
        power_kw = changed(states.power_kw, effects.power_kw[k])
        width = beam.width * (1 if last else 3)
        kept = np.arange(len(rows))
        if len(rows) > width:
            shut_m = self._shut_full_tanks(k, levels_m)
            harms = self._harm(k, shut_m, margins_m)
            if beam.exact or not last:  # a small predicted breach may not be real
                harms = np.minimum(harms, 0.02 * harms + self._guide.stride_cost * np.tanh(harms))
            scores = cost + harms + wear + self._guide(k, shut_m, beam.pull)
            scores += self._peak_cost(power_kw, states.peak_kw[rows])
            kept = self._spread(scores, shut_m, duties, width, k == self._last)
        after = states.take(rows[kept])
        after.levels_m, after.cost, after.duties = levels_m[kept], cost[kept], duties[kept]
        after.margins_m, after.power_kw = margins_m[kept], power_kw[kept]
        after.options[:, s] = options[picks[kept]]
        after.spent = after.spent + switching[kept]
        return after

    def _switch(self, k: int, duties: Ints, s: int, options: Ints) -> tuple[Ints, Floats, Floats]:
        """For each state and option: the rosters' states, the cost of starts, and their wear."""
        search, layout = self._search, self._layout
        after = np.repeat(duties, len(options), axis=0)
        cost, wear = np.zeros(len(after)), np.zeros(len(after))
        for n, (u, roster) in enumerate(self._rosters):
            if layout.unit_station[u] != s:
                continue
            counts = layout.counts[layout.option_mode[options], u]
            after[:, n] = roster.successors(k, duties[:, n])[:, counts].ravel()
            if len(used := roster.used(k + 1)):
                left = (self._last - k) / self._last
                wear += self._beam.thrift * self._guide.stride_cost * left * used[after[:, n]]
            price = search.site.pumps[layout.units[u].columns[0]].start_cost / search.cost_scale
            if price and (k or search.problem.histories is not None):
                starts = counts - roster.running(k)[duties[:, n]][:, None]
                cost += price * np.maximum(starts, 0).ravel()
        return after, cost, wear

    def _spread(
        self, scores: Floats, levels_m: Floats, duties: Ints, width: int, end: bool
    ) -> Ints:
        """The best state of each small cell, with the best of each large cell put first."""
        order = np.argsort(scores, kind="stable")[: 12 * width]
        if end:
            return order[:width]
        positions = levels_m[order] / self._guide.strides_m
        tanks = positions.shape[1]
        duty_keys = duties[order] @ self._hash[tanks:]

        def best_of_cells(size: float) -> Ints:
            keys = np.floor(positions / size).astype(np.int64) @ self._hash[:tanks] + duty_keys
            return np.sort(np.unique(keys, return_index=True)[1])

        ranks = np.arange(len(order)) + 2.0 * len(order)
        fine = best_of_cells(self._beam.cell)
        ranks[fine] = np.arange(len(fine))
        ranks[best_of_cells(8 * self._beam.cell)[: int(self._beam.spread * width)]] -= len(order)
        return order[np.argsort(ranks, kind="stable")[:width]]

    def _simulate(self, k: int, before: _States, states: _States) -> None:
        search, layout, bounds = self._search, self._layout, self._search.bounds
        period = search.problem.periods[k]
        throttles = self._linear.samples.throttles[k, states.options]
        commands = layout.leading(layout.option_mode[states.options], throttles)
        outcome = search.simulators.roomy.branch(
            [period] * len(commands), commands, before.levels_m[states.parents], states.link_states
        )
        states.levels_m, states.link_states = outcome.levels_m, outcome.link_states
        states.power_kw = outcome.energy_kwh.sum(axis=1) * 3600 / period.duration_s
        states.cost = (
            states.spent
            + outcome.energy_kwh @ search.problem.prices_per_kwh[k] / search.cost_scale
            + bounds.supply_harm(outcome)
            + bounds.band_harm(outcome.lowest_levels_m, outcome.highest_levels_m)
            + self._soft_harm(k, outcome.levels_m)
        )

    def _shut_full_tanks(self, k: int, levels_m: Floats) -> Floats:
        bounds = self._search.bounds
        if not bounds.may_fill.any():
            return levels_m
        top_m = np.where(bounds.may_fill, bounds.top_m, np.inf)
        return np.minimum(levels_m - np.maximum(levels_m - top_m, 0) @ self._linear.spill[k], top_m)

    def _harm(self, k: int, levels_m: Floats, margins_m: Floats) -> Floats:
        bounds = self._search.bounds
        pressure = harm.PRESSURE_PER_M * -margins_m.min(axis=1, initial=0.0)
        tanks = bounds.empty_harm(levels_m) + bounds.band_harm(levels_m, levels_m)
        total: Floats = pressure + tanks + self._soft_harm(k, levels_m)
        return total

    def _soft_harm(self, k: int, levels_m: Floats) -> Floats:
        bounds = self._search.bounds
        total = bounds.final_harm(levels_m) if k == self._last else np.zeros(len(levels_m))
        if bounds.margins_m[k].any():
            total += bounds.margin_harm(levels_m, bounds.margins_m[k])
        return total

    def _peak_cost(self, power_kw: Floats, peak_kw: Floats) -> Floats:
        price = self._search.problem.peak_price_per_kw / self._search.cost_scale
        return price * np.maximum(power_kw - peak_kw, 0)
