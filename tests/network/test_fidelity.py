"""Files that EPANET's toolkit misreports, or runs otherwise than it is told to."""

import re

import numpy as np
import pytest

from milops_rt.network.outcome import Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.network.switching import Switchboard
from milops_rt.planning.plan_json import plan_json
from milops_rt.planning.simulators import Simulators
from tests.support.networks import BOOSTER_CONTROLS, CASCADE, changed, plain_run
from tests.support.replaying import plan_of

DAY = [Period(hour * 3600, 3600) for hour in range(24)]
PRESSURE_SWITCH = "LINK 9 OPEN IF NODE 12 BELOW 115\nLINK 9 CLOSED IF NODE 12 ABOVE 125\n"
FED_TANK = """
[JUNCTIONS]
 a 0 0
 b 0 0
 c 0 0
 town 0 1
[RESERVOIRS]
 hill 30
 well 0
[TANKS]
 tank 10 2 0 10 30 0
[PIPES]
 upper hill a 500 150 120
 lower b tank 500 150 120
 rising c tank 500 150 120
 main tank town 500 150 120
[PUMPS]
 pump well c {pump}
[VALVES]
 V a b 150 {valve}
[CURVES]
 head 10 20
 spare 10 20
 loss 0 0
 loss 50 10
[OPTIONS]
 Units LPS
{more}
"""


def fed_tank(valve="TCV 5", more="", pump="HEAD head"):
    return FED_TANK.format(valve=valve, more=more, pump=pump)


@pytest.fixture
def switched_net1(site_from_text, wntr_networks):
    text = re.sub(r" LINK 9 .*\n", "", (wntr_networks / "Net1.inp").read_text())
    return site_from_text(changed(text, ("[CONTROLS]\n", f"[CONTROLS]\n{PRESSURE_SWITCH}")))


def test_a_pressure_switch_cannot_start_a_pump_that_is_commanded_off(switched_net1):
    plan = plan_of(switched_net1, [[0]] * 24)
    assert plan.outcome.running_s.sum() == 0
    assert {"empty"} <= {breach.kind for breach in plan.breaches}


def test_a_pressure_switch_acts_again_once_its_pump_is_released(switched_net1):
    site = switched_net1
    simulator = Simulator(site.network, site.setup)
    simulator.run(DAY, np.zeros((24, 1)), site.initial_state)
    outcome = simulator.run(DAY, np.full((24, 1), np.nan), site.initial_state)
    _, energy_kwh = plain_run(site.network.text, [], ["9"])
    assert energy_kwh > 100 and outcome.energy_kwh.sum() == pytest.approx(energy_kwh[0], rel=1e-3)


def test_a_plan_is_refused_if_epanet_overrides_a_command(switched_net1, monkeypatch):
    monkeypatch.setattr(Switchboard, "_let_file_switch", lambda *_: None)
    plan = plan_of(switched_net1, [[0]] * 24)
    assert plan.status == "breaches_limits"
    assert "link 9 as commanded" in plan_json(switched_net1, plan)["breaches"][0]["message"]


def test_a_pump_that_cannot_lift_is_not_overridden(site_from_text):
    site = site_from_text(fed_tank(), "pumps.pump.speed=[0.3,1]")
    outcome = plan_of(site, [[0.3]] * 24).outcome
    assert outcome.pumped_m3.sum() == 0 and not outcome.overridden.any()


@pytest.mark.parametrize("known", [True, False], ids=["states known", "states unknown"])
@pytest.mark.parametrize(
    ("valve", "action", "fills"),
    [
        ("FCV 10", "0", False),
        ("TCV 900", "0", True),
        ("PRV 20", "0", False),
        ("PSV 29", "0", True),
        ("PBV 15", "0", True),
        ("PCV 50", "0", False),
        ("GPV loss", "CLOSED", False),
        ("GPV loss", "OPEN", True),
    ],
)
def test_a_restart_keeps_what_a_control_did_to_a_valve(site_from_text, valve, action, fills, known):
    site = site_from_text(fed_tank(valve, f"[CONTROLS]\nLINK V {action} AT TIME 1"))
    simulator, off = Simulator(site.network, site.setup), np.zeros((4, 1))
    whole = simulator.run(DAY[:4], off, site.initial_state)
    start = whole.state_after(1) if known else State(whole.levels_m[1])
    rest = simulator.run(DAY[2:4], off[2:], start)
    assert rest.levels_m == pytest.approx(whole.levels_m[2:], abs=1e-4)
    assert (rest.levels_m[1, 0] > rest.levels_m[0, 0]) == fills


