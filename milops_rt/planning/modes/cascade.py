"""Taking the stations in turn, from the highest zone down to the sources.

In its turn a station keeps the limits of the tanks that no later station can move. The later ones
are left as fractions in the relaxation, so they follow whatever it does.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.planning.modes.layout import StationLayout
from milops_rt.planning.modes.linear import LinearModel
from milops_rt.planning.search import Search

_OWNS = 0.15  # of what the strongest station does to a tank
_LIFTS = 4.0  # water is worth no more than this many of the dearest lift


@dataclass(frozen=True, eq=False)
class Turn:
    station: int
    later: Bools
    """By station."""
    owned: Bools
    """By tank, as are the rest."""
    slack_m: Floats
    """How far the station may stray from the relaxation, and leave the rest to others."""
    penalties_per_m: Floats
    """The most that a broken limit costs the relaxation, which keeps its prices meaningful."""

    @property
    def free(self) -> Bools:
        return np.asarray(self.later | (np.arange(len(self.later)) == self.station))

    @property
    def last_word(self) -> Bools:
        return np.asarray(self.slack_m == 0)


def turns(search: Search, layout: StationLayout, linear: LinearModel) -> Iterator[Turn]:
    tanks, reach_m = search.site.network.tanks, layout.spans(linear.of_options.levels_m)
    owns = (reach_m >= _OWNS * reach_m.max(axis=0)) & (reach_m > 0)
    areas_m2 = np.array([tank.mean_area_m2 for tank in tanks])
    moved_m3, tops_m = reach_m * areas_m2, [tank.elevation_m + tank.max_level_m for tank in tanks]
    heads_m = moved_m3 @ tops_m / moved_m3.sum(axis=1).clip(1e-9)
    lifted_m3 = np.maximum(moved_m3.sum(axis=1) / 2, moved_m3.max(axis=1))
    lifts_per_m3 = layout.spans(linear.of_options.cost) / lifted_m3.clip(1e-9)
    penalties_per_m = _LIFTS * max(lifts_per_m3.max(), 1e-9) * areas_m2
    later = np.ones(len(layout.stations), dtype=bool)
    for station in np.argsort(-heads_m, kind="stable").tolist():
        later = later & (np.arange(len(later)) != station)
        slack_m = np.where(owns[station], later @ (reach_m * owns), np.inf)
        open_ = owns[station] | (later @ owns)
        yield Turn(station, later, owns[station], slack_m, penalties_per_m * (1 + open_))
