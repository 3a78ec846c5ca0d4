from datetime import timedelta

import numpy as np
import pytest

from milops_rt.errors import InputError
from tests.support.control_rig import MIDNIGHT, speeds


@pytest.mark.parametrize(
    ("action", "pump", "running"),
    [("on", "P2", True), ("off", "P1", False), ("unavailable", "P1", False)],
)
def test_an_order_acts_at_once_and_ends_by_itself(make_rig, action, pump, running):
    rig = make_rig("control.deviation_percent=100")
    rig.start(0.6)
    rig.wait(seconds=5, microseconds=300).order(action, pump, minutes=10)
    assert rig.due() == "operator"
    assert (speeds(rig.decide())[pump] > 0) == running
    assert rig.wait(minutes=9).due() is None
    assert rig.wait(minutes=1, seconds=1).due() == "operator"
    assert (speeds(rig.decide())[pump] > 0) != running
    assert rig.overview.overrides == ()


def test_a_window_ahead_takes_every_step_that_it_touches(make_rig):
    rig = make_rig("horizon.hours=4")
    rig.order("unavailable", "P1", after_minutes=90, minutes=60)
    forced = rig.start().plan.problem.forced
    np.testing.assert_array_equal(forced[:, 0], [np.nan, 0, 0, np.nan])


def test_auto_ends_an_order(rig):
    rig.order("off", "P1", minutes=600)
    rig.start()
    rig.wait(seconds=5).order("auto", "P1")
    assert rig.due() == "operator"
    assert speeds(rig.decide())["P1"] > 0


def test_no_order_runs_an_unavailable_pump(rig):
    rig.send("pump_available", "P2", 0)
    rig.order("on", "P2", minutes=60)
    assert speeds(rig.start())["P2"] == 0


def test_a_pause_gives_no_setpoints_until_it_expires_or_is_resumed(rig):
    rig.start()
    rig.wait(seconds=5).order("pause", minutes=10)
    assert rig.due() == "operator"
    decision = rig.decide()
    assert (decision.state, decision.setpoints) == ("paused", ())
    assert not rig.overview.ready
    assert rig.wait(minutes=5).due() is None
    assert rig.wait(minutes=5).due() == "operator"
    assert rig.decide().setpoints
    rig.wait(seconds=5).order("pause", minutes=600)
    rig.decide()
    rig.wait(seconds=5).order("resume")
    assert rig.due() == "operator"
    assert rig.decide().setpoints


def test_a_pause_during_a_solve_holds_its_setpoints_back(rig):
    rig.planner.during_plan = lambda: rig.order("pause", minutes=10)
    assert rig.start().setpoints == ()


def test_a_pause_withdraws_the_setpoints_made_ahead(rig):
    rig.wait(minutes=58).start()
    rig.decide(start=MIDNIGHT + timedelta(hours=1))
    rig.wait(seconds=5).order("pause", minutes=30)
    rig.decide()
    assert rig.wait(minutes=5).overview.setpoints == ()


@pytest.mark.parametrize(
    ("order", "times", "message"),
    [
        (("off", "p1"), {"minutes": 5}, "Did you mean 'P1'"),
        (("off", "P1"), {"minutes": 5, "after_minutes": -10}, "past"),
        (("pause",), {"minutes": 10**6}, "control.max_override_hours"),
    ],
)
def test_a_bad_order_is_refused_and_the_last_one_stands(rig, order, times, message):
    rig.order("on", "P1", minutes=30)
    with pytest.raises(InputError, match=message):
        rig.order(*order, **times)
    assert [override.action for override in rig.overview.overrides] == ["on"]
