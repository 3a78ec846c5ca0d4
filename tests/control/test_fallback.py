from dataclasses import replace

import pytest
from structlog.testing import capture_logs

from milops_rt.errors import SolverError
from milops_rt.limits.breaches import unsafe
from milops_rt.planning.planner import Planner
from milops_rt.planning.supervisor import PlannerClosed
from tests.support import two_zones
from tests.support.control_rig import Rig, speeds


def test_a_plan_whose_only_breach_is_a_final_level_is_run(make_rig):
    rig = make_rig("tanks.tank.final_level=3.5", "control.final_levels=required")
    decision = rig.start(1.0)
    assert [breach.kind for breach in decision.plan.breaches] == ["final"]
    assert decision.state == "optimised"
    assert "final level" in decision.reason
    assert speeds(decision)["P1"] > 0


@pytest.mark.parametrize("failure", [SolverError("no licence"), ZeroDivisionError("no licence")])
def test_the_last_plan_runs_on_while_it_holds_and_recovery_is_automatic(rig, failure):
    rig.start(1.0)
    rig.planner.failure = failure
    rig.wait(hours=1).level(1.3)
    with capture_logs() as logs:
        decision = rig.decide()
    assert (decision.state, decision.setpoints[0].source) == ("previous_plan", "previous_plan")
    assert decision.plan.problem.state.levels_m == pytest.approx([1.3])
    assert "no licence" in rig.overview.reason
    assert rig.alarms == {("solver_failed", "")}
    assert {"state_changed", "alarm_raised"} <= {entry["event"] for entry in logs}
    rig.planner.failure = None
    assert rig.wait(hours=1).start(1.6).state == "optimised"
    assert not rig.alarms


def test_a_last_plan_that_holds_is_preferred_to_a_new_one_that_does_not(rig):
    rig.start(1.0)
    rig.planner.speed = 1.2
    decision = rig.wait(hours=1).start(1.5)
    assert decision.state == "previous_plan"
    assert speeds(decision)["P1"] == 0.84


def test_level_rules_take_over_when_the_last_plan_no_longer_holds(rig):
    rig.start(1.0)
    rig.planner.failure = SolverError("crashed")
    decision = rig.wait(hours=1).start(3.4)
    assert (decision.state, decision.plan) == ("fallback", None)
    assert speeds(decision) == {"P1": 0, "P2": 0}
    assert {setpoint.source for setpoint in decision.setpoints} == {"fallback"}
    assert rig.overview.ready


def test_the_last_plan_is_not_stretched_beyond_its_horizon(rig):
    rig.start(1.0)
    rig.planner.failure = SolverError("crashed")
    states = [rig.wait(hours=1).start(1.1 + hour / 10).state for hour in range(3)]
    assert states == ["previous_plan", "previous_plan", "fallback"]


def test_the_least_harmful_plan_runs_with_its_breach_named(rig):
    rig.send("pump_available", "P1", 0)
    rig.send("pump_available", "P2", 0)
    decision = rig.start(1.0)
    assert decision.state == "fallback"
    assert decision.plan.status == "breaches_limits"
    assert "least harmful" in decision.reason
    assert "predicted_breach" in {alarm.name for alarm in decision.alarms}


def test_level_rules_are_preferred_to_an_unfinished_plan_that_runs_a_tank_dry(rig):
    rig.planner.speed = 0.0
    decision = rig.start(0.8)
    assert decision.state == "fallback" and decision.plan.outcome.lowest_levels_m.min() > 0.5
    assert "level rules' plan" in decision.reason and "no supply" in decision.reason
    assert speeds(decision)["P1"] > 0


def test_a_plan_that_goes_wrong_only_late_keeps_its_start_and_ends_on_the_rules(make_rig):
    rig = make_rig("horizon.hours=12")
    rig.planner.speed = 0.95
    decision = rig.start(1.0)
    assert decision.state == "optimised" and not decision.plan.breaches
    assert "ends on level rules" in decision.reason and "above its band" in decision.reason
    assert decision.plan.commands[0].tolist() == [0.95, 0]
    assert not decision.plan.commands[:, 0].all()


