import asyncio
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from milops_rt.control.timetable import RELEASE, Timetable
from milops_rt.runtime import Backoff, WallClock, race, until

NOON = datetime(2027, 1, 4, 12, tzinfo=UTC)


@pytest.mark.parametrize("day", [datetime(2027, 3, 27, 12), datetime(2027, 10, 30, 12)])
@pytest.mark.parametrize("minutes", [15, 60])
def test_each_step_across_a_clock_change_is_planned_once(two_pumps, day, minutes):
    timetable = Timetable(
        two_pumps("site.timezone=Europe/Paris", f"horizon.step_minutes={minutes}")
    )
    now, due = day.replace(tzinfo=UTC), []
    for _ in range(2 * 24 * 60 // minutes):
        now = timetable.next_appointment(now)
        due.append(timetable.boundary_due(now))
    assert due[::2] == due[1::2]
    assert {b - a for a, b in pairwise(due[::2])} == {timedelta(minutes=minutes)}


def test_steps_follow_a_zone_that_is_off_the_hour(two_pumps):
    timetable = Timetable(two_pumps("site.timezone=Asia/Kolkata"))
    assert timetable.next_boundary(NOON) == NOON + timedelta(minutes=30)


@pytest.mark.parametrize("limit_s", [2, 60, 300, 86400])
def test_a_solve_that_overruns_by_a_tenth_ends_before_its_setpoints_are_due(two_pumps, limit_s):
    timetable = Timetable(two_pumps(f"solver.time_limit_s={limit_s}"))
    begins = NOON - timetable.lead
    allowed_s = timetable.time_limit_s(begins, ahead=True)
    assert allowed_s == limit_s or limit_s > 1800
    assert begins + timedelta(seconds=1.1 * allowed_s) < NOON - RELEASE


async def test_the_scheduler_keeps_appointments(monkeypatch):
    monkeypatch.setattr("milops_rt.runtime._LOOK_EVERY_S", 3600)
    wakes = []
    keep_time = WallClock().keep_time(
        lambda now: now + timedelta(seconds=0.02), lambda: wakes.append(1)
    )
    await asyncio.wait_for(race(keep_time, until(lambda: len(wakes) >= 3)), 60)
    assert len(wakes) >= 3


def test_backoff_doubles_up_to_its_limit_and_starts_anew_after_a_lasting_connection():
    backoff = Backoff(longest_s=2)
    delays = [backoff.next_delay_s(lasted_s) for lasted_s in (0, 0, 0, 0, 0, 1, 60)]
    assert delays == pytest.approx([0.25, 0.5, 1, 2, 2, 2, 0.25], rel=0.2)
