"""The closed loop's price on starts, between one mode and the next.

It needs no binaries and no roster, because it does not matter which of a group's pumps starts.
"""

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.planning.modes.layout import StationLayout
from milops_rt.planning.search import Search
from milops_rt.site.problem import PumpHistory

_SHUNNED = 0.01  # of a day's cost
_AT_ONCE = 0.05  # likewise, for a start that `Search.permitted` would put off


class StartCosts:
    def __init__(self, search: Search, layout: StationLayout) -> None:
        site, histories, self._layout = search.site, search.problem.histories or {}, layout
        prices = np.zeros(len(site.commanded))
        if search.objective.live:
            prices[: len(site.pumps)] = search.objective.live.start_prices / search.cost_scale
        banks = search.simulators.staggered
        self.priced = bool(prices.any() or banks)
        self._between = np.zeros((len(layout.counts),) * 2)
        self._tolls = np.zeros_like(self._between)
        for counts, unit in zip(layout.counts.T, layout.units if self.priced else (), strict=False):
            self._between += prices[list(unit.columns)].min() * (counts - counts[:, None]).clip(0)
        members = [np.isin(range(len(layout.units)), layout.column_unit[bank]) for bank in banks]
        self._started = np.zeros((*self._between.shape, len(banks)))
        """From one mode to another: how many of each set of staggered pumps start."""
        for n, units in enumerate(members):
            counts = layout.counts[:, units]
            self._started[..., n] = (counts - counts[:, None]).clip(0).sum(axis=2)
        on = [histories.get(link, PumpHistory()).on for link in site.commanded]
        self.present: Ints = layout.choice(np.array([on], dtype=float)).modes[0]
        """Each station's mode before the first step."""

    def shun(self, before: int, after: int) -> None:
        """Put a toll on each change of the station's mode that starts at least these pumps."""
        counts = self._layout.counts
        own = np.flatnonzero(self._layout.mode_station == self._layout.mode_station[after])
        started = (counts[own] - counts[own][:, None]).clip(0)
        alike = (started >= (counts[after] - counts[before]).clip(0)).all(axis=2)
        self._tolls[np.ix_(own, own)] += _SHUNNED * alike
        self.priced = True

    def between(self, before: Ints, options: Ints, k: int, reference: Ints) -> Floats:
        """By row of `before` and by option, all of one station, into step `k`.

        The other stations change their modes as the `reference` does.
        """
        modes = self._layout.option_mode
        changes = modes[before][:, None], modes[options]
        costs: Floats = self._between[changes] + self._tolls[changes]
        if self._started.size:
            others = self._started[reference[k - 1] if k else self.present, reference[k]]
            others[self._layout.option_station[options[0]]] = 0
            at_once = self._started[changes] + others.sum(axis=0).clip(max=1)
            costs += _AT_ONCE * (at_once - 1).clip(0).sum(axis=2)
        return costs

    def of(self, modes: Ints) -> float:
        """Of a schedule, given by step and station."""
        return float(self._between[np.vstack([self.present, modes[:-1]]), modes].sum())

    def beside(self, modes: Ints) -> Floats:
        """By step and option, if the steps on either side stay as in `modes`."""
        stations, own = self._layout.option_station, self._layout.option_mode
        costs = self._between[np.vstack([self.present, modes[:-1]])[:, stations], own]
        costs[:-1] += self._between[own, modes[1:, stations]]
        return np.asarray(costs)
