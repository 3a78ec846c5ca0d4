"""Grouping units into stations, by how much each changes what the others do."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from milops_rt.network.districts import joined_by
from milops_rt.network.outcome import Period
from milops_rt.network.simulator import Simulator
from milops_rt.planning.modes.layout import Unit
from milops_rt.site.model import Site
from milops_rt.site.service import probe

MOST_MODES = 16
MOST_MODES_IN_PARALLEL = 32
_WEAK = 0.05  # of the smaller unit's own effect


def find_stations(site: Site, units: Sequence[Unit], simulator: Simulator) -> list[list[int]]:
    """Join the most strongly coupled units first, while a station's modes stay few.

    Coupling left between stations is only linearisation error, which refining removes.
    """
    zones = _zones_at_ends(site, units)
    pairs = [
        (a, b)
        for a, b in itertools.combinations(range(len(units)), 2)
        if set(zones[a]) & set(zones[b])
    ]
    strengths = _coupling(site, units, simulator, pairs)
    parallel = {(a, b): zones[a] == zones[b] and zones[a][0] != zones[a][1] for a, b in pairs}
    station_of = {u: [u] for u in range(len(units))}
    for a, b in sorted(pairs, key=lambda pair: (not parallel[pair], -strengths[pair])):
        if (
            station_of[a] is station_of[b]
            or strengths[a, b] < (0.2 if parallel[a, b] else 1) * _WEAK
        ):
            continue
        joined = sorted(station_of[a] + station_of[b])
        modes = math.prod(len(units[u].columns) + 1 for u in joined)
        # A station has one throttle, which suits only pumps that work against the same head.
        throttled = {zones[u] if units[u].is_pump else u for u in joined if units[u].variable_speed}
        most = MOST_MODES_IN_PARALLEL if parallel[a, b] else MOST_MODES
        if modes <= most and len(throttled) <= 1:
            station_of.update(dict.fromkeys(joined, joined))
    return [station for u, station in station_of.items() if u == station[0]]


def _zones_at_ends(site: Site, units: Sequence[Unit]) -> list[tuple[str, str]]:
    """A zone is what stays connected without the pumps. Tanks and reservoirs join nothing."""
    network = site.network
    junctions = {junction.id for junction in network.junctions}
    scheduled_pumps = {pump.id for pump in site.pumps}
    inner = (link for link in network.links.values() if {link.start, link.end} <= junctions)
    zones = joined_by(network, (link for link in inner if link.id not in scheduled_pumps))
    links = [network.links[site.commanded[unit.columns[0]]] for unit in units]
    return [(zones[link.start], zones[link.end]) for link in links]


def _coupling(
    site: Site, units: Sequence[Unit], simulator: Simulator, pairs: Sequence[tuple[int, int]]
) -> dict[tuple[int, int], float]:
    """`|f(a, b) − f(a) − f(b) + f()|` in tank inflows, against the smaller of `f(a)` and `f(b)`."""
    strengths = dict.fromkeys(pairs, 0.0)
    if not pairs:
        return strengths
    flips = [(), *((u,) for u in range(len(units))), *pairs]
    for base_on in (True, False):
        commands = np.zeros((len(flips), len(site.commanded)))
        for row, flipped in zip(commands, flips, strict=True):
            for u, unit in enumerate(units):
                speed = min(max(1.0 if unit.is_pump else np.inf, unit.min_speed), unit.max_speed)
                row[unit.columns[0]] = speed * (base_on != (u in flipped))
        rates = probe(simulator, commands, site.initial_state, Period(0, 1))
        flows = np.hstack([rates.inflows_m3s, rates.flows_m3s])
        alone = flows[1 : len(units) + 1] - flows[0]
        sizes = np.abs(alone).sum(axis=1)
        for (a, b), together in zip(pairs, flows[len(units) + 1 :] - flows[0], strict=True):
            excess = np.abs(together - alone[a] - alone[b]).sum()
            size = max(min(sizes[a], sizes[b]), 0.2 * max(sizes[a], sizes[b]), 1e-6)
            strengths[a, b] = max(strengths[a, b], float(excess / size))
    return strengths