def test_a_plan_that_fails_one_tank_at_once_is_kept_for_the_other_stations(site_from_text):
    rig = Rig(site_from_text(two_zones.NETWORK, *two_zones.BANDS))
    rig.planner.speed = 1.0  # of the works alone, which the rules would stop at this level
    rig.send("level", "low", 3.6)
    rig.send("level", "high", 1.02)
    decision = rig.decide()
    assert decision.state == "optimised" and not unsafe(decision.plan.breaches)
    assert "fills tank high on level rules" in decision.reason
    assert decision.plan.commands[:, 0].all() and speeds(decision)["booster"] == 1


@pytest.mark.parametrize("speed", [1.5, 0.2, float("nan"), -1.0])
def test_a_plan_with_an_impossible_speed_is_never_published(rig, speed):
    honest = rig.planner.plan
    rig.planner.plan = lambda *a: replace(p := honest(*a), commands=p.commands * 0 + speed)
    decision = rig.start(1.0)
    assert decision.plan is None
    assert "speed outside" in decision.solver_failure


def test_a_closed_planner_ends_the_cycle_without_a_decision(rig):
    rig.planner.failure = PlannerClosed("closed")
    with pytest.raises(PlannerClosed):
        rig.start()
    assert rig.overview.decision is None


def test_without_a_solver_the_rules_hold_the_band_for_two_days(rig):
    rig.planner.failure = SolverError("gone")
    rig.run(48)
    assert rig.plant.record().breaches == ()
    assert "level_rules" in {decision.trigger for decision in rig.decisions}
    assert len(rig.decisions) < 100
    hours = rig.overview.running_hours
    assert abs(hours["P1"] - hours["P2"]) < 0.3 * max(hours.values())


def test_the_rules_keep_to_the_least_rest_unless_a_tank_is_in_danger(make_rig):
    rig = make_rig('pumps."*".min_rest_minutes=600')
    rig.planner.failure = SolverError("gone")
    assert all(speeds(rig.start(0.6)).values())
    assert not any(speeds(rig.wait(hours=1).start(3.2)).values())
    assert not any(speeds(rig.wait(hours=1).start(0.7)).values())
    rig.wait(minutes=15).level(0.63)
    assert rig.due() == "level_rules"
    assert all(speeds(rig.decide()).values())


def test_advisory_mode_plans_but_gives_no_setpoint(make_rig):
    rig = make_rig("control.mode=advisory")
    rig.send("pump_status", "P1", 0)
    decision = rig.start()
    assert decision.plan
    assert decision.setpoints == rig.overview.setpoints == ()
    for _ in range(3):
        rig.wait(minutes=2).send("pump_status", "P1", 0)
    assert not rig.alarms
    rig.planner.failure = SolverError("gone")
    assert rig.wait(hours=4).start(0.6).setpoints == ()


def test_a_plan_is_verified_again_whatever_its_planner_says_of_it(rig):
    honest = rig.planner.plan
    rig.planner.plan = lambda *a: replace(p := honest(*a), commands=p.commands * 0)
    decision = rig.start(0.8)
    assert decision.state == "fallback" and "no supply" in decision.reason
    assert speeds(decision)["P1"] > 0


def test_the_level_rules_commands_are_verified_too(rig):
    rig.planner.failure = SolverError("gone")
    for pump in ("P1", "P2"):
        rig.send("pump_available", pump, 0)
    decision = rig.start(0.8)
    assert decision.plan is None
    assert "predicted_breach" in {alarm.name for alarm in decision.alarms}


@pytest.mark.parametrize("failure", [None, SolverError("gone")])
def test_a_pump_that_is_ordered_on_gets_a_speed_that_delivers(two_pumps, failure):
    site = two_pumps("horizon.hours=5", 'pumps."*".speed=[0.5, 0.95]', "pumps.P1.flow=[5, 25]")
    rig = Rig(site, None if failure else Planner(site))
    rig.planner.failure = failure
    rig.order("on", "P1", minutes=600)
    speed = speeds(rig.start(3.2))["P1"]
    assert 0.7 < speed < 0.95
