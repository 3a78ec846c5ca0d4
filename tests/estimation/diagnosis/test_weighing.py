"""A faulty meter or a burst is named, and is not learned as wear."""

import pytest

from milops_rt.estimation.calibration.fit import Fit
from milops_rt.estimation.calibration.fitting import calibrate, fit_spells, held_back_hours
from milops_rt.estimation.calibration.parameters import Parameters
from milops_rt.estimation.calibration.predicting import Predictor
from milops_rt.estimation.calibration.spells import find_spells
from milops_rt.estimation.diagnosis.explanations import explanations
from milops_rt.estimation.diagnosis.weighing import _at_a_stop
from tests.support.aged_plant import AGED, BURST, LOGGED, history, only, spoilt
from tests.support.networks import CASCADE, changed


def named(fit):
    return [(s.kind, s.signal, s.subject) for s in fit.suspects if s.until_s is None]


def refit(site, observations, earlier=None, *, last_hours=1000):
    spells = find_spells(site.network, observations)
    spells = spells.take(spells.middles_s > observations.times_s[-1] - last_hours * 3600)
    start, known = (earlier.parameters, earlier.suspects) if earlier else (None, ())
    return fit_spells(site, spells, held_back_hours(spells), start, known)


def assert_wear_is_true(fit):
    assert fit.parameters.pump_head["lift"] == pytest.approx(0.92, abs=0.02)
    assert fit.parameters.pump_efficiency["lift"] == pytest.approx(66 / 75, abs=0.02)


@pytest.mark.parametrize(
    "key",
    [("pump_flow", "lift"), ("pump_power", "lift"), ("pressure", "low_town"), ("level", "high")],
    ids="/".join,
)
def test_a_stuck_meter(file_site, five_days, key):
    fit = calibrate(file_site, spoilt(five_days, key, 40, lambda v, _: v[v > 0][0]))
    assert named(fit) == [("stuck", *key)]
    assert_wear_is_true(fit)


@pytest.mark.parametrize(
    ("key", "drift", "size"),
    [
        (("pump_flow", "lift"), lambda v, ramp: v * (1 - 0.2 * ramp), -0.2),
        (("pump_power", "lift"), lambda v, ramp: v * (1 + 0.2 * ramp), 0.2),
        (("demand", "total"), lambda v, ramp: v * 0.8, -0.2),
        (("pressure", "high_town"), lambda v, ramp: v - 4 * ramp, -4),
        (("level", "low"), lambda v, ramp: v + 0.9 * ramp, 0.9),
        (("level", "low"), lambda v, ramp: v + 1.5 * ramp, 1.5),
    ],
    ids=["flow", "power", "demand", "pressure", "level", "level until it reads full"],
)
def test_a_drifting_meter(file_site, five_days, key, drift, size):
    fit = calibrate(file_site, spoilt(five_days, key, 40, drift))
    assert named(fit) == [("drifting", *key)]
    assert fit.suspects[0].size == pytest.approx(size, rel=0.25)
    assert_wear_is_true(fit)


@pytest.mark.parametrize(("error_m", "found"), [(0.5, []), (1.5, [("drifting", "level", "low")])])
def test_a_level_that_may_be_far_out_is_not_believed_while_proof_is_awaited(
    file_site, five_days, monkeypatch, error_m, found
):
    monkeypatch.setattr("milops_rt.estimation.diagnosis.weighing._SURE", float("inf"))
    drifting = spoilt(five_days, ("level", "low"), 40, lambda v, ramp: v + error_m * ramp)
    assert named(calibrate(file_site, drifting)) == found


def test_a_drift_is_still_not_learned_once_its_start_has_left_the_window(file_site, five_days):
    high = spoilt(five_days, ("pump_power", "lift"), 60, lambda v, _: v * 1.2)
    later = refit(file_site, high, refit(file_site, high), last_hours=48)
    assert named(later) == [("drifting", "pump_power", "lift")]
    assert_wear_is_true(later)
    assert named(refit(file_site, five_days, later)) == []


def test_a_burst_is_named_until_it_is_mended(site_from_text, file_site, aged_site):
    eras = [(aged_site, 48), (site_from_text(BURST, LOGGED), 20)]
    fit = refit(file_site, history(*eras))
    (burst,) = fit.suspects
    assert (burst.kind, burst.subject, burst.until_s) == ("burst", "tank low", None)
    assert burst.size == pytest.approx(0.006, rel=0.5)
    assert "L/s" in burst.message
    assert_wear_is_true(fit)
    assert named(refit(file_site, history(*eras, (aged_site, 10)), fit)) == []


