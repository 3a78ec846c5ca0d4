"""Scaling each zone's demand during a simulation, and adding extra draws."""

from collections.abc import Collection, Mapping, Sequence

from milops_rt.network.model import Network
from milops_rt.network.outcome import Draws
from milops_rt.network.toolkit import Option, Project


class DemandScaler:
    """Gives each zone its own copy of the patterns it uses, and rewrites the current values.

    There is one factor for each zone, and a last one for the junctions in none. Negative
    demands are inflows, and are not scaled.
    """

    def __init__(self, project: Project, network: Network, zones: Sequence[Collection[str]]):
        self._project, self._network = project, network
        self._touched = False
        self.stand_ins: Mapping[str, Mapping[str, float]] = {}
        """Of a reduced network: the junctions that share the draw of each one that is gone."""
        self._outlets: dict[str, tuple[int, int]] = {}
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

    def draw(self, draws: Draws) -> None:
        if not (draws or self._outlets):
            return
        flows_m3s = dict.fromkeys(self._outlets, 0.0)
        for node, flow_m3s in draws:
            for outlet, share in self.stand_ins.get(node, {node: 1.0}).items():
                flows_m3s[outlet] = flows_m3s.get(outlet, 0.0) + share * flow_m3s
        unit_m3s = self._network.units.flow_m3s * self._project(
            "getoption", Option.DEMAND_MULTIPLIER
        )
        for node, flow_m3s in flows_m3s.items():
            self._project("setbasedemand", *self._outlet(node), flow_m3s / (unit_m3s or 1.0))

    def _outlet(self, node: str) -> tuple[int, int]:
        """The junction's index, and the number of a demand with no pattern that it is given."""
        if not self._outlets:
            self._project("addpattern", "~milops-draw")
        if node not in self._outlets:
            index = self._project("getnodeindex", node)
            self._project("adddemand", index, 0.0, "~milops-draw", "")
            self._outlets[node] = index, self._project("getnumdemands", index)
        return self._outlets[node]

    def _copy(self, zone: int, pattern: str | None) -> int:
        if (zone, pattern) not in self._copies:
            name = f"~milops-demand-{len(self._copies)}"
            values = self._network.patterns[pattern] if pattern else (1.0,)
            self._project("addpattern", name)
            index = self._project("getpatternindex", name)
            self._project("setpattern", index, list(values), len(values))
            self._copies[zone, pattern] = (index, values)
        return self._copies[zone, pattern][0]
