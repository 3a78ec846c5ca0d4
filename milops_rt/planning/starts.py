"""Schedules for a search to begin from."""

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.model import CLOSED, DAY_S
from milops_rt.planning.plan import Plan
from milops_rt.planning.problem import Problem
from milops_rt.planning.search import Search


def shifted(previous: Plan, problem: Problem) -> Floats:
    """The previous plan's commands at this problem's times; past its end, the day before's."""
    origin, last = previous.problem.steps[0].start, previous.problem.steps[-1]
    span_s = (last.end - origin).total_seconds()
    times_s = np.array([(step.end - origin).total_seconds() - 1 for step in problem.steps])
    late = times_s >= span_s
    if span_s > DAY_S - last.duration_s:
        times_s[late] = span_s - DAY_S + (times_s[late] - span_s) % DAY_S
    rows = np.searchsorted(previous.problem.offsets_s, times_s, side="right") - 1
    return previous.commands[np.maximum(rows, 0)]


def own_controls(search: Search) -> Floats:
    """What the file's controls would do, rounded to whole steps so that running time adds up."""
    site, problem, simulator = search.site, search.problem, search.simulators.roomy
    released = np.full((1, len(site.commanded)), np.nan)
    commands = np.zeros(search.forced.shape)
    owed = np.zeros(len(site.pumps))
    for k, period in enumerate(problem.periods):
        outcome = simulator.run([period], released, search.state if k == 0 else None)
        owed += outcome.running_s[0, site.pump_columns] / period.duration_s
        on, speeds = owed >= 0.5, outcome.speeds[0, site.pump_columns]
        owed -= on
        commands[k, : len(on)] = on * np.where(speeds > 0, speeds, 1.0)
        commands[k, len(on) :] = [simulator.link_state(link) != CLOSED for link in site.links]
    return commands
