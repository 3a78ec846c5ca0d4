from datetime import date

import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.estimation.calibration.applying import learned_site
from milops_rt.estimation.calibration.fitting import calibrate, fit_spells, held_back_hours
from milops_rt.estimation.calibration.observations import Observations
from milops_rt.estimation.calibration.parameters import Parameters
from milops_rt.estimation.calibration.spells import find_spells
from milops_rt.site.binding import load_site
from tests.support.aged_plant import LOGGED, history, only
from tests.support.networks import BOOSTER_CONTROLS, CASCADE, changed


def estimates(calibration):
    return {(estimate.kind, estimate.subject): estimate for estimate in calibration.estimates}


def test_wear_roughness_and_demand_are_found(file_site, five_days):
    fit = calibrate(file_site, five_days)
    found = fit.parameters
    assert fit.improved and not fit.suspects
    assert fit.held_back_days == (date(2027, 1, 7),)
    assert found.pump_head["lift"] == pytest.approx(0.92, abs=0.02)
    assert found.pump_efficiency["lift"] == pytest.approx(66 / 75, abs=0.02)
    assert found.factor("pump_head", "booster") == pytest.approx(1, abs=0.02)
    assert found.roughness["150 mm"] == pytest.approx((120 / 96) ** 1.852, abs=0.3)
    assert found.demand["tank high"] / found.demand["tank low"] == pytest.approx(1.15, abs=0.04)
    for error in fit.errors:
        if error.subject == "lift":
            assert error.after < min(error.before / 3, 0.02 * error.typical)


@pytest.mark.parametrize("every", [1, 12], ids=["five minutes", "hourly"])
def test_levels_and_statuses_are_enough(file_site, five_days, every):
    fit = calibrate(file_site, only(five_days, "level", "pump_status", every=every))
    assert fit.improved and not fit.suspects
    assert fit.parameters.pump_head["lift"] == pytest.approx(0.92, abs=0.03)
    efficiency = estimates(fit)["pump_efficiency", "lift"]
    assert not efficiency.determined
    assert efficiency.factor == pytest.approx(fit.parameters.pump_head["lift"], abs=1e-3)
    assert any("lift has no power readings" in note for note in fit.notes)


def test_a_true_file_is_not_improved(file_site):
    fit = calibrate(file_site, history((file_site, 30)))
    assert not fit.improved and not fit.suspects


def test_meters_stand_in_for_statuses_and_gaps_do_no_harm(file_site, five_days):
    draws, values = np.random.default_rng(0), {}
    for key, column in only(five_days, "level", "pump_flow", "pump_power").values.items():
        values[key] = np.where(draws.random(len(column)) < 0.1, np.nan, column)
        values[key][300:500] = np.nan
    fit = calibrate(file_site, Observations(five_days.times_s, values))
    assert fit.parameters.pump_head["lift"] == pytest.approx(0.92, abs=0.025)


def test_a_pump_that_never_ran_stays_as_in_the_file(site_from_text):
    idle = (BOOSTER_CONTROLS, " LINK booster CLOSED AT TIME 0\n")
    site = site_from_text(changed(CASCADE, idle))
    fit = calibrate(site, history((site, 6)))
    assert "booster" not in fit.parameters.pump_head
    assert not estimates(fit)["pump_head", "booster"].determined
    assert any("booster never ran" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("changes", "overrides"),
    [
        ([(" lift well a HEAD big", " lift well a POWER 9")], []),
        ([("H-W", "D-W"), *((f"{d} 120", f"{d} 0.3") for d in (250, 200, 150))], []),
        ([], ["pumps.lift.power_kw=[6, 0.2, 0, 0]"]),
    ],
    ids=["constant power", "Darcy-Weisbach", "polynomial"],
)
def test_other_kinds_of_pump_and_pipe_are_learned(site_from_text, changes, overrides):
    site = site_from_text(changed(CASCADE, *changes), LOGGED, *overrides)
    truth = Parameters({"lift": 0.9}, {"lift": 0.85}, {"150 mm": 1.4})
    fit = calibrate(site, history((learned_site(site, truth), 30)))
    assert fit.improved
    assert fit.parameters.pump_head["lift"] == pytest.approx(0.9, abs=0.025)
    assert fit.parameters.pump_efficiency["lift"] == pytest.approx(0.85, abs=0.025)


def test_a_gauged_well_that_has_fallen_is_not_wear(site_from_text, file_site):
    fallen = site_from_text(changed(CASCADE, (" well 5", " well 2")), LOGGED)
    found = calibrate(file_site, history((fallen, 30))).parameters
    assert found.reservoir_head_m == {"well": -3.0}
    assert found.factor("pump_head", "lift") == pytest.approx(1, abs=0.02)
    assert learned_site(file_site, found).network.reservoirs[0].head_m == pytest.approx(2)


