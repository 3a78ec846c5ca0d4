import threading
from datetime import timedelta

import numpy as np
import pytest

from tests.support.control_rig import MIDNIGHT, speeds

ONE = MIDNIGHT + timedelta(hours=1)


def test_the_first_plan_is_made_at_once_for_the_rest_of_the_step(rig):
    assert rig.wait(minutes=20).due() is None
    rig.level(2.0)
    assert rig.due() == "levels"
    decision = rig.decide()
    assert decision.plan.problem.steps[0].duration_s == 2400
    assert {(s.valid_from, s.valid_until) for s in decision.setpoints} == {(rig.now, ONE)}
    assert rig.due() is None


def test_a_plan_made_ahead_starts_from_the_levels_expected_at_the_boundary(rig):
    rig.run(0.75)
    rig.level(rig.plant.levels_m[0])
    decision = rig.decide(start=ONE)
    rig.plant.advance_to(ONE)
    assert decision.plan.problem.state.levels_m == pytest.approx(rig.plant.levels_m, abs=0.005)
    assert {setpoint.valid_from for setpoint in decision.setpoints} == {ONE}
    assert rig.overview.setpoints[0].plan_id == rig.decisions[0].plan_id
    assert rig.controller.decided(ONE)
    assert rig.wait(minutes=15).due() is None


def test_a_plan_in_a_steps_last_seconds_covers_the_next_step_too(rig):
    decision = rig.wait(minutes=59, seconds=58).start()
    windows = {(s.valid_from, s.valid_until) for s in decision.setpoints}
    assert windows == {(rig.now, ONE + timedelta(hours=1))}


def test_the_time_limit_fits_in_what_is_left_of_the_step(rig):
    rig.wait(minutes=58, seconds=30).start()
    assert rig.planner.asked[2] == 45


def test_a_plant_that_follows_the_plan_sets_nothing_off(rig):
    rig.run(2)
    assert [decision.trigger for decision in rig.decisions] == ["levels", "step"]


def test_a_level_off_its_path_sets_off_a_plan_no_more_often_than_the_limit(make_rig):
    rig = make_rig("control.replan_interval_s=600", "control.jump_readings=1")
    rig.start(2.0)
    rig.wait(minutes=1).level(1.5)
    assert rig.due() == "level_deviation"
    assert rig.decide().plan.problem.state.levels_m == pytest.approx([1.5])
    rig.wait(minutes=9).level(1.15)
    assert rig.due() is None
    assert rig.wait(minutes=1).due() == "level_deviation"


@pytest.mark.parametrize(
    ("start", "off", "trigger"),
    [
        (2.0, -0.19, None),
        (0.5, 0.19, None),
        (0.5, -0.01, None),
        (0.55, -0.15, "level_deviation"),
        (0.5, -0.19, "interlock"),
    ],
)
def test_a_small_deviation_counts_if_it_leads_out_of_the_band(make_rig, start, off, trigger):
    rig = make_rig("control.jump_readings=1")
    end = rig.start(start).plan.outcome.levels_m[0, 0]
    rig.wait(minutes=20).level(start + (end - start) / 3 + off)
    assert rig.due() == trigger


def test_a_plan_that_uses_its_margin_is_watched_more_closely(make_rig):
    rig = make_rig("control.jump_readings=1")
    end = rig.start(2.0).plan.outcome.levels_m[0, 0]
    rig = make_rig(
        "control.jump_readings=1", f"tanks.tank.max_level={end + 0.05}", "horizon.hours=2"
    )
    rig.planner.plan = lambda problem, *_: rig.planner.verify(problem, np.diag([0.84, 0]))
    plan = rig.start(2.0).plan
    assert plan.outcome.levels_m[0, 0] == pytest.approx(end)
    assert plan.problem.margins_m[0, 0] > 0.15
    rig.wait(minutes=30).level((2.0 + end) / 2 + 0.04)
    assert rig.due() == "level_deviation"


def test_an_unavailable_pump_is_replaced_at_once_and_its_return_is_rate_limited(rig):
    assert speeds(rig.start())["P1"] > 0
    rig.wait(seconds=5).send("pump_available", "P1", 0)
    assert rig.due() == "pump"
    assert speeds(rig.decide()) == {"P1": 0, "P2": 0.84}
    assert (rig.decisions[-1].plan.commands[:, 0] == 0).all()
    rig.wait(seconds=5).send("pump_available", "P1", 1)
    assert rig.due() is None
    rig.send("pump_available", "P2", 0)
    assert rig.due() == "pump", "no limit keeps a run command on an unavailable pump"
    rig.decide()
    rig.send("pump_available", "P2", 1)
    assert rig.wait(seconds=60).due() == "pump"


