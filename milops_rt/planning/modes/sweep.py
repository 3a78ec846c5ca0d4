"""A dynamic programme on the simulator, for networks that no linear model predicts well.

Tanks joined by short mains slosh, so that a step's effect depends on everything before it. This
search simulates every choice from every state, and keeps the cheapest states at each stored volume,
and more of them near the volume of a reference that holds.
"""

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.planning.modes.beam import HASH, BeamSearch, States

_WIDE = 100  # a sweep of fewer states comes nowhere near the best schedule
_NEAR = 0.15  # of the range of volumes: so far from the reference's, half as many states are kept


class SweepSearch(BeamSearch):
    def _extend(self, k: int, before: States) -> States | None:
        states = before.take(np.arange(len(before.spent)))
        states.parents, wear = np.arange(len(before.spent)), np.zeros(len(before.spent))
        for s in range(len(self._layout.stations)):
            options = self._choices(k, s)
            duties, extra, worn = self._switch(k, states, s, options)
            possible = np.flatnonzero(np.isfinite(extra))
            states = states.take(possible // len(options))
            states.options[:, s], states.duties = options[possible % len(options)], duties[possible]
            states.spent, wear = states.spent + extra[possible], worn[possible]
        if not len(wear):
            return None
        self._simulate(k, states.step[:, self._levels], states)
        self._close(k, states)
        if k == self._last:
            return states
        used = np.unique(wear.round(9), return_inverse=True)[1]
        if rules := self._guide.rules:
            wear = wear + rules.outlook(k, states.carried, self._guide.leaning.pull)[0]
        return states.take(self._cheapest_by_volume(k, states, wear, used))

    def _cheapest_by_volume(self, k: int, states: States, wear: Floats, used: Ints) -> Ints:
        """States compete only with those that have `used` as many starts."""
        width = self._beam.width
        areas_m2 = np.array([tank.mean_area_m2 for tank in self._search.site.network.tanks])
        rows = np.flatnonzero(
            states.spent <= states.spent.min() + 4 * self._guide.stride_cost + 0.3
        )
        levels_m = states.step[:, self._levels]
        volumes_m3, costs = levels_m[rows] @ areas_m2, states.spent[rows]
        if len(rows) <= width:
            return rows
        volumes = (volumes_m3 - volumes_m3.min()) / max(float(np.ptp(volumes_m3)), 1e-9)
        worth = np.cov(volumes, costs)[0, 1] / max(float(volumes.var()), 1e-9)
        order = np.argsort(costs + wear[rows] - worth * volumes)
        rows, volumes = rows[order], volumes[order]
        tanks = len(areas_m2)
        duty_keys = states.duties[rows] @ HASH[tanks : tanks + states.duties.shape[1]]
        cells = np.floor(levels_m[rows] / self._guide.strides_m / self._beam.cell)
        distinct = _places(cells.astype(np.int64) @ HASH[:tanks] + duty_keys) == 0
        rows, strata = rows[distinct], (volumes[distinct] * np.sqrt(width)).astype(np.int64)
        ranks = _places(strata * len(used) + used[rows]) + 0.5
        if (reference := self._linear.reference).holds and width >= _WIDE:
            away_m3 = (levels_m[rows] - reference.outcome.levels_m[k]) @ areas_m2
            ranks *= 1 + (away_m3 / (_NEAR * max(np.ptp(volumes_m3), 1e-9))) ** 2
        kept: Ints = rows[np.argsort(ranks, kind="stable")[:width]]
        return kept


def _places(keys: Ints) -> Ints:
    """For each entry, how many before it have the same key."""
    order = np.argsort(keys, kind="stable")
    places = np.empty(len(keys), dtype=np.int64)
    places[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return places
