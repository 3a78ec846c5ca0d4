"""Units, stations, modes and options: the choices that the MILP makes.

A *unit* is a scheduled link, or a group of equal pumps of which some number run. A *station* is a
set of units that affect one another, and a *mode* is a count for each of them. An *option* is a
mode at one point of a grid of speeds; a fixed-speed mode has one option.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.districts import joined_by
from milops_rt.network.outcome import Period
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import Site
from milops_rt.site.service import probe

MOST_MODES = 16
MOST_MODES_IN_PARALLEL = 32
_WEAK = 0.05  # of the smaller unit's own effect
_SPEED_OPTIONS = 60


@dataclass(frozen=True)
class Unit:
    name: str
    columns: tuple[int, ...]
    """Its places in a row of commands."""
    min_speed: float = 1.0
    """A valve's setting counts as its speed."""
    max_speed: float = 1.0
    is_pump: bool = True

    @property
    def variable_speed(self) -> bool:
        return self.max_speed > self.min_speed


@dataclass(frozen=True, eq=False)
class ModeChoice:
    """A schedule by step and station."""

    modes: Ints
    throttles: Floats
    """From 0 at each running pump's least speed to 1 at its greatest."""


def units_of(site: Site) -> list[Unit]:
    pumps = [(site.pumps[group[0]], group) for group in site.equal_pumps]
    links = [(link, *site.valve_settings.get(link, (1.0, 1.0))) for link in site.links]
    return [
        *(Unit(pump.id, group, pump.min_speed, pump.max_speed) for pump, group in pumps),
        *(
            Unit(link, (column,), least, most, is_pump=False)
            for column, (link, least, most) in enumerate(links, len(site.pumps))
        ),
    ]


class StationLayout:
    def __init__(self, units: Sequence[Unit], stations: Sequence[Sequence[int]]) -> None:
        self.units, self.stations = tuple(units), tuple(stations)
        self.station_names = [units[station[0]].name for station in stations]
        self.mode_names: list[str] = []
        counts, owners = [], []
        self._strides = np.zeros((len(units), len(stations)), dtype=np.int64)
        for s, station in enumerate(stations):
            sizes = [len(units[u].columns) + 1 for u in station]
            self._strides[list(station), s] = np.cumprod([1, *sizes[:0:-1]])[::-1]
            for running in itertools.product(*map(range, sizes)):
                row = np.zeros(len(units), dtype=np.int64)
                row[list(station)] = running
                counts.append(row)
                owners.append(s)
                parts = (f"{n}x{units[u].name}" for u, n in zip(station, running, strict=True))
                self.mode_names.append("_".join(parts))
        self.counts: Ints = np.array(counts)
        """By mode and unit."""
        self.mode_station: Ints = np.array(owners)
        self._first_mode = np.searchsorted(self.mode_station, np.arange(len(stations)))
        self.unit_station: Ints = self._strides.argmax(axis=1)
        variable = np.array([unit.variable_speed for unit in units])
        self.mode_variable: Bools = self.counts @ variable > 0
        self.has_variable_speed = bool(variable.any())

        affordable = _SPEED_OPTIONS // max(int(self.mode_variable.sum()), 1)
        self.grid_points = min(max(affordable, 5), 15) | 1  # odd, so that one is in the middle
        points = np.where(self.mode_variable, self.grid_points, 1)
        self.option_mode: Ints = np.repeat(np.arange(len(counts)), points)
        self.first_option: Ints = np.cumsum(points) - points
        self.option_point: Ints = np.concatenate([np.arange(n) for n in points])
        self.option_station: Ints = self.mode_station[self.option_mode]
        self.option_variable: Bools = self.mode_variable[self.option_mode]
        self.station_options = [
            np.flatnonzero(self.option_station == s) for s in range(len(stations))
        ]

        places = sorted(
            (column, u, rank)
            for u, unit in enumerate(units)
            for rank, column in enumerate(unit.columns)
        )
        self.column_unit: Ints = np.array([u for _, u, _ in places])
        self.column_station: Ints = self.unit_station[self.column_unit]
        self._column_rank = np.array([rank for _, _, rank in places])
        self._membership = np.eye(len(units), dtype=np.int64)[self.column_unit]
        self._least = np.array([units[u].min_speed for u in self.column_unit])
        self._range = np.array([units[u].max_speed for u in self.column_unit]) - self._least

    def unit_counts(self, modes: Ints) -> Ints:
        """From a mode for each station (the last axis) to a count for each unit."""
        return self.counts[modes[..., self.unit_station], np.arange(len(self.units))]

    def speeds(self, throttles: Floats) -> Floats:
        """From a throttle for each station (the last axis) to each column's command when on."""
        speeds: Floats = self._least + self._range * throttles[..., self.column_station]
        return speeds

    def leading(self, modes: Ints, throttles: Floats) -> Floats:
        """Commands that run the first pumps of each group, which is all that hydraulics needs."""
        on = self._column_rank < self.unit_counts(modes)[..., self.column_unit]
        commands: Floats = on * self.speeds(throttles)
        return commands

    def choice(self, commands: Floats) -> ModeChoice:
        on = commands > 0
        modes = self._first_mode + (on @ self._membership) @ self._strides
        counted = on & (self._range > 0)
        throttles = counted * (commands - self._least) / np.maximum(self._range, 1e-9)
        by_station = np.eye(len(self.stations))[self.column_station]
        return ModeChoice(modes, (throttles @ by_station) / np.maximum(counted @ by_station, 1))

    def permitted_modes(self, forced: Floats) -> Bools:
        """By step and mode: whether it agrees with what is forced on and off."""
        fewest, most = (forced == 1) @ self._membership, (forced != 0) @ self._membership
        outside = (self.counts < fewest[:, None]) | (self.counts > most[:, None])
        own = self.mode_station[:, None] == self.unit_station
        permitted: Bools = ~(outside & own).any(axis=2)
        return permitted

    def spans(self, effects: Floats) -> Floats:
        """From effects by step and option, to how far each station can move them in a mean step."""
        return np.array([np.ptp(effects[:, own], axis=1).mean(0) for own in self.station_options])

    def mode_mask(self, modes: Ints) -> Bools:
        """By step and mode: whether it is the one chosen."""
        mask: Bools = modes[:, self.mode_station] == np.arange(len(self.mode_station))
        return mask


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