def test_a_pump_that_trips_is_left_out_and_tried_again_later(make_rig):
    rig = make_rig("control.retry_minutes=30", "control.deviation_percent=50")
    rig.start()
    rig.wait(seconds=10).send("pump_status", "P1", 1)
    rig.wait(seconds=10).send("pump_status", "P1", 0)
    assert rig.due() == "pump"
    assert speeds(rig.decide()) == {"P1": 0, "P2": 0.84}
    assert rig.alarms == {("pump_tripped", "P1")}
    assert rig.wait(minutes=29).due() is None
    assert rig.wait(minutes=1).due() == "pump"
    assert speeds(rig.decide())["P1"] > 0


def test_a_pump_has_time_to_start_before_it_counts_as_not_following(rig):
    rig.send("pump_status", "P1", 0)
    rig.start()
    rig.wait(seconds=100).send("pump_status", "P1", 0)
    assert rig.due() is None
    assert rig.wait(seconds=100).due() is None, "an old status proves nothing"
    rig.send("pump_status", "P1", 0)
    assert rig.due() == "pump"
    assert rig.alarms == {("pump_not_following", "P1")}
    assert speeds(rig.decide())["P1"] == 0


def test_a_pump_that_will_not_stop_is_planned_around_and_still_told_to_stop(rig):
    rig.send("pump_status", "P2", 1)
    rig.start()
    rig.wait(minutes=3).send("pump_status", "P2", 1)
    assert rig.due() == "pump"
    decision = rig.decide()
    assert decision.plan.commands[0, 1] > 0
    assert speeds(decision)["P2"] == 0
    assert rig.due() is None
    rig.wait(minutes=1).send("pump_status", "P2", 0)
    assert rig.due() == "pump"
    assert np.isnan(rig.decide().plan.problem.forced).all()


def test_a_plc_that_acts_early_on_the_next_setpoint_has_not_tripped(rig):
    rig.start()
    rig.order("off", "P1", minutes=60, after_minutes=60)
    rig.wait(minutes=59).send("pump_status", "P1", 1)
    rig.level(2.3)
    rig.decide(start=ONE)
    rig.wait(seconds=58).send("pump_status", "P1", 0)
    assert not rig.alarms


def test_a_pump_lost_after_the_next_step_was_decided_changes_both_steps(rig):
    rig.start(1.0)
    rig.wait(minutes=58).level(1.4)
    rig.decide(start=ONE)
    rig.wait(seconds=10).send("pump_available", "P1", 0)
    assert rig.due() == "pump"
    decision = rig.decide()
    assert speeds(decision) == {"P1": 0, "P2": 0.84}
    assert decision.setpoints[0].valid_from == rig.now
    assert rig.wait(minutes=2).due() is None
    assert rig.overview.setpoints == decision.setpoints


def test_a_pump_lost_during_a_solve_is_not_told_to_run(rig):
    rig.planner.during_plan = lambda: rig.send("pump_available", "P1", 0)
    assert speeds(rig.start())["P1"] == 0
    assert rig.due() == "pump", "the plan counted on it"


def test_readings_and_overviews_do_not_wait_for_a_solve(rig):
    solving, finish = threading.Event(), threading.Event()
    rig.planner.during_plan = lambda: (solving.set(), finish.wait(60))
    thread = threading.Thread(target=rig.start)
    thread.start()
    assert solving.wait(60)
    assert rig.level(2.01) is None
    assert rig.overview.decision is None
    finish.set()
    thread.join()
    assert rig.overview.state == "optimised"


def test_a_new_configuration_keeps_levels_orders_and_history(rig, make_rig):
    rig.order("off", "P2", minutes=600)
    rig.run(1.5)
    other = make_rig("horizon.hours=4", 'pumps."*".speed=[0.7, 0.75]')
    rig.controller.reconfigure(other.site, other.planner)
    assert rig.due() == "reconfigured"
    decision = rig.decide()
    assert speeds(decision) == {"P1": 0.75, "P2": 0}
    assert decision.plan.problem.forced[:, 1].tolist() == [0] * 4
    assert decision.plan.problem.histories["P1"].running_s == 5400
    assert rig.due() is None


def test_a_pump_that_is_no_longer_scheduled_loses_its_order_and_its_setpoint(rig, make_rig):
    rig.order("off", "P2", minutes=600)
    rig.start()
    other = make_rig("pumps.P2.scheduled=false")
    rig.controller.reconfigure(other.site, other.planner)
    assert list(speeds(rig.wait(minutes=1).decide())) == ["P1"]
    assert rig.overview.overrides == ()