def test_a_day_that_has_changed_its_shape_is_no_burst(site_from_text, wntr_networks):
    text = (wntr_networks / "Net1.inp").read_text()
    site, earlier = (
        site_from_text(text),
        changed(text, ("Pattern Start      \t0:00", "Pattern Start 2:00")),
    )
    seen = history((site, 48), (site_from_text(earlier), 72))
    fit = calibrate(site, only(seen, "level", "pump_status", "pump_flow", "pump_power"))
    assert fit.suspects == ()


def test_an_early_burst_leaves_the_days_before_it_to_fit(site_from_text, file_site, aged_site):
    fit = calibrate(file_site, history((aged_site, 48), (site_from_text(BURST, LOGGED), 50)))
    assert [suspect.kind for suspect in fit.suspects] == ["burst"]
    assert fit.improved and fit.errors
    assert_wear_is_true(fit)


def test_an_overhauled_pump_is_learned_anew_without_an_alarm(site_from_text, file_site, aged_site):
    renewed = changed(AGED, ("big 30 29.44", "big 30 32"), ("efficiency 30 66", "efficiency 30 72"))
    fit = refit(file_site, history((aged_site, 60), (site_from_text(renewed, LOGGED), 24)))
    assert not fit.suspects
    assert fit.parameters.factor("pump_head", "lift") == pytest.approx(1, abs=0.025)
    assert any("lift has behaved differently" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("fault", "name", "words"),
    [
        (("big 30 29.44", "big 18 29.44"), ("weak_pump", "", "lift"), "less than it should"),
        (("0 4 9 0", "0 4 6.4 0"), ("tank_size", "", "high"), "of its area"),
        (("400 150 96", "400 75 96"), ("throttled", "", "upper"), "part shut"),
    ],
    ids=["pump", "tank", "main"],
)
def test_a_fault_of_the_plant_is_not_blamed_on_a_meter(
    site_from_text, file_site, aged_site, fault, name, words
):
    seen = history((aged_site, 36), (site_from_text(changed(AGED, fault), LOGGED), 12))
    (suspect,) = refit(file_site, seen).suspects
    assert suspect.name == name
    assert words in suspect.message


def test_a_tanks_area_is_not_unlearned_for_a_few_hours_that_disagree(
    site_from_text, file_site, aged_site
):
    halved = site_from_text(changed(AGED, ("0 4 9 0", "0 4 6.4 0")), LOGGED)
    fit = refit(file_site, history((aged_site, 3), (halved, 33)))
    assert fit.parameters.tank_area == {"high": pytest.approx(0.5, abs=0.06)}


def test_explanations_that_the_readings_cannot_tell_apart_are_named_together(file_site, five_days):
    halved = spoilt(five_days, ("level", "high"), 30, lambda v, _: v[0] + (v - v[0]) / 2)
    (suspect,) = refit(file_site, only(halved, "level", "pump_status")).suspects
    assert "cannot tell this from" in suspect.message
    assert "rescaled" in suspect.message and "of its area" in suspect.message
    assert "high" in suspect.level_errors_m


def test_a_level_is_not_said_to_stand_still_from_before_it_last_moved(file_site, five_days):
    stuck = spoilt(five_days, ("level", "high"), 10, lambda v, _: v[0])
    predictor = Predictor(file_site, find_spells(file_site.network, stuck))
    every = explanations(Fit(predictor, predictor.point(Parameters())))
    hours = {
        e.subject: (stuck.times_s[-1] - e.earliest_s) / 3600 for e in every if e.kind == "stuck"
    }
    assert hours["low"] < 4 and 10 <= hours["high"] < 14


def test_no_level_is_said_to_be_out_by_more_than_its_tank_allows(file_site, five_days):
    wild = spoilt(five_days, ("pressure", "high_town"), 20, lambda v, ramp: v - 20 * ramp)
    for suspect in refit(file_site, only(wild, "level", "pump_status", "pressure")).suspects:
        assert all(abs(error_m) <= 5 for error_m in suspect.level_errors_m.values())
        assert "high_town" in suspect.message


@pytest.mark.parametrize(
    ("may_fill", "hours", "left_out"), [("true", 10, 10), ("false", 10, 10), ("true", 120, 0)]
)
def test_hours_at_the_brim_are_not_weighed_unless_the_tank_is_always_full(
    site_from_text, five_days, may_fill, hours, left_out
):
    site = site_from_text(CASCADE, LOGGED, f"tanks.high.may_fill={may_fill}")
    full = spoilt(five_days, ("level", "high"), hours, lambda v, _: 0 * v + 4.99)
    spells = find_spells(site.network, full)
    stopped = _at_a_stop(Predictor(site, spells, Parameters().defects))
    assert spells.durations_s[stopped].sum() / 3600 == pytest.approx(left_out, abs=1)