def test_a_bypass_with_no_status_is_inferred(net3_toml):
    site = load_site(net3_toml)
    truth = Parameters({"335": 0.93}, {"335": 0.9}, {"30 in": 1.4})
    readings = history((learned_site(site, truth), 30))
    fit = calibrate(site, only(readings, "level", "pump_status", "pump_flow", "pump_power"))
    assert fit.improved and not fit.suspects
    assert any("link 330 was inferred" in note for note in fit.notes)
    for error in fit.errors:
        if error.subject == "335":
            assert error.after < 0.02 * error.typical


def test_readings_without_levels_are_refused(file_site, five_days):
    with pytest.raises(InputError, match="Give all levels"):
        calibrate(file_site, only(five_days, "pump_status", "pump_flow"))


VOLUME_CURVE = (
    (" 4 9 0\n", " 4 9 0 shape\n"),
    (" small 10 33", " small 10 33\n shape 0 0\n shape 2 110\n shape 4 250"),
)


@pytest.mark.parametrize("changes", [(), VOLUME_CURVE], ids=["cylinder", "curve"])
def test_a_tanks_real_area_is_learned_and_written(site_from_text, changes):
    site = site_from_text(changed(CASCADE, *changes), LOGGED)
    truth = Parameters({"lift": 0.93}, tank_area={"high": 0.6})
    fit = calibrate(site, history((learned_site(site, truth), 30)))
    assert fit.improved and not fit.suspects
    assert [(d.kind, d.subject) for d in fit.defects] == [("tank_area", "high")]
    assert "tank high" in fit.defects[0].message
    tanks = (learned_site(site, fit.parameters).network.tanks, site.network.tanks)
    assert tanks[0][0] == tanks[1][0]
    assert tanks[0][1].mean_area_m2 / tanks[1][1].mean_area_m2 == pytest.approx(0.6, abs=0.03)


def test_a_throttled_main_is_named_and_forgotten_once_it_is_opened(site_from_text, file_site):
    throttled = site_from_text(changed(CASCADE, ("500 250 120", "500 250 120 400")), LOGGED)
    fit = calibrate(file_site, history((throttled, 30)))
    (defect,) = fit.defects
    assert (defect.kind, defect.subject, fit.improved, fit.suspects) == ("bore", "rising", True, ())
    assert fit.parameters.factor("pump_head", "lift") == pytest.approx(1, abs=0.03)
    assert learned_site(file_site, fit.parameters).network.pipes[0].diameter_m < 0.17
    spells = find_spells(file_site.network, history((file_site, 30)))
    again = fit_spells(file_site, spells, held_back_hours(spells), fit.parameters)
    assert again.improved and not again.defects and not again.parameters.bore


def test_wear_alone_is_no_defect_and_only_what_is_determined_is_written(file_site, five_days):
    fit = calibrate(file_site, only(five_days, "level", "pump_status", "pump_flow"))
    assert not fit.defects and not fit.unexplained
    for (kind, subject), estimate in estimates(fit).items():
        kept = fit.parameters.factor("pump_head", subject) if kind == "pump_efficiency" else 1
        assert estimate.determined or estimate.factor == kept


def test_a_parameter_at_its_bound_is_not_written_and_its_misfit_is_told(site_from_text, file_site):
    stronger = site_from_text(changed(CASCADE, (" big 30 32", " big 30 44")), LOGGED)
    fit = calibrate(file_site, only(history((stronger, 100)), "level", "pump_status", "pump_flow"))
    assert "lift" not in fit.parameters.pump_head | fit.parameters.pump_efficiency
    assert not estimates(fit)["pump_head", "lift"].determined
    assert any(line.startswith("the flow of pump lift is out by") for line in fit.unexplained)
    assert any("head of pump lift ran to the bound" in note for note in fit.notes)


def test_no_meter_pays_for_another(file_site):
    """The lift's flow meter agrees with the file, and the other readings say that it gives less."""
    readings = history((learned_site(file_site, Parameters({"lift": 0.975}, {"lift": 0.85})), 100))
    flows = readings.values["pump_flow", "lift"] * 1.035
    fit = calibrate(
        file_site, Observations(readings.times_s, readings.values | {("pump_flow", "lift"): flows})
    )
    assert fit.improved and fit.parameters.pump_efficiency["lift"] < 0.9
    assert any("made the flow of pump lift worse" in note for note in fit.notes)
    for error in fit.errors:
        assert error.after < 1.2 * error.before + 0.003 * error.typical
