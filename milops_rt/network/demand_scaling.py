"""Scaling each zone's demand during a simulation."""

from collections.abc import Collection, Sequence

from milops_rt.network.model import Network
from milops_rt.network.toolkit import Project


class DemandScaler:
    """Gives each zone its own copy of the patterns it uses, and rewrites the current values.

    There is one factor for each zone, and a last one for the junctions in none. Negative
    demands are inflows, and are not scaled.
    """

    def __init__(self, project: Project, network: Network, zones: Sequence[Collection[str]]):
        self._project, self._network = project, network
        self._touched = False
        self._copies: dict[tuple[int, str | None], tuple[int, tuple[float, ...]]] = {}
        zone_of = {junction: n for n, zone in enumerate(zones) for junction in zone}
        for index, junction in enumerate(network.junctions, 1):
            for number, demand in enumerate(junction.demands, 1):
                if demand.base_m3s > 0:
                    copy = self._copy(zone_of.get(junction.id, len(zones)), demand.pattern)
                    project("setdemandpattern", index, number, copy)

    def scale(self, model_time_s: int, duration_s: int, factors: Sequence[float]) -> None:
        self._touched = self._touched or any(factor != 1.0 for factor in factors)
        if not self._touched:
            return
        start_s, step_s = model_time_s + self._network.pattern_start_s, self._network.pattern_step_s
        for period in range(start_s // step_s, (start_s + duration_s - 1) // step_s + 1):
            for (zone, _), (index, values) in self._copies.items():
                n, factor = period % len(values), factors[zone] if factors else 1.0
                self._project("setpatternvalue", index, n + 1, values[n] * factor)

    def _copy(self, zone: int, pattern: str | None) -> int:
        if (zone, pattern) not in self._copies:
            name = f"~milops-demand-{len(self._copies)}"
            values = self._network.patterns[pattern] if pattern else (1.0,)
            self._project("addpattern", name)
            index = self._project("getpatternindex", name)
            self._project("setpattern", index, list(values), len(values))
            self._copies[zone, pattern] = (index, values)
        return self._copies[zone, pattern][0]
