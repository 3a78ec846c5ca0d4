import numpy as np
import pytest

from milops_rt.forecasting.forecaster import WaterBalance
from milops_rt.network.reading import parse_network


@pytest.fixture(scope="module")
def network(two_pumps_toml):
    text = two_pumps_toml.with_suffix(".inp").read_text()
    booster = "[JUNCTIONS]\n hill 240 5\n[PUMPS]\n booster tee hill HEAD curve\n[TIMES]"
    return parse_network(text.replace("[TIMES]", booster), "a.inp")


def test_only_pumps_that_draw_from_a_source_add_water(network):
    level_m = np.array([2.0])
    assert WaterBalance(network).excess_demand_m3(level_m, level_m, {"P1": 5, "booster": 9}) == 5


def test_water_missing_from_a_tank_was_demand(network):
    excess_m3 = WaterBalance(network).excess_demand_m3(np.array([2.0]), np.array([1.9]), {})
    assert excess_m3 == pytest.approx(0.1 * np.pi * 7.5**2)


def test_an_unknown_level_tells_nothing(network):
    assert np.isnan(WaterBalance(network).excess_demand_m3(np.ones(1), np.array([np.nan]), {}))
