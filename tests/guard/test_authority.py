from datetime import timedelta

import pytest

from milops_rt.guard.authority import Grant, in_control
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import load_site
from milops_rt.site.stations import stations_of
from tests.support.control_rig import SHORT, Rig, SteadyPlanner, speeds
from tests.support.plc import SupervisedPump


def grant(rig, taken, *links):
    rig.controller.grant(links or rig.site.commanded, Grant(taken, "ana", rig.now))


def reload(rig, site):
    rig.controller.reconfigure(site, SteadyPlanner(site))


@pytest.mark.parametrize("by_reload", [False, True])
def test_a_release_lets_the_plc_go_within_seconds_with_no_change_of_command(two_pumps, by_reload):
    rig, plc = Rig(two_pumps(SHORT)), SupervisedPump()
    held = rig.start().setpoints[0]
    rig.wait(minutes=5)
    reload(rig, two_pumps(SHORT, "control.mode=advisory")) if by_reload else grant(rig, False)
    assert rig.due() and not rig.decide().setpoints  # a plan that comes first changes nothing
    last, _ = setpoints = rig.controller.protect(rig.now).setpoints
    assert last.speed == held.speed and last.valid_until > rig.now + timedelta(seconds=10)
    inputs = {"RunCmd": last.on, "SpeedSP": last.speed, "ValidUntil": last.valid_until.timestamp()}
    scans = [plc.scan(**inputs, NowUtc=rig.now.timestamp() + s, Heartbeat=s) for s in (0, 1, 25)]
    assert [is_supervised for is_supervised, _ in scans[1:]] == [True, False]
    rig.controller.note_delivered(setpoints, rig.now)
    assert rig.controller.protect(rig.wait(seconds=20).now) is None and not rig.overview.setpoints


def test_a_release_that_did_not_arrive_is_made_again_while_the_plc_holds_the_old_one(two_pumps):
    (rig := Rig(two_pumps(SHORT))).start()
    grant(rig, False)
    lost = rig.controller.protect(rig.now).setpoints
    assert rig.controller.protect(rig.wait(seconds=5).now) is None
    rig.controller.note_delivered(lost, rig.wait(minutes=2).now)
    again = rig.controller.protect(rig.now).setpoints
    assert {setpoint.valid_until - rig.now for setpoint in again} == {timedelta(seconds=15)}
    assert rig.controller.protect(rig.wait(hours=1).now) is None


def test_an_operators_word_outlasts_a_restart_until_the_files_mode_changes(two_pumps):
    advisory, control = (two_pumps(SHORT, f"control.mode={m}") for m in ("advisory", "control"))
    grant(before := Rig(advisory), True)
    (rig := Rig(advisory)).controller.restore_state(before.controller.export_state())
    assert rig.start().setpoints
    assert "by ana on Mon 4 Jan 00:00, over control.mode" in in_control(
        advisory, rig.overview.authority
    )
    reload(rig, control)
    reload(rig, advisory)
    assert not rig.decide().setpoints


def test_one_station_is_taken_and_the_plan_leaves_the_other_to_its_plc(net3_toml):
    site = load_site(net3_toml, [SHORT, "control.mode=advisory", "solver.time_limit_s=1"])
    lake, river = stations_of(site)
    assert (lake.links, river.links) == (("10",), ("335", "330"))
    rig = Rig(site, Planner(site))
    for tank in site.network.tanks:
        rig.send("level", tank.id, tank.initial_level_m)
    grant(rig, True, *lake.links)
    decision = rig.decide()
    assert speeds(decision).keys() == {"10"} and decision.state == "optimised"
    assert decision.plan.problem.local_links(1) == {"335", "330"}
