from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from milops_rt.errors import InputError
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.network.outcome import Period
from milops_rt.network.simulator import Simulator

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
MONDAY = datetime(2022, 10, 3, tzinfo=UTC)
WORKS = "demand.zones.works.tags=['works']"


def file_demand_m3s(site, zone, moment):
    network, time_s = site.network, site.clock.model_time_s(moment)
    junctions = [j for j in network.junctions if zone == "total" or j.tag == zone]
    demands = [demand for junction in junctions for demand in junction.demands]
    return sum(demand.base_m3s * network.multiplier(demand.pattern, time_s) for demand in demands)


def feed(forecaster, factors, zone="total", start=MONDAY, step=HOUR):
    """Tell it the file's demand times each factor, and return the time reached."""
    for n, factor in enumerate(factors):
        moment = start + n * step
        flow_m3s = factor * file_demand_m3s(forecaster.site, zone, moment)
        forecaster.observe_demand(zone, flow_m3s, moment)
    return start + len(factors) * step


@pytest.fixture
def expect(hours):
    return lambda forecaster, now, count=24: (
        forecaster.outlook(now, hours(now, count)).demand_factors
    )


def test_the_forecast_starts_as_the_files_patterns(bare_site, expect):
    assert expect(Forecaster(bare_site(WORKS)), MONDAY).tolist() == [[1, 1]] * 24


@pytest.mark.parametrize("zone", ["UTC", "Europe/Paris", "Asia/Kolkata"])
def test_demand_that_is_the_files_changes_nothing(bare_site, hours, zone):
    forecaster = Forecaster(bare_site(WORKS, f"site.timezone={zone}"))
    for meter in ("total", "works"):
        now = feed(forecaster, [1.0] * 700, meter, start=MONDAY + 20 * DAY, step=HOUR * 0.4)
    outlook = forecaster.outlook(now, hours(now, 96, minutes=15))
    assert (outlook.demand_factors == 1).all()
    forecaster.observe_level_error(now - DAY, now, np.zeros(1))
    assert not forecaster.outlook(now, hours(now)).margins_m.any()


def test_a_steady_excess_is_learnt_within_hours_and_never_overshot(two_pumps, expect):
    for count in (4, 24, 30):
        forecaster = Forecaster(two_pumps())
        assert expect(forecaster, feed(forecaster, [1.2] * count)) == pytest.approx(1.2, abs=0.02)


def habit(moment):
    """A peak at 8 on working days and at 11 at weekends."""
    return 1.5 if moment.hour == (11 if moment.weekday() >= 5 else 8) else 1.0


@pytest.mark.parametrize("days", [26, 27, 28], ids=["saturday", "sunday, clocks back", "monday"])
def test_weekday_and_weekend_profiles_are_learnt_on_the_local_clock(two_pumps, expect, days):
    site = two_pumps("site.timezone=Europe/Paris")
    truth = [habit((MONDAY + n * HOUR).astimezone(site.clock.zone)) for n in range(days * 24 + 24)]
    forecaster = Forecaster(site)
    now = feed(forecaster, truth[:-24])
    assert expect(forecaster, now)[:, 0] == pytest.approx(truth[-24:], abs=0.03)


def test_the_last_hours_correct_the_next_ones_most(two_pumps, expect):
    forecaster = Forecaster(two_pumps())
    factors = expect(forecaster, feed(forecaster, [1.0] * 224 + [1.3] * 3))[:, 0]
    assert factors[0] > 1.2 > factors[12] > 1


def test_noise_is_not_mistaken_for_a_pattern(two_pumps, expect):
    forecaster, noise = Forecaster(two_pumps()), np.random.default_rng(1).normal(1, 0.1, 21 * 24)
    assert np.abs(expect(forecaster, feed(forecaster, noise)) - 1).mean() < 0.03


@pytest.mark.parametrize(
    "fault", [[100.0], [0.0] * 10, [np.nan] * 200, [np.inf]], ids=["spike", "dead", "gap", "inf"]
)
def test_a_meters_faults_leave_the_forecast_alone(two_pumps, expect, fault):
    forecaster = Forecaster(two_pumps())
    now = feed(forecaster, [1.2] * 200 + fault + [1.2])
    assert expect(forecaster, now) == pytest.approx(1.2, abs=0.06)


def test_a_few_samples_do_not_speak_for_their_whole_hour(two_pumps, expect):
    forecaster = Forecaster(two_pumps())
    now = feed(forecaster, [1.0] * 600 + [1.2], step=HOUR / 60)
    assert 1 < expect(forecaster, now)[1, 0] < 1.01


def test_readings_from_after_now_are_not_used(two_pumps, expect):
    forecaster = Forecaster(two_pumps())
    feed(forecaster, [1.0] * 49 + [2.0] * 48)
    assert (expect(forecaster, MONDAY + 2 * DAY) == 1).all()


