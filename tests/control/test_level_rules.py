import numpy as np
import pytest

from milops_rt.control.level_rules import LevelRules
from milops_rt.errors import SolverError
from milops_rt.site.binding import load_site
from tests.support.control_rig import SHORT, Rig

BOOSTED = """
[JUNCTIONS]
 outlet 0 0
 town 0 10
 hill 50 5
[RESERVOIRS]
 source 0
[TANKS]
 tank 30 2 0 4 15 0
[PIPES]
 main outlet tank 500 300 120
 supply tank town 500 300 120
[PUMPS]
 lift source outlet HEAD curve
 booster town hill HEAD curve
[CURVES]
 curve 40 40
[OPTIONS]
 Units LPS
"""


@pytest.mark.parametrize(
    ("level_m", "before", "after"),
    [
        (3.3, [1, 1], [0, 0]),
        (2.5, [0, 0], [0, 0]),
        (2.5, [0, 1], [0, 1]),
        (1.5, [0, 0], [1, 0]),
        (0.8, [1, 0], [1, 1]),
    ],
)
def test_pumps_start_and_stop_in_turn_with_hysteresis(two_pumps, level_m, before, after):
    assert LevelRules(two_pumps()).commands(np.array([level_m]), np.array(before)).tolist() == after


def test_the_pump_that_has_run_least_leads_unless_it_is_out(two_pumps):
    rules, levels_m = LevelRules(two_pumps()), np.array([1.5])
    assert rules.commands(levels_m, running_s=[9.0, 1.0]).tolist() == [0, 1]
    forced = np.array([np.nan, 0])
    assert rules.commands(levels_m, running_s=[9.0, 1.0], forced=forced).tolist() == [1, 0]


def test_a_booster_with_no_tank_behind_it_keeps_running(site_from_text):
    rules = LevelRules(site_from_text(BOOSTED))
    assert rules.commands(np.array([3.9])).tolist() == [0, 1]
    assert rules.commands(np.array([1.0])).tolist() == [1, 1]


def test_on_net3_the_rules_work_the_bypass_and_keep_every_tank(net3_toml):
    rig = Rig(load_site(net3_toml, [SHORT]))
    rig.planner.failure = SolverError("gone")
    rig.run(24)
    on = np.array([[setpoint.on for setpoint in d.setpoints] for d in rig.decisions])
    assert set(on[:, 1]) == {True, False}
    assert (on[:, 1] != on[:, 2]).all()
    assert rig.plant.record().breaches == ()
