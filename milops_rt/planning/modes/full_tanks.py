"""Where the water goes that a full tank refuses.

Shutting a tank acts like raising its head until no more flows in. So that water goes where the
level sensitivities say, unless the tank overflows. It may fill another tank, which passes it on.
"""

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.planning.search import Search

_PASSED_ON = 0.98  # at most, so that water between two full tanks does not circle for ever


class FullTanks:
    def __init__(self, search: Search, slopes: Floats) -> None:
        """`slopes` are each step's end levels, for a metre more in each tank at its start."""
        tanks = search.site.network.tanks
        areas_m2, own = np.array([tank.mean_area_m2 for tank in tanks]), np.eye(len(tanks))
        moved = np.maximum(slopes, 0) * (1 - own)
        lost = np.maximum(1 - np.einsum("ktt->kt", slopes), 1e-3)
        lost = np.maximum(lost, moved @ areas_m2 / np.maximum(areas_m2, 1e-9) / _PASSED_ON)
        shuts = np.array([not tank.can_overflow for tank in tanks], dtype=bool)
        self.spill: Floats = own - moved / lost[..., None] * shuts[:, None]
        """By step, full tank and tank: the fall in level for each metre that is refused."""
        self._filling = np.flatnonzero(search.objective.may_fill)
        self._top_m = search.objective.top_m[self._filling]
        self._fillers = self.spill[:, self._filling]
        self._ceilings_m = np.where(search.objective.may_fill, search.objective.top_m, np.inf)
        self._keys = np.random.default_rng(0).integers(1, 2**50, size=len(self._filling))
        self._inverses: dict[tuple[int, int], Floats] = {}

    def shut(self, k: int, levels_m: Floats) -> Floats:
        """From rows of levels that step `k` would end at if no tank were shut."""
        over_m = levels_m.take(self._filling, 1) - self._top_m
        if not (full := over_m > 0).any():
            return levels_m
        spill = self._fillers[k]
        while True:
            shut_m: Floats = levels_m - self._refused_m(k, over_m, full) @ spill
            if not (more := (shut_m[:, self._filling] > self._top_m + 1e-9) & ~full).any():
                return shut_m
            full |= more

    def roughly_shut(self, k: int, levels_m: Floats) -> Floats:
        """As `shut`, but sooner: what one full tank passes to another is lost."""
        if not len(self._filling):
            return levels_m
        over_m = np.maximum(levels_m.take(self._filling, 1) - self._top_m, 0.0)
        return np.asarray(np.minimum(levels_m - over_m @ self._fillers[k], self._ceilings_m))

    def unshut(self, ends_m: Floats, sampled_m: Floats, full: Bools) -> Floats:
        """A simulation's levels by step, with what the samples say that `full` tanks refused."""
        ends_m, full = ends_m.copy(), full[:, self._filling]
        over_m = sampled_m[:, self._filling] - self._top_m
        for k in np.flatnonzero(full.any(axis=1)).tolist():
            refused_m = self._refused_m(k, over_m[k, None], full[k, None])[0].clip(0)
            ends_m[k] += refused_m @ self.spill[k, self._filling]
        return ends_m

    def most_refused_m(self, rises_m: Floats) -> Floats:
        """By step and filling tank, if all were full while they rose by so much."""
        spills = self.spill[:, self._filling][..., self._filling]
        return np.asarray(np.einsum("kf,kfg->kg", rises_m[:, self._filling], np.linalg.inv(spills)))

    def _refused_m(self, k: int, over_m: Floats, full: Bools) -> Floats:
        """What leaves every one of the `full` tanks exactly at its top."""
        if len(self._filling) == 1:
            return over_m * full
        keys = (full @ self._keys).tolist()
        kinds = dict(zip(keys, range(len(keys)), strict=True))
        for key, row in kinds.items():
            if (k, key) not in self._inverses:
                each = full[row]
                tanks, inverse = self._filling[each], np.zeros((len(each),) * 2)
                inverse[np.ix_(each, each)] = np.linalg.inv(self.spill[k][np.ix_(tanks, tanks)])
                self._inverses[k, key] = inverse
        inverses = np.array([self._inverses[k, key] for key in kinds])
        places = dict(zip(kinds, range(len(kinds)), strict=True))
        return np.asarray(np.einsum("rf,rfg->rg", over_m, inverses[[places[key] for key in keys]]))
