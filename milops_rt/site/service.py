"""What each pump and valve does to each tank, as EPANET shows it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.model import CLOSED
from milops_rt.network.outcome import Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import Site

PROBE_S = 60
_SERVES = 0.1  # of the most water that a link brings any tank
_RAISES = 0.2  # of the fastest rise that it gives: a small tank beside a large one needs little
TRICKLE_M3S = 1e-4
_SETTLING = 2  # EPANET's first solutions may stop short of convergence


@dataclass(frozen=True, eq=False)
class Rates:
    """What goes on in the network at one moment. The last axis is by tank, pump or watched node."""

    inflows_m3s: Floats
    flows_m3s: Floats
    powers_kw: Floats
    pressures_m: Floats
    failed: Bools


def probe(simulator: Simulator, commands: Floats, state: State, period: Period) -> Rates:
    """For any array of rows of commands, each held for a short period from the same state."""
    network, seconds = simulator.network, period.duration_s
    rows, places = np.unique(commands.reshape(-1, commands.shape[-1]), axis=0, return_inverse=True)
    rows = np.vstack([rows[[0] * _SETTLING], rows])
    places = places.reshape(commands.shape[:-1]) + _SETTLING
    link_states = np.tile(simulator.resolve(period, state), (len(rows), 1))
    levels_m = np.tile(state.levels_m, (len(rows), 1))
    outcome = simulator.branch([period] * len(rows), rows, levels_m, link_states)
    stored_m3 = (outcome.levels_m - levels_m) * [tank.mean_area_m2 for tank in network.tanks]
    amounts = stored_m3, outcome.pumped_m3, outcome.energy_kwh * 3600
    inflows, flows, powers = ((a * ~outcome.failed[:, None])[places] / seconds for a in amounts)
    return Rates(inflows, flows, powers, outcome.lowest_pressures_m[places], outcome.failed[places])


def either_way(others: Bools, links: Sequence[int], bypasses: Mapping[int, list[int]]) -> Bools:
    """Off and then on, by row of `others` and by each of `links`: which links are on."""
    own = np.eye(others.shape[1], dtype=bool)[list(links)]
    states = np.array([False, True])[:, None, None, None]
    return np.where(own, states, _with_bypasses(bypasses, np.where(own, states, others[:, None])))


@dataclass(frozen=True, eq=False)
class TankService:
    """Rows are the columns of a schedule. Effects are those on half-full tanks at time zero."""

    calls: Floats
    """A link's command when water is called for: a pump's nominal speed, or a valve wide open."""
    rests: Floats
    """And when it is not."""
    opened: Bools
    """The valves and pipes that the file starts with open."""
    bypasses: dict[int, list[int]]
    """Links that bring water while these pumps stand, and let it run back while they run."""
    inflows_m3s: Floats
    """By link and tank: what calling on the link adds. A pump's bypass is shut meanwhile."""
    fills: Bools
    """By link and tank: the tank gets a real share of the link's water, or rises as others do."""
    duty_m3s: Floats
    """By pump: its flow when it is called on, and then its power."""
    duty_kw: Floats
    added_m3s: Floats
    """While the other pumps stand and while they run, by link and tank: what switching it on
    changes, with its bypass. Likewise by link and each of the network's pumps:"""
    added_kw: Floats

    @cached_property
    def stations(self) -> dict[tuple[int, ...], list[int]]:
        """The links, other than bypasses, that fill each set of tanks."""
        stations: dict[tuple[int, ...], list[int]] = {}
        for n, fills in enumerate(self.fills):
            if n not in self.bypasses:
                stations.setdefault(tuple(np.flatnonzero(fills).tolist()), []).append(n)
        return stations

    def filling(self, tank: int) -> list[int]:
        """The links that fill a tank, with their bypasses."""
        own = [n for tanks, links in self.stations.items() if tank in tanks for n in links]
        return own + [link for link, pumps in self.bypasses.items() if set(pumps) & set(own)]

    def with_bypasses(self, on: Bools) -> Bools:
        return _with_bypasses(self.bypasses, on)


@lru_cache(maxsize=4)
def tank_service(site: Site) -> TankService:
    pumps, count = np.arange(len(site.pumps)), len(site.commanded)
    speeds = [(min(max(1.0, pump.min_speed), pump.max_speed), 0.0) for pump in site.pumps]
    calls, rests = np.transpose(speeds + [_link_commands(site, link) for link in site.links])
    opened = [site.network.links[link].initial_state != CLOSED for link in site.links]
    at_rest = np.array([False] * len(pumps) + opened, dtype=bool)
    simulator = Simulator(site.network, replace(site.setup, checks_commands=False))
    middle = State(np.array([(tank.min_level_m + tank.max_level_m) / 2 for tank in site.tanks]))

    def rates(on: Bools) -> Rates:
        return probe(simulator, np.asarray(np.where(on, calls, rests)), middle, Period(0, PROBE_S))

    bypasses: dict[int, list[int]] = {}
    if links := range(len(pumps), count):
        alone = np.vstack([at_rest, at_rest | np.eye(count, dtype=bool)[pumps]])
        shut_m3s, open_m3s = rates(either_way(alone, links, {})).inflows_m3s.sum(axis=-1)
        for link, drains in zip(links, (open_m3s - shut_m3s < -TRICKLE_M3S).T, strict=True):
            if drains.any() and not drains[0]:
                bypasses[link] = np.flatnonzero(drains[1:]).tolist()
    both = rates(either_way(np.array([at_rest, np.ones_like(at_rest)]), range(count), bypasses))
    solved = ~(both.failed[0] | both.failed[1])[..., None]
    added_m3s, added_kw = (solved * (on - off) for off, on in (both.inflows_m3s, both.powers_kw))
    rises_m_s = added_m3s / [max(tank.mean_area_m2, 1e-9) for tank in site.network.tanks]
    fills = _is_notable(added_m3s, _SERVES) | _is_notable(rises_m_s, _RAISES)
    fills &= added_m3s > TRICKLE_M3S
    # A booster may lift nothing until the pumps before it run.
    shown = [int(not (fills[0, n].any() or n in bypasses)) for n in range(count)], range(count)
    inflows_m3s = added_m3s[shown]
    for link, bypassed in bypasses.items():
        inflows_m3s[bypassed] += inflows_m3s[link]
    duty_m3s, duty_kw = (
        on[shown][pumps, site.pump_columns] for _, on in (both.flows_m3s, both.powers_kw)
    )
    tables = inflows_m3s, fills[shown], duty_m3s, duty_kw, added_m3s, added_kw
    return TankService(calls, rests, at_rest, bypasses, *tables)


def _is_notable(effects: Floats, share: float) -> Bools:
    return np.asarray(effects > share * effects.max(axis=-1, keepdims=True, initial=0.0))


def _with_bypasses(bypasses: Mapping[int, list[int]], on: Bools) -> Bools:
    on = on.copy()
    for link, pumps in bypasses.items():
        on[..., link] = ~on[..., pumps].any(axis=-1)
    return on


def _link_commands(site: Site, link: str) -> tuple[float, float]:
    """When it is called for, and when not. A pressure valve keeps the file's setting."""
    if link not in site.valve_settings:
        return 1.0, 0.0
    valve, (least, most) = site.network.links[link], site.valve_settings[link]
    if getattr(valve, "kind", "") != "FCV":
        least = most = min(max(valve.initial_state or most, least), most)
    return most, least * (link not in site.config.network.scheduled_links)
