"""A faulty sensor or pump in closed loop: what is said, and what is no longer steered by."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest

from milops_rt.estimation.learning.learner import lingering
from milops_rt.simulation.plant import Plant
from milops_rt.telemetry.orders import Override
from tests.control.test_dead_sensor import rig_on
from tests.support.control_rig import MIDNIGHT, speeds
from tests.support.networks import changed
from tests.support.two_zones import BANDS, NETWORK

UNEVEN = changed(
    NETWORK, (" low 40 3 0 6", " low 40 4.5 0 6"), (" high 80 3 0 5", " high 80 2 0 5")
)


def levels(**spoil):
    def relay(reading):
        if reading.signal == "level" and reading.subject in spoil:
            return replace(reading, value=spoil[reading.subject](reading.value))
        return reading

    return relay


def swapped(reading):
    other = {"low": "high", "high": "low"}
    return (
        replace(reading, subject=other[reading.subject]) if reading.signal == "level" else reading
    )


def said(rig, name):
    return {alarm.subject: alarm.message for alarm in rig.overview.alarms if alarm.name == name}


@pytest.fixture
def rig(site_from_text):
    rig = rig_on(site_from_text(UNEVEN, *BANDS, "control.learn=false"))
    rig.run(0.5)
    return rig


def is_steered_by_the_truth(rig, tank):
    rig.due()
    level, n = rig.overview.levels[tank], [t.id for t in rig.site.tanks].index(tank)
    return level.estimated and level.level_m == pytest.approx(rig.plant.levels_m[n], abs=0.15)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda level: level + 1.5, "its zero or its scale has changed"),
        (lambda level: level * 0.3048, "rescaled, to metres for feet"),
        (lambda level: level * 3.2808, "rescaled, to feet for metres"),
        (
            lambda level: level * 20,
            "more than the tank's height: it seems to be rescaled, to percent",
        ),
    ],
    ids=["offset", "shrunk", "out of range", "percent"],
)
def test_a_level_that_jumps_is_named_and_not_steered_by_until_it_is_mended(rig, spoil, cause):
    rig.run(0.5, relay=levels(high=spoil))
    assert cause in said(rig, "meter_drifting")["tank/high/level"]
    assert is_steered_by_the_truth(rig, "high")
    rig.run(0.5)
    assert not rig.alarms


def test_swapped_tags_are_named_and_no_tank_leaves_its_band(rig):
    rig.run(0.5, relay=swapped)
    found = said(rig, "meter_drifting")
    assert "swapped with that of tank low" in found["tank/high/level"]
    assert "swapped with that of tank high" in found["tank/low/level"]
    rig.run(10, relay=swapped)
    assert not rig.plant.record().breaches


def test_an_operator_can_vouch_for_a_level_that_has_jumped(rig):
    rig.run(0.5, relay=(higher := levels(high=lambda level: level + 1.5)))
    rig.controller.order(Override("auto", None, rig.now, rig.now, tank="high"), rig.now)
    rig.run(0.25, relay=higher)
    assert not said(rig, "meter_drifting") and not rig.overview.levels["high"].estimated


def test_a_spike_is_no_jump(rig):
    rig.run(1 / 12, relay=levels(high=lambda level: level + 1.5))
    rig.run(0.5)
    assert not rig.alarms and "interlock" not in {d.trigger for d in rig.decisions}


def test_a_stuck_level_whose_last_digit_flickers_is_found_within_the_hour(rig):
    stuck_m, flicker_m = rig.plant.levels_m[1], cycle([0.001, -0.001, 0.0])
    rig.run(1, relay=levels(high=lambda _: stuck_m + next(flicker_m)))
    assert "high" in said(rig, "sensor_frozen")
    assert is_steered_by_the_truth(rig, "high")


def test_a_stuck_level_in_a_slow_tank_is_found_although_the_model_errs_too(site_from_text):
    wide = changed(UNEVEN, (" high 80 2 0 5 12", " high 80 3.5 0 5 15"))
    rig = rig_on(site_from_text(wide, *BANDS, "control.learn=false"))
    rig.controller.forecaster.level_errors_m = lambda: np.full(2, 0.03)
    rig.run(0.5)
    stuck_m = rig.plant.levels_m[1]
    rig.run(1.5, relay=levels(high=lambda _: stuck_m))
    assert abs(rig.plant.levels_m[1] - stuck_m) < 0.15 and "high" in said(rig, "sensor_frozen")


def test_a_dry_pump_with_no_meters_is_found_from_the_levels_within_the_hour(site_from_text):
    def levels_only(reading):
        return reading if reading.signal == "level" else None

    rig = rig_on(site_from_text(NETWORK, *BANDS))
    rig.run(8, relay=levels_only)
    rig.order("on", "booster", minutes=300)
    dry = Plant(site_from_text(changed(NETWORK, ("small 20 48", "small 20 20"))), MIDNIGHT)
    dry.restore_state(rig.plant.export_state())
    rig.plant = dry
    rig.run(1, relay=levels_only)
    assert "delivers nothing" in said(rig, "pump_no_flow")["booster"]
    assert speeds(rig.decisions[-1])["booster"] == 0
    assert {name for name, _ in rig.alarms} <= {"pump_no_flow", "predicted_breach"}


def test_a_large_doubt_fades_instead_of_vanishing_with_its_hint():
    assert lingering({"a": 1.0, "b": 0.1}, {}) == {"a": 0.9}
    assert lingering({"a": 1.0}, {"a": 0.2, "b": -0.1}) == {"a": 0.9, "b": -0.1}
    assert lingering({"a": 1.0}, {"a": -1.2}) == {"a": -1.2}
