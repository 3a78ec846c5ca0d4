"""Which steps and stations to set free while the rest of a schedule is held."""

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.planning.modes.layout import Layout
from milops_rt.planning.modes.linear import LinearModel
from milops_rt.planning.search import Candidate, Search


class Neighbourhoods:
    def __init__(
        self, search: Search, layout: Layout, linear: LinearModel, random: np.random.Generator
    ) -> None:
        self._search, self._random = search, random
        self._steps, self._stations = linear.choice.modes.shape
        effects_m = linear.of_options.levels_m
        reach_m = np.array(
            [np.ptp(effects_m[:, o], axis=1).mean(0) for o in layout.station_options]
        )
        self._influence: Floats = reach_m / np.maximum(reach_m.max(axis=0), 1e-9)
        """By station and tank, against the station that moves the tank most."""
        self._coupling = self._influence @ self._influence.T + 1e-3

    def stations_in_turn(self, candidate: Candidate) -> list[int]:
        """Every station, in random order but with those that can mend a tank first."""
        blame = self.blame(candidate)
        return np.argsort(-(blame + 0.1) * self._random.uniform(1, 2, len(blame))).tolist()

    def blame(self, candidate: Candidate) -> Floats:
        """By station: its influence on the tanks that break a limit."""
        outcome, bounds = candidate.outcome, self._search.bounds
        broken = (outcome.lowest_levels_m < bounds.low_m) | (
            outcome.highest_levels_m > bounds.high_m
        )
        blame: Floats = self._influence**2 @ (
            broken.any(0) | (outcome.levels_m[-1] < bounds.final_m)
        )
        return blame

    def around(self, station: int, stations: int, share: float = 1.0) -> Bools:
        """A station and others that share its tanks, over a random share of the horizon.

        The window wraps around, since the first and last steps often have the same prices.
        """
        chosen = [station]
        while len(chosen) < min(stations, self._stations):
            odds = self._coupling[chosen].sum(axis=0) ** 2
            odds[chosen] = 0
            chosen.append(int(self._random.choice(self._stations, p=odds / odds.sum())))
        window = self._random.integers(self._steps) + np.arange(max(round(share * self._steps), 2))
        free = np.zeros((self._steps, self._stations), dtype=bool)
        free[np.ix_(window % self._steps, chosen)] = True
        return free

    def both_ends(self, decisions: int) -> Bools:
        """The steps that a new hour changes most: the next ones, and the new last one."""
        free = np.zeros((self._steps, self._stations), dtype=bool)
        steps = max(decisions // self._stations // 2, 1)
        free[:steps] = free[-steps:] = True
        return free
