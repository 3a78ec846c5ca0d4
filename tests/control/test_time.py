from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from milops_rt.telemetry.orders import Override
from tests.support.control_rig import speeds

PARIS = ZoneInfo("Europe/Paris")


@pytest.mark.parametrize(
    ("day", "local_hours"),
    [((2027, 3, 28), [0, 1, 3, 4, 5]), ((2027, 10, 31), [0, 1, 2, 2, 3])],
)
def test_daylight_saving_neither_misses_nor_doubles_a_step(make_rig, day, local_hours):
    rig = make_rig("site.timezone=Europe/Paris", "control.deviation_percent=100")
    midnight = datetime(*day, tzinfo=PARIS).astimezone(UTC)
    for minutes in range(0, 300, 10):
        rig.now = (midnight + timedelta(minutes=minutes)).astimezone(PARIS)
        assert rig.level(1 + minutes / 1000) is None
        if rig.due():
            rig.decide()
    setpoints = [decision.setpoints[0] for decision in rig.decisions]
    assert [s.valid_from.astimezone(PARIS).hour for s in setpoints] == local_hours
    assert all(a.valid_until == b.valid_from for a, b in pairwise(setpoints))
    assert len({setpoint.plan_id for setpoint in setpoints}) == 5
    assert rig.decisions[-1].plan.problem.histories["P1"].running_s == 4 * 3600


def test_a_clock_set_back_within_the_step_doubles_nothing(rig):
    rig.start()
    rig.wait(minutes=10).level(2.05)
    rig.due()
    assert rig.wait(minutes=-5).level(2.06) is None
    assert rig.due() is None
    assert rig.overview.ready


def test_a_clock_set_back_by_hours_keeps_ages_and_orders_and_plans_the_present(rig):
    rig.wait(hours=12).start(2.0)
    assert rig.decisions[0].state == "optimised"
    rig.wait(minutes=5).order("off", "P1", minutes=60)
    rig.decide()
    rig.wait(minutes=5).level(2.02)
    assert rig.wait(hours=-3).due() == "step"
    decision = rig.decide()
    assert decision.setpoints[0].valid_from == rig.now
    assert speeds(decision)["P1"] == 0
    assert decision.plan.problem.histories["P2"].unchanged_for_s == 300
    assert rig.wait(seconds=5).level(2.03) is None
    assert rig.due() is None


def test_threads_that_overtake_one_another_are_no_clock_step(rig):
    rig.start()
    rig.wait(minutes=15).level(2.1)
    rig.wait(minutes=-10).due()
    assert rig.wait(minutes=10).overview.telemetry_age_s["level", "tank"] == 0


@pytest.mark.parametrize(("hours", "state"), [(2.5, "optimised"), (24 * 3650, "blind")])
def test_a_stall_or_a_leap_ahead_is_followed_by_one_cycle(rig, hours, state):
    rig.planner.speed = 0.8
    rig.start(3.0)
    assert rig.wait(hours=hours).due() == "step"
    assert ("no_plan", "") in rig.alarms
    assert not rig.overview.ready
    decision = rig.decide()
    assert (decision.state == "blind") == (state == "blind")
    assert decision.valid_until > rig.now
    assert rig.due() is None


def test_after_a_stall_the_plan_starts_from_the_new_reading(rig):
    rig.run(0.5)
    rig.wait(hours=3).level(1.2)
    assert rig.overview.levels["tank"].level_m == 1.2
    assert rig.decide().plan.problem.state.levels_m == pytest.approx([1.2])


LICENCE = 'groups.works={links = ["P1", "P2"], max_annual_volume_m3 = 60}'


@pytest.mark.parametrize(
    ("errors_h", "restarts"),
    [([-27 * 8766], True), ([120], False), ([1.5], True), ([-1], False), ([-9000, 90_000], True)],
)
def test_a_wrong_clock_once_corrected_costs_no_volume_order_or_start(make_rig, errors_h, restarts):
    rig = make_rig(LICENCE, "control.learn=false")
    rig.order("on", "P1", minutes=200)
    rig.run(1)
    rig.order("off", "P2", minutes=60)
    rig.order("pause", minutes=60, after_minutes=600)
    rig.controller.replan_reason(rig.now)
    before, right = rig.overview, rig.now
    starts = rig.decide().plan.problem.histories["P1"].starts_ago_s
    assert before.usage.groups["works"].year_m3 > 60 and starts == (3600,)

    def go_on_at(now):
        if restarts:
            state, rig.controller = rig.controller.export_state(), make_rig(LICENCE).controller
            rig.controller.take_over(state, now)
        rig.now = now
        rig.start(2.5)

    for error_h in errors_h:
        go_on_at(right + timedelta(hours=error_h))
        # Any order clears those that seem to have ended.
        rig.controller.order(Override("auto", None, rig.now, rig.now, tank="tank"), rig.now)
    rig.wait(minutes=10).start(2.5)
    go_on_at(right + timedelta(minutes=10))
    rig.wait(minutes=1).due()

    after = rig.overview
    assert after.overrides == before.overrides and ("rule_broken", "works") in rig.alarms
    was, is_now = before.usage.groups["works"], after.usage.groups["works"]
    assert is_now.year_counted_s == is_now.day_counted_s == was.year_counted_s + 660
    assert was.year_m3 <= is_now.year_m3 == is_now.day_m3 < was.year_m3 * 1.3
    assert 3600 + 660 in rig.decide().plan.problem.histories["P1"].starts_ago_s
    assert after.cost_today >= before.cost_today > 0


@pytest.mark.parametrize("error_h", [-9000, 120])
def test_orders_given_by_a_wrong_clock_last_their_minutes_and_ended_ones_stay_ended(rig, error_h):
    rig.start()
    rig.order("off", "P1", minutes=600)
    rig.wait(hours=error_h).order("auto", "P1")
    hour = Override("off", "P2", rig.now, rig.now + timedelta(hours=1), is_timed=True)
    rig.controller.order(hour, rig.now)
    rig.due()
    rig.wait(hours=-error_h).due()
    assert rig.overview.overrides == (Override("off", "P2", rig.now, rig.now + timedelta(hours=1)),)


def test_a_real_stop_is_believed_and_a_small_correction_after_it_brings_nothing_back(make_rig):
    rig = make_rig(LICENCE)
    rig.run(1)
    rig.order("off", "P2", minutes=60)
    rig.wait(days=400).start()
    rig.wait(minutes=30).start()
    rig.wait(minutes=-15).start()
    assert not rig.overview.overrides and rig.overview.usage.groups["works"].year_counted_s == 1800


def test_a_fit_that_fails_is_an_alarm(rig, monkeypatch):
    monkeypatch.setattr("milops_rt.estimation.learning.learner.fit_spells", None)
    rig.run(4)
    assert ("learning_failed", "") in rig.alarms and rig.decide().setpoints
