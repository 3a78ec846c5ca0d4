from dataclasses import replace
from datetime import timedelta

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from milops_rt.control.single_day import single_day_problem
from milops_rt.network.outcome import Switch
from milops_rt.planning.planner import Planner
from milops_rt.planning.starts import shifted
from milops_rt.site.problem import horizon_steps
from milops_rt.site.schedule import Schedule, grid_times_s


def later(site, problem, seconds):
    start = problem.steps[0].start + timedelta(seconds=seconds)
    return replace(problem, steps=horizon_steps(site, start))


@given(st.dictionaries(st.integers(0, 1439), st.tuples(st.booleans(), st.booleans()), min_size=1))
def test_folding_and_cutting_again_keeps_every_minute(two_pumps, changes):
    problem, minutes = single_day_problem(two_pumps())[0], sorted(changes)
    commands = np.array([changes[minute] for minute in minutes], dtype=float)
    schedule = Schedule.from_times(problem, 60 * np.array(minutes), commands)
    assert schedule.switches == tuple(sorted(schedule.switches))
    given = (np.searchsorted(minutes, np.arange(1440), "right") - 1).clip(0)
    assert (schedule.at(np.arange(0, 86400, 60)) == commands[given]).all()


def test_in_a_short_first_step_switches_keep_to_the_clock(two_pumps):
    site = two_pumps()
    problem = later(site, single_day_problem(site)[0], 17 * 60 + 20)
    assert grid_times_s(problem, [0, 50, 100, 400, 2600], 300).tolist() == [0, 0, 160, 460, 2560]


def test_a_shifted_plan_switches_at_the_same_moments_and_repeats_its_day(two_pumps):
    site = two_pumps("horizon.switch_minutes=5")
    problem, commands = single_day_problem(site)[0], np.zeros((24, 2))
    switches = (Switch(0, 600, 0, 1.0), Switch(0, 1800, 0, 0.0), Switch(1, 1500, 1, 0.9))
    plan = Planner(site).verify(problem, commands, switches)
    moved = shifted(plan, later(site, problem, 1200))
    assert moved.commands[0].tolist() == [1, 0]
    assert moved.switches == (Switch(0, 600, 0, 0.0), Switch(1, 1500, 1, 0.9))
    moved = shifted(plan, later(site, problem, 3600))
    assert moved.switches == (Switch(0, 1500, 1, 0.9), *(s._replace(row=23) for s in switches[:2]))
