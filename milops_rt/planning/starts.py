"""Schedules for a search to begin from."""

import numpy as np

from milops_rt.network.model import DAY_S
from milops_rt.planning.search import Search
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule, ticks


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


def own_cost(search: Search) -> float:
    """Of the file's controls; infinite if they leave a tank short of its final level."""
    released = np.full(search.forced.shape, np.nan)
    outcome = search.simulators.roomy.run(search.problem.periods, released, search.state)
    return np.inf if search.bounds.final_harm(outcome.levels_m[-1]) else search.cost(outcome)


def own_controls(search: Search, grain_s: int) -> Schedule:
    """What the file's controls would do, rounded to `grain_s` so that running time adds up."""
    site, problem, simulator = search.site, search.problem, search.simulators.roomy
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
