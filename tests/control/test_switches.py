from datetime import timedelta

import pytest

from milops_rt.control.controller import Controller
from milops_rt.control.timetable import Timetable
from milops_rt.daemon.service import Outbox
from tests.support.control_rig import MIDNIGHT, SHORT, Rig
from tests.support.switching_planner import SwitchingPlanner


def at(minutes, seconds=0):
    return MIDNIGHT + timedelta(minutes=minutes, seconds=seconds)


def running(setpoints):
    return {setpoint.subject for setpoint in setpoints if setpoint.on}


@pytest.fixture
def rig(two_pumps):
    site = two_pumps(SHORT, "horizon.switch_minutes=1")
    rig = Rig(site, SwitchingPlanner(site))
    rig.start(2.5)
    return rig


def test_each_switch_is_a_setpoint_that_lasts_until_the_next(rig):
    spans = [(s.subject, s.on, s.valid_from, s.valid_until) for s in rig.decisions[0].setpoints]
    assert spans == [
        ("P1", True, at(0), at(25)),
        ("P1", False, at(25), at(60)),
        ("P2", False, at(0), at(59)),
        ("P2", True, at(59), at(60)),
    ]


def test_a_switch_is_sent_just_before_its_time_even_once_the_next_step_is_decided(rig):
    outbox = Outbox(rig.site)
    outbox.put(rig.decisions[0], at(0))
    outbox.mark_sent(outbox.due(at(0)))
    assert outbox.due(at(24, 57)) is None
    assert running(outbox.due(at(24, 58)).setpoints) == set()
    rig.wait(minutes=58, seconds=40).level(2.55)
    outbox.put(rig.decide(at(60)), rig.now)
    assert running(outbox.due(at(59)).setpoints) == {"P2"}
    assert running(outbox.due(at(60)).setpoints) == {"P1"}
    assert rig.planner.asked[0].histories["P2"].starts_ago_s == (60,)
    assert running(rig.wait(seconds=30).overview.setpoints) == {"P2"}


def test_a_pause_withdraws_the_switches_that_have_not_been_made(rig):
    outbox = Outbox(rig.site)
    outbox.put(rig.decisions[0], at(0))
    rig.wait(minutes=10).order("pause", minutes=120)
    outbox.put(rig.decide(), rig.now)
    assert outbox.current(at(59)).setpoints == ()
    assert running(rig.wait(minutes=49, seconds=30).overview.setpoints) == set()


def test_a_trip_is_noticed_although_the_pump_is_due_to_stop_later(rig):
    rig.wait(minutes=1).send("pump_status", "P1", 1)
    rig.wait(minutes=1).send("pump_status", "P1", 0)
    assert rig.due() == "pump" and ("pump_tripped", "P1") in rig.alarms


def test_a_plan_is_never_being_solved_while_a_switch_is_made(rig):
    rig.wait(minutes=24, seconds=40).level(2.55)
    rig.decide()
    assert rig.planner.asked[2] < 18
    rig.wait(seconds=17).order("off", "P2", minutes=60)
    assert rig.due() is None and rig.wait(seconds=3).due() == "operator"


def test_a_plant_that_follows_the_switches_is_on_its_path(two_pumps):
    site = two_pumps(SHORT, "horizon.switch_minutes=1", "control.deviation_percent=2")
    rig = Rig(site, SwitchingPlanner(site))
    rig.run(1)
    assert len(rig.decisions) == 1 and rig.plant.record().running_s[0].tolist() == [1500, 60]


def test_a_restart_keeps_the_last_plans_switches(rig):
    state = rig.controller.export_state()
    rig.controller = Controller(rig.site, rig.planner)
    rig.controller.restore_state(state)
    rig.wait(minutes=1).start(2.5)
    assert rig.planner.asked[1].switches == rig.decisions[0].plan.switches


def test_the_daemon_wakes_for_each_moment_at_which_a_switch_may_be_due(two_pumps):
    timetable = Timetable(two_pumps("horizon.switch_minutes=5"))
    assert timetable.next_appointment(at(21)) == at(24, 58)
    assert timetable.next_appointment(at(24, 58)) == at(29, 58)
