"""Schedules that ignore prices, for when a search finds nothing that holds.

They depend on the network and on what is scheduled, but on none of the configured limits. So `init`
can draw limits around one of them, and know that every later search will find at least that plan.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.districts import Districts
from milops_rt.network.outcome import Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.planning.search import Search
from milops_rt.planning.starts import own_controls
from milops_rt.site.model import CUT_OFF_M, Site
from milops_rt.site.schedule import Schedule, ticks

# What it is worth to raise a tank, by how full it is.
_NEED = ((-0.1, 0.1, 0.3, 0.5, 0.7, 1.1), (2000.0, 100.0, 10.0, 2.0, 0.0, -2.0))
_OVERFILL = ((0.88, 1.0), (0.0, -100.0))
_INERTIA = 0.12  # of a tank's height, so that a pump does not switch at every tick
_LAG = 0.24  # of a tank's height, over which the thresholds of parallel pumps are spread
_LOW_PRESSURE_M, _SAG_M = 14.0, 5.0
_FELT_M3S = 1e-4
_SETTLING = 2  # EPANET's first solutions may stop short of convergence


def try_simple_schedules(search: Search) -> Schedule | None:
    """The first that holds every limit. The search keeps the least harmful in any case."""
    if search.left_s > 0:
        for schedule in simple_schedules(search, search.site.switch_s):
            if search.evaluate(schedule).holds:
                return schedule
            if search.left_s <= 0:
                break
    return None


def simple_schedules(search: Search, grain_s: int) -> Iterator[Schedule]:
    """The file's controls; the tanks kept level, below their tops and then not; everything on."""
    yield own_controls(search, grain_s)
    problem, speeds = search.problem, nominal_commands(search.site)
    simulator, probe = _bare_simulator(search.site), Probe(search.site)
    lags = _lags(search.site)
    for spares_tops in (True, False):
        rows: dict[float, Floats] = {}
        state, on = State(search.state.levels_m, search.link_states), speeds > 0
        for time_s, k, period in ticks(problem, grain_s):
            if time_s == problem.offsets_s[k]:
                effects, needed = probe.effects(period, state)
            fills = probe.fills(state.levels_m) + lags[:, None] * (effects > 0)
            chosen = needed | _worth_running(effects, fills, on, spares_tops)
            on = np.where(np.isnan(search.forced[k]), chosen, search.forced[k] > 0)
            rows[time_s] = on * speeds
            outcome = simulator.run([period], rows[time_s][None], None if time_s else state)
            state = state if outcome.failed[0] else outcome.state_after(0)
        yield Schedule.from_times(problem, list(rows), np.array(list(rows.values())))
    yield Schedule(problem, np.tile(speeds, (len(problem.steps), 1)))


def nominal_commands(site: Site) -> Floats:
    speeds = [min(max(1.0, pump.min_speed), pump.max_speed) for pump in site.pumps]
    return np.array(speeds + [1.0] * len(site.links))


class Probe:
    """Stops each link in turn while all the others run, which also sees pumps in series."""

    def __init__(self, site: Site) -> None:
        tanks = site.network.tanks
        self._simulator, self._speeds = _bare_simulator(site), nominal_commands(site)
        self._bottoms_m = np.array([tank.min_level_m for tank in tanks])
        self._heights_m = np.array([max(tank.height_m, 1e-9) for tank in tanks])
        self._areas_m2 = np.array([tank.mean_area_m2 for tank in tanks])

    def fills(self, levels_m: Floats) -> Floats:
        fills: Floats = (levels_m - self._bottoms_m) / self._heights_m
        return fills

    def effects(self, period: Period, state: State) -> tuple[Floats, Bools]:
        """The share of each tank that a link adds in a second, and whether it must run anyway.

        It must if some node's pressure depends on it, or if no tank can tell what it is for.
        """
        assert state.link_states is not None
        links, first = len(self._speeds), _SETTLING + 1
        levels_m = self._bottoms_m + self._heights_m * self.fills(state.levels_m).clip(0.02, 0.98)
        outcome = self._simulator.branch(
            [replace(period, duration_s=1)] * (first + links),
            (1 - np.eye(first + links, links, -first)) * self._speeds,
            np.tile(levels_m, (first + links, 1)),
            np.tile(state.link_states, (first + links, 1)),
        )
        rises_m = outcome.levels_m[_SETTLING] - outcome.levels_m[first:]
        felt = np.abs(rises_m) * self._areas_m2 > _FELT_M3S
        pressures_m = np.maximum(outcome.lowest_pressures_m, CUT_OFF_M)
        sags = pressures_m[first:] < np.minimum(pressures_m[_SETTLING] - _SAG_M, _LOW_PRESSURE_M)
        needed = sags.any(axis=1) | outcome.failed[first:] | ~felt.any(axis=1)
        return felt * rises_m / self._heights_m, needed


def _lags(site: Site) -> Floats:
    """By link: how much lower a tank must fall before it starts. Parallel pumps take turns."""
    network, parallel = site.network, defaultdict(list)
    district = Districts(network, site.commanded).of_node
    for column, pump in enumerate(site.pumps):
        link = network.links[pump.id]
        parallel[district[link.start], district[link.end]].append(column)
    lags = np.zeros(len(site.commanded))
    for columns in parallel.values():
        lags[columns] = _LAG * np.arange(len(columns)) / len(columns)
    return lags


def _worth_running(effects: Floats, fills: Floats, was_on: Bools, spares_tops: bool) -> Bools:
    """The links that move water to the tanks that need it more."""
    leaning = _INERTIA * np.sign(effects) * np.where(was_on, -1, 1)[:, None]
    worth = np.interp(fills + leaning, *_NEED)
    if spares_tops:
        worth += (effects > 0) * np.interp(fills + (leaning + _INERTIA) / 2, *_OVERFILL)
    chosen: Bools = (effects * worth).sum(axis=1) > 0
    return chosen


def _bare_simulator(site: Site) -> Simulator:
    served = tuple(junction.id for junction in site.network.junctions if junction.has_demand)
    return Simulator(site.network, replace(site.setup, watched_nodes=served, checks_commands=False))