def test_a_rules_setting_keeps_its_fraction_when_its_pump_is_released(site_from_text):
    rule = "[RULES]\nRULE 1\nIF SYSTEM TIME >= 0\nTHEN PUMP pump SETTING IS 0.93"
    site = site_from_text(fed_tank(more=rule))
    commands = np.array([[1.0], [np.nan]])
    outcome = Simulator(site.network, site.setup).run(DAY[:2], commands, site.initial_state)
    assert outcome.speeds[:, 0].tolist() == [1, 0.93]


def test_of_two_controls_at_one_time_the_later_line_holds(site_from_text):
    controls = "[CONTROLS]\nLINK V CLOSED AT TIME 1\nLINK V 7 AT TIME 1"
    site = site_from_text(fed_tank(more=controls))
    assert Simulator(site.network, site.setup).resolve(DAY[2], site.initial_state) == [7]


@pytest.mark.parametrize(("units", "rated_kw"), [("LPS", 10), ("GPM", 7.457)])
def test_a_constant_power_pump_draws_its_power_over_its_efficiency(site_from_text, units, rated_kw):
    text = changed(fed_tank(pump="POWER 10"), ("LPS", units))
    site = site_from_text(text if units == "LPS" else text.replace(" 150 ", " 6 "))
    outcome = Simulator(site.network, site.setup).run(
        [Period(0, 60)], np.ones((1, 1)), site.initial_state
    )
    assert site.network.pumps[0].constant_power_kw == pytest.approx(rated_kw, rel=1e-5)
    assert outcome.energy_kwh.sum() * 60 == pytest.approx(rated_kw / 0.75, rel=1e-3)


def test_a_constant_power_pump_delivers_once_the_pump_after_it_starts(site_from_text):
    text = fed_tank(pump="POWER 2", more="[PUMPS]\n first well d POWER 2")
    text = changed(text, (" c 0 0", " c 0 0\n d 0 0"))
    site = site_from_text(changed(text, ("pump well c", "pump d c")), "horizon.hours=2")
    pumped_m3 = plan_of(site, [[0, 1], [1, 1]]).outcome.pumped_m3
    assert pumped_m3[0].max() < 1 and pumped_m3[1].min() > 50


def test_a_branch_does_not_inherit_a_stalled_constant_power_pump(site_from_text):
    site = site_from_text(fed_tank(pump="POWER 5"), "network.scheduled_links=['rising']")
    commands, levels_m = np.array([[1.0, 1], [1, 0], [1, 1]]), np.full((3, 1), 2.0)
    simulator = Simulators(site).extended
    pumped_m3 = simulator.branch([DAY[0]] * 3, commands, levels_m, np.empty((3, 0))).pumped_m3
    assert pumped_m3[0] > 50 and pumped_m3[2] == pytest.approx(pumped_m3[0], rel=0.01)


@pytest.mark.parametrize(
    ("start", "stop"),
    [("DRAINTIME BELOW 6", "LEVEL ABOVE 3"), ("LEVEL BELOW 1.5", "FILLTIME BELOW 2")],
)
def test_room_in_a_tank_does_not_move_rules_on_its_fill_or_drain_time(site_from_text, start, stop):
    rules = f"[RULES]\nRULE 1\nIF TANK high {start}\nTHEN PUMP booster STATUS IS OPEN\n"
    rules += f"RULE 2\nIF TANK high {stop}\nTHEN PUMP booster STATUS IS CLOSED\n[ENERGY]"
    text = changed(CASCADE, (BOOSTER_CONTROLS, ""), ("[ENERGY]", rules))
    site = site_from_text(text)
    outcome = Simulators(site).extended.run(DAY, np.full((24, 2), np.nan), site.initial_state)
    heads, _ = plain_run(text, ["low", "high"], [])
    assert 0 < outcome.running_s[:, 1].sum() < 20 * 3600
    assert outcome.levels_m == pytest.approx(heads - [30, 60], abs=0.005)


@pytest.mark.parametrize("unit", ["PSI", "KPA", "BAR", "METERS", "FEET"])
def test_pressures_become_heads_at_any_specific_gravity(site_from_text, unit):
    text = fed_tank(more=f" Pressure {unit}\n Specific Gravity 1.2")
    site = site_from_text(text, "pressure.min=0")
    simulator, period, off = Simulator(site.network, site.setup), Period(0, 60), np.zeros((1, 1))
    head_m = simulator.snapshot(period, off[0], site.initial_state).heads_m["town"]
    outcome = simulator.run([period], off, site.initial_state)
    assert outcome.lowest_pressures_m[0] == pytest.approx([head_m], rel=1e-4)
