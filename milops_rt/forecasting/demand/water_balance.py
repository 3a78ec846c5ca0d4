"""Demand that no meter sees, from the water that went into the network and did not stay."""

from collections.abc import Mapping

from milops_rt.arrays import Floats
from milops_rt.network.model import Network


class WaterBalance:
    """`demand = supplied − stored`, taken as a difference from the model's run.

    The model then stands in for every flow that has no meter, gravity sources included.
    """

    def __init__(self, network: Network) -> None:
        self._tanks = network.tanks
        supply = _supply_side(network)
        self._signs = {p.id: (p.start in supply) - (p.end in supply) for p in network.pumps}
        """1 for a pump that brings water in, 0 for a booster that only moves it."""

    def excess_demand_m3(
        self, predicted_m: Floats, measured_m: Floats, excess_pumped_m3: Mapping[str, float]
    ) -> float:
        """Beyond the model's demand; NaN if a level is."""
        levels = zip(self._tanks, predicted_m, measured_m, strict=True)
        missing_m3 = sum(float(t.volume_m3(model) - t.volume_m3(real)) for t, model, real in levels)
        pumped = excess_pumped_m3.items()
        return missing_m3 + sum(self._signs[pump] * m3 for pump, m3 in pumped if self._signs[pump])


def _supply_side(network: Network) -> set[str]:
    """The nodes that water reaches from a reservoir before any pump, tank or customer."""
    neighbours: dict[str, list[str]] = {node: [] for node in network.nodes}
    for link in (*network.pipes, *network.valves):
        neighbours[link.start].append(link.end)
        neighbours[link.end].append(link.start)
    outlets = {pump.end for pump in network.pumps}
    bare = {j.id for j in network.junctions if not j.has_demand} - outlets
    reached = {reservoir.id for reservoir in network.reservoirs}
    frontier = list(reached)
    while frontier:
        found = bare.intersection(neighbours[frontier.pop()]) - reached
        reached |= found
        frontier.extend(found)
    return reached
