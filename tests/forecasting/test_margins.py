from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.limits.margins import reserves_m

HOUR = timedelta(hours=1)
START = datetime(2024, 5, 13, tzinfo=UTC)


@pytest.fixture
def margins_after(two_pumps, hours, restarted):
    def margins_m(errors_m, *settings):
        forecaster, now = Forecaster(two_pumps(*settings)), START
        for error_m in errors_m:
            forecaster.observe_level_error(now, now + HOUR, np.array([error_m]))
            now += HOUR
        return restarted(forecaster).outlook(now, hours(now, 3)).margins_m[:, 0]

    return margins_m


@pytest.mark.parametrize("error_m", [0.0, 1e-4])
def test_there_is_no_margin_after_a_day_without_error(margins_after, error_m):
    assert not margins_after([error_m] * 24).any()


def test_margins_are_wide_until_errors_have_been_measured(margins_after):
    first_m = 3 * 0.03 * 3.0  # the band is 3 m
    assert margins_after([])[0] == margins_after([np.nan] * 30)[0] == pytest.approx(first_m)
    assert margins_after([0.0] * 12)[0] == pytest.approx(first_m / 2)


def test_margins_are_three_deviations_of_one_step_and_then_of_two(margins_after):
    expected = 0.06 * np.sqrt([1, 2, 2])
    assert margins_after([0.02, -0.02] * 50) == pytest.approx(expected, rel=0.05)


def test_margins_are_wider_while_few_errors_are_known(margins_after):
    assert margins_after([0.08])[0] > 1.5 * margins_after([0.08] * 100)[0]


def test_margins_narrow_again_when_predictions_come_true(margins_after):
    assert margins_after([0.1] * 24 + [0.0] * 96)[0] < 0.25 * margins_after([0.1] * 24)[0]


def test_margins_leave_half_of_the_band_and_can_be_turned_off(margins_after):
    assert margins_after([2.0]).tolist() == [0.75] * 3
    assert not margins_after([2.0], "demand.margin_sigmas=0").any()


def test_the_demand_forecasts_own_error_widens_them(two_pumps, hours):
    site, noise = two_pumps(), np.random.default_rng(0).normal(0, 0.002, 240)
    forecaster, now = Forecaster(site), START + 240 * HOUR
    for n, error_m3s in enumerate(noise):
        flow_m3s = 0.04 * site.network.patterns["daily"][n % 24] + error_m3s
        forecaster.observe_demand("total", flow_m3s, START + n * HOUR)
        forecaster.observe_level_error(START + n * HOUR, START + (n + 1) * HOUR, np.zeros(1))
    expected_m = 3 * 0.002 * 3600 / site.network.tanks[0].mean_area_m2
    assert forecaster.outlook(now, hours(now)).margins_m[0, 0] == pytest.approx(expected_m, rel=0.3)


def test_a_tank_with_no_band_keeps_a_reserve_once_any_error_is_seen(two_pumps):
    to_the_floor, margins_m = two_pumps("tanks.tank.min_level=0"), np.full((3, 1), 0.02)
    assert reserves_m(to_the_floor, margins_m) == pytest.approx([0.05 * 4])
    assert not reserves_m(to_the_floor, 0 * margins_m).any()
    assert not reserves_m(two_pumps(), margins_m).any()
