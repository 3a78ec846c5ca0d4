"""Schedules for a search to begin from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.model import DAY_S
from milops_rt.network.outcome import Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.planning.search import Search
from milops_rt.site.equal_pumps import parallel_pumps
from milops_rt.site.model import CUT_OFF_M, Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule, ticks
from milops_rt.site.service import TRICKLE_M3S, either_way, probe, tank_service

# What it is worth to raise a tank, by how full it is.
_NEED = ((-0.1, 0.1, 0.3, 0.5, 0.7, 1.1), (2000.0, 100.0, 10.0, 2.0, 0.0, -2.0))
_OVERFILL = ((0.88, 1.0), (0.0, -100.0))
_INERTIA = 0.12  # of a tank's height, so that a pump does not switch at every tick
_LAG = 0.24  # of a tank's height, over which the thresholds of parallel pumps are spread
_LOW_PRESSURE_M, _SAG_M = 14.0, 5.0


def shifted(previous: Schedule, problem: Problem) -> Schedule:
    """The previous plan's commands at this problem's times; past its end, the day before's."""
    last = previous.problem.steps[-1]
    lag_s = (problem.steps[0].start - previous.problem.steps[0].start).total_seconds()
    span_s, times_s, commands = previous.durations_s.sum(), previous.offsets_s, previous.pieces
    if span_s > DAY_S - last.duration_s:
        day_s = np.append(span_s - DAY_S, times_s[times_s > max(span_s - DAY_S, 0)])
        days = np.arange(1, 1 + (lag_s + problem.durations_s.sum()) // DAY_S + 1)
        commands = np.vstack([commands, *[previous.at(day_s)] * len(days)])
        times_s = np.append(times_s, np.add.outer(DAY_S * days, day_s))
    if previous.switches:
        return Schedule.from_times(problem, times_s - lag_s, commands)
    ends_s = lag_s + problem.offsets_s + problem.durations_s - 1
    return Schedule(problem, commands[np.maximum(np.searchsorted(times_s, ends_s, "right") - 1, 0)])


def own_bill(search: Search) -> float:
    """Of the file's controls; infinite if they leave a tank short of its final level."""
    released = np.full(search.forced.shape, np.nan)
    outcome = search.simulators.extended.run(search.problem.periods, released, search.state)
    return (
        np.inf
        if (outcome.levels_m[-1] < search.objective.final_m).any()
        else search.judge(Schedule(search.problem, released), outcome, None).bill
    )


def own_controls(search: Search, grain_s: int) -> Schedule:
    """What the file's controls would do, rounded to `grain_s` so that running time adds up."""
    site, problem, simulator = search.site, search.problem, search.simulators.extended
    released = np.full((1, len(site.commanded)), np.nan)
    times_s, rows = [], []
    owed, before = np.zeros(len(site.pumps)), list[float]()
    for time_s, _, period in ticks(problem, grain_s):
        outcome = simulator.run([period], released, None if time_s else search.state)
        owed += outcome.running_s[0, site.pump_columns] / period.duration_s
        on, speeds = owed >= 0.5, outcome.speeds[0, site.pump_columns]
        owed -= on
        links = site.commands_of(map(simulator.link_state, site.links))
        # A pump's switch that is rounded to later takes its valves' along.
        late = time_s and (on != (speeds > 0)).any()
        times_s.append(time_s)
        rows.append([*on * np.where(speeds > 0, speeds, 1.0), *(before if late else links)])
        before = links
    return Schedule.from_times(problem, times_s, np.array(rows))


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
    """The file's controls; the tanks kept level, below their tops and then not; everything on.

    They ignore prices and the configured limits. So `init` can draw limits around one of them, and
    know that every later search will find at least that plan.
    """
    yield own_controls(search, grain_s)
    site, problem, service = search.site, search.problem, tank_service(search.site)
    simulator, prober, speeds = bare_simulator(site), bare_simulator(site), service.calls
    lags, (bottoms_m, heights_m) = _lags(site), _extents_m(site)
    for spares_tops in (True, False):
        rows: dict[float, Floats] = {}
        state, on = State(search.state.levels_m, search.link_states), speeds > 0
        for time_s, k, period in ticks(problem, grain_s):
            if time_s == problem.offsets_s[k]:
                effects, needed = link_needs(site, prober, period, state)
            fills = (state.levels_m - bottoms_m) / heights_m + lags[:, None] * (effects > 0)
            chosen = service.with_bypasses(needed | _worth_running(effects, fills, on, spares_tops))
            on = np.where(np.isnan(search.forced[k]), chosen, search.forced[k] > 0)
            rows[time_s] = on * speeds
            outcome = simulator.run([period], rows[time_s][None], None if time_s else state)
            state = state if outcome.failed[0] else outcome.state_after(0)
        yield Schedule.from_times(problem, list(rows), np.array(list(rows.values())))
    yield Schedule(
        problem, np.tile(service.with_bypasses(speeds > 0) * speeds, (len(problem.steps), 1))
    )


def link_needs(
    site: Site, simulator: Simulator, period: Period, state: State
) -> tuple[Floats, Bools]:
    """The share of each tank that a link adds in a second, and whether it must run anyway.

    Each is stopped while all the others run, which also sees pumps in series. It must run if some
    node's pressure depends on it, or if no tank can tell what it is for.
    """
    service, (bottoms_m, heights_m) = tank_service(site), _extents_m(site)
    count, areas_m2 = len(service.calls), [tank.mean_area_m2 for tank in site.network.tanks]
    levels_m = state.levels_m.clip(bottoms_m + 0.02 * heights_m, bottoms_m + 0.98 * heights_m)
    on = either_way(np.ones((1, count), dtype=bool), range(count), service.bypasses)[:, 0]
    commands, moment = np.where(on, service.calls, service.rests), replace(period, duration_s=1)
    rates = probe(simulator, commands, State(levels_m, state.link_states), moment)
    added_m3s = rates.inflows_m3s[1] - rates.inflows_m3s[0]
    felt = np.abs(added_m3s) > TRICKLE_M3S
    without_m, with_m = np.maximum(rates.pressures_m, CUT_OFF_M)
    sags = without_m < np.minimum(with_m - _SAG_M, _LOW_PRESSURE_M)
    needed = sags.any(axis=1) | rates.failed[0] | ~felt.any(axis=1)
    return felt * added_m3s / np.maximum(areas_m2 * heights_m, 1e-9), needed


def _extents_m(site: Site) -> Floats:
    """A row of the tanks' bottoms, and one of their heights."""
    extents = [(tank.min_level_m, max(tank.height_m, 1e-9)) for tank in site.network.tanks]
    return np.reshape(extents, (-1, 2)).T


def _lags(site: Site) -> Floats:
    """By link: how much lower a tank must fall before it starts. Parallel pumps take turns."""
    lags = np.zeros(len(site.commanded))
    for columns in parallel_pumps(site):
        lags[columns] = _LAG * np.arange(len(columns)) / len(columns)
    return lags


def _worth_running(effects: Floats, fills: Floats, was_on: Bools, spares_tops: bool) -> Bools:
    """The links that move water to the tanks that need it more."""
    inertia = _INERTIA * np.sign(effects) * np.where(was_on, -1, 1)[:, None]
    worth = np.interp(fills + inertia, *_NEED)
    if spares_tops:
        worth += (effects > 0) * np.interp(fills + (inertia + _INERTIA) / 2, *_OVERFILL)
    chosen: Bools = (effects * worth).sum(axis=1) > 0
    return chosen


def bare_simulator(site: Site) -> Simulator:
    served = tuple(junction.id for junction in site.network.junctions if junction.has_demand)
    return Simulator(site.network, replace(site.setup, watched_nodes=served, checks_commands=False))
