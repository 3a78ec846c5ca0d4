"""Which steps and stations to set free while the rest of a schedule is held."""

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.breaches import Rank
from milops_rt.planning.modes.layout import StationLayout
from milops_rt.planning.modes.linear import LinearModel
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.tuning import TUNING


class Neighbourhoods:
    def __init__(
        self,
        search: Search,
        layout: StationLayout,
        linear: LinearModel,
        random: np.random.Generator,
    ) -> None:
        self._search, self._random = search, random
        self._steps, self._stations = linear.choice.modes.shape
        reach_m = layout.spans(linear.of_options.levels_m)
        self._influence: Floats = reach_m / np.maximum(reach_m.max(axis=0), 1e-9)
        """By station and tank, against the station that moves the tank most."""
        sway = layout.spans(linear.of_options.readings)
        self._sway: Floats = sway / np.maximum(sway.max(axis=0), 1e-9)
        """Likewise, by station and gauge."""
        self._coupling = self._influence @ self._influence.T + self._sway @ self._sway.T + 1e-3
        self._layout, self._lifts_m = layout, linear.samples.of_options.pressures_m
        costs = layout.spans(linear.of_options.cost)
        self._weights = np.sqrt(np.maximum(costs / max(costs.max(), 1e-9), 0.01))

    def weighty(self, count: int) -> list[int]:
        """Some stations at random, the dear ones most likely."""
        odds = self._weights / self._weights.sum()
        return list(self._random.choice(self._stations, count, replace=False, p=odds).tolist())

    def culprit(self, candidate: Candidate) -> int:
        """A random station, most likely one that can mend a tank."""
        odds = self._blame(candidate) + 0.01 / self._stations
        return int(self._random.choice(self._stations, p=odds / odds.sum()))

    def culprits(self, candidate: Candidate) -> int:
        return int((self._blame(candidate) > 0.1).sum()) or self._stations

    def urgent(self, candidate: Candidate) -> list[int]:
        """The stations that can best take tanks and nodes out of margins in the next hours."""
        search, objective, outcome = self._search, self._search.objective, candidate.outcome
        soon = slice(int((search.problem.offsets_s < TUNING.urgent_s).sum()))
        margins = [term for term in objective.level_terms if term.rank is Rank.MARGIN]
        costs = [t.prices * (t.sign * (t.at_m - outcome.levels_m)).clip(0) for t in margins]
        used = np.sum(costs, axis=0)[soon].sum(axis=0)
        tanks = [tank for tank in np.argsort(-used) if used[tank] > TUNING.deep]
        stations = [int(self._influence[:, tank].argmax()) for tank in tanks]
        above_m = objective.clearances_m(outcome)[soon]
        if objective.clearance_margin_cost(above_m, soon).sum() > TUNING.deep:
            node = (objective.clearance_margins_m[soon] - above_m).max(axis=0).argmax()
            stations.append(int(self._lifts(int(node)).argmax()))
        return list(dict.fromkeys(stations))

    def around(self, station: int, stations: int, share: float = 1.0) -> Bools:
        """A station and others that share its tanks, over a random share of the horizon.

        The window wraps around, since the first and last steps often have the same prices.
        """
        window = self._random.integers(self._steps) + np.arange(max(round(share * self._steps), 2))
        return self._free(window % self._steps, station, stations)

    def sized(self, station: int, stations: int, decisions: int) -> Bools:
        share = decisions / self._steps / min(stations, self._stations)
        return self.around(station, stations, min(share, 1.0))

    def both_ends(self, decisions: int) -> Bools:
        """The steps that a new hour changes most: the next ones, and the new last one."""
        free = np.zeros((self._steps, self._stations), dtype=bool)
        steps = max(decisions // self._stations // 2, 1)
        free[:steps] = free[-steps:] = True
        return free

    def _free(self, steps: Ints, station: int, stations: int) -> Bools:
        chosen = [station]
        while len(chosen) < min(stations, self._stations):
            odds = self._coupling[chosen].sum(axis=0) ** 2
            odds[chosen] = 0
            chosen.append(int(self._random.choice(self._stations, p=odds / odds.sum())))
        free = np.zeros((self._steps, self._stations), dtype=bool)
        free[steps[:, None], chosen] = True
        return free

    def _lifts(self, node: int) -> Floats:
        """By station, against the one that moves the node's pressure most."""
        lifts_m = self._layout.spans(self._lifts_m[..., node])
        return np.asarray(lifts_m / max(lifts_m.max(), 1e-9))

    def _blame(self, candidate: Candidate) -> Floats:
        """By station: its influence on the tanks, gauges and worst node that break a limit."""
        outcome, objective = candidate.outcome, self._search.objective
        blame: Floats = self._influence**2 @ objective.broken_m(outcome).any(axis=0)
        short_m = -objective.clearances_m(outcome).min(axis=0)
        if short_m.max(initial=0.0) > 0:
            blame = blame + self._lifts(int(short_m.argmax())) ** 2
        return blame + self._sway**2 @ self._search.rules.strained(outcome)
