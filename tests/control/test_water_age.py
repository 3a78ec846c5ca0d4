"""The age of the water in a running controller."""

import json

import pytest

from milops_rt.control.age_watch import settled_age
from milops_rt.network.water_age import AgeTracer
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.plant import Plant
from milops_rt.transports.handover import Handover
from tests.support.control_rig import MIDNIGHT, Rig
from tests.support.histories import NightPlanner
from tests.support.networks import CASCADE


@pytest.fixture
def cascade(site_from_text):
    def make(*settings):
        quick = ("horizon.hours=2", "control.learn=false", 'tanks."*".final_level=0.5')
        site = site_from_text(CASCADE, *quick, *settings)
        return Rig(site, NightPlanner(site))

    return make


def test_it_follows_a_worn_plant_from_a_settled_start_and_through_a_handover(cascade):
    rig, standby = cascade(), cascade()
    start, flaws = settled_age(rig.site), Imperfections(0.2, 0.01, pump_wear=0.05)
    rig.plant = standby.plant = plant = Plant(rig.site, MIDNIGHT, flaws, age=settled_age(rig.site))
    rig.run(15)
    handover = Handover.of(rig.controller.export_state(), "a", "b", rig.now)
    standby.now = rig.now
    standby.controller.take_over(handover.state(), rig.now)
    assert standby.overview.water_ages_h == rig.overview.water_ages_h
    standby.run(15)
    age = standby.controller.export_state()["memory"]["age"]
    assert age["tanks_h"] == pytest.approx(plant.age().tanks_h, rel=0.05)
    assert age["tanks_h"] != pytest.approx(start.tanks_h, rel=0.15)
    assert "followed the plant for 1 day of" in standby.overview.water_age_doubts[0]
    assert len(json.dumps(age)) < 800


def test_a_handover_that_is_cut_keeps_the_tanks_ages(cascade):
    rig, standby = cascade(), cascade()
    rig.run(1)
    cut = Handover.of(rig.controller.export_state(), "a", "b", rig.now).cut_to(1).state()
    assert not cut["memory"]["age"]["pipes"]
    standby.now, standby.plant = rig.now, rig.plant
    standby.controller.take_over(cut, rig.now)
    standby.run(1)
    assert standby.overview.water_ages_h == pytest.approx(rig.overview.water_ages_h, rel=0.02)


@pytest.mark.parametrize("days", [0, 4])
def test_a_ceiling_that_pumping_does_not_hold_is_an_alarm_that_says_so(cascade, days):
    rig = cascade("tanks.high.max_age_hours=5")
    rig.run(0.25)
    state = rig.controller.export_state()
    state["memory"]["age"] |= {
        "followed_s": days * 86400,
        "past_h": {"low": [20] * 13, "high": list(range(18, 31))},
    }
    rig.controller.restore_state(state)
    rig.run(1)
    (alarm,) = (alarm for alarm in rig.overview.alarms if alarm.name == "rule_broken")
    assert "tank high" in alarm.message and "above its ceiling of 5 h" in alarm.message
    assert ("the pumping does not hold it" in alarm.message) == bool(days)
    assert rig.overview.state == "optimised"


def test_control_goes_on_if_the_simulation_of_age_fails(cascade, monkeypatch):
    rig = cascade()
    rig.run(1)
    monkeypatch.setattr(AgeTracer, "run", lambda *_: 1 / 0)
    rig.run(1.25)
    assert rig.decisions[-1].state == "optimised" and len(rig.decisions) >= 3
    assert rig.controller.export_state()["memory"]["age"]["followed_s"] == 0
