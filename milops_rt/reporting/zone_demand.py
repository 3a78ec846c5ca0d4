"""Each zone's demand, from the file's patterns."""

from collections import defaultdict

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.outcome import Period
from milops_rt.site.model import Site


class ZoneDemand:
    def __init__(self, site: Site) -> None:
        self._network, self._count = site.network, len(site.zones) + 1
        zone_of = {junction: n for n, zone in enumerate(site.zones) for junction in zone.junctions}
        self._bases_m3s: dict[str | None, Floats] = defaultdict(lambda: np.zeros(self._count))
        for junction in site.network.junctions:
            for demand in junction.demands:
                zone = zone_of.get(junction.id, len(site.zones))
                self._bases_m3s[demand.pattern][zone] += max(demand.base_m3s, 0.0)

    def flows_m3s(self, period: Period) -> Floats:
        """The period's mean for each zone, then for the junctions in none."""
        flows = np.zeros(self._count)
        for pattern, bases in self._bases_m3s.items():
            flows += bases * self._network.multiplier(
                pattern, period.model_time_s, period.duration_s
            )
        return np.asarray(flows * np.array(period.demand_factors or 1.0))