def test_a_zones_meter_moves_its_zone_and_the_total_settles_the_rest(bare_site, expect):
    site = bare_site(WORKS)
    forecaster = Forecaster(site)
    now = feed(forecaster, [1.5] * 30, "works")
    assert expect(forecaster, now)[0] == pytest.approx([1.5, 1])
    feed(forecaster, [1.0] * 30)
    works, total = (file_demand_m3s(site, zone, now) for zone in ("works", "total"))
    assert expect(forecaster, now)[0] @ [works, total - works] == pytest.approx(total)


def test_a_zone_whose_meter_is_silent_follows_the_total(bare_site, expect):
    forecaster = Forecaster(bare_site(WORKS))
    assert expect(forecaster, feed(forecaster, [1.2] * 30)) == pytest.approx(1.2)


@pytest.mark.parametrize("real_speed", [0.85, 0.8], ids=["as modelled", "weak, metered pump"])
def test_without_a_meter_demand_is_inferred_from_levels_and_pump_flows(
    two_pumps, expect, real_speed
):
    site = two_pumps()
    forecaster, simulator, state = Forecaster(site), Simulator(site.network, site.setup), None
    for hour in range(12):
        now, state = MONDAY + hour * HOUR, state or site.initial_state
        factors = expect(forecaster, now)[0]
        model, real = (
            simulator.run([Period(hour * 3600, 3600, (factor,))], np.array([[speed, 0]]), state)
            for factor, speed in ((factors[0], 0.85), (0.9, real_speed))
        )
        excess_m3 = {"P1": (real.pumped_m3 - model.pumped_m3)[0, 0]}
        levels_m = model.levels_m[0], real.levels_m[0]
        forecaster.observe_balance(now, now + HOUR, factors, *levels_m, excess_m3)
    assert expect(forecaster, now + HOUR) == pytest.approx(0.9, abs=0.005)


def test_a_meter_overrules_the_water_balance(two_pumps, expect):
    forecaster = Forecaster(two_pumps())
    forecaster.observe_balance(MONDAY, MONDAY + HOUR, [1], np.array([2.0]), np.array([1.9]))
    assert expect(forecaster, MONDAY + HOUR)[0] > 1.05
    assert (expect(forecaster, feed(forecaster, [1.0])) == 1).all()


def test_what_was_learnt_survives_a_restart_and_a_change_of_zones(bare_site, expect, restarted):
    forecaster = Forecaster(bare_site(WORKS))
    feed(forecaster, [1.5] * 99, "works")
    now = feed(forecaster, np.linspace(1, 1.3, 99))
    assert expect(restarted(forecaster), now).tolist() == expect(forecaster, now).tolist()
    assert expect(restarted(forecaster, bare_site()), now)[0] == pytest.approx([1.3], abs=0.05)


def test_the_record_stops_growing(two_pumps):
    forecaster = Forecaster(two_pumps())
    feed(forecaster, [1.0] * 24 * 120)
    assert len(forecaster.export_state()["demand"]["meters"]["total"]) < 24 * 73


def test_state_from_a_newer_version_is_refused(two_pumps):
    with pytest.raises(InputError, match="version 2"):
        Forecaster(two_pumps()).restore_state({"version": 2})


READING = st.tuples(
    st.sampled_from(["total", "works", "unknown"]),
    st.floats(0, 1) | st.floats(),
    st.integers(-200, 2),
)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(st.lists(READING, max_size=30))
def test_no_readings_make_the_outlook_unusable(bare_site, hours, restarted, readings):
    forecaster = Forecaster(bare_site(WORKS))
    for zone, flow_m3s, hour in readings:
        forecaster.observe_demand(zone, flow_m3s, MONDAY + hour * HOUR)
    outlook = restarted(forecaster).outlook(MONDAY, hours(MONDAY, 48))
    assert ((outlook.demand_factors >= 0) & (outlook.demand_factors <= 20)).all()
    assert ((outlook.margins_m >= 0) & (outlook.margins_m <= 1)).all()


def test_a_zone_that_was_shut_for_weeks_is_followed_when_it_opens(bare_site, expect):
    forecaster = Forecaster(bare_site(WORKS))
    now = feed(forecaster, [0.0] * 500, "works")
    assert expect(forecaster, now)[:, 0] == pytest.approx(0, abs=0.01)
    now = feed(forecaster, [1.0] * 6, "works", start=now)
    assert expect(forecaster, now)[0, 0] == pytest.approx(1, abs=0.3)
    now = feed(forecaster, [1.0] * 48, "works", start=now)
    assert expect(forecaster, now)[:, 0] == pytest.approx(1, abs=0.3)
