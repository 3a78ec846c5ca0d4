import sys
from pathlib import Path

import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.network.outcome import Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.planning.simulators import Simulators
from tests.support.networks import BOOSTER_CONTROLS, CASCADE, changed, plain_run

DAY = [Period(hour * 3600, 3600) for hour in range(24)]
RULES = """[RULES]
RULE 1
IF TANK high LEVEL BELOW 1.5
THEN PUMP booster STATUS IS OPEN
RULE 2
IF TANK high LEVEL ABOVE 3
THEN PUMP booster STATUS IS CLOSED
[ENERGY]"""
BY_RULES = changed(
    CASCADE,
    (BOOSTER_CONTROLS, ""),
    ("[ENERGY]", RULES),
)
VARIANTS = {
    "controls": CASCADE,
    "rules": BY_RULES,
    "darcy": changed(CASCADE, ("H-W", "D-W"), (" 120\n", " 0.1\n")),
    "manning": changed(CASCADE, ("H-W", "C-M"), (" 120\n", " 0.011\n")),
    "constant power": changed(CASCADE, ("HEAD small", "POWER 0.1"), ("LPS", "GPM")),
    "volume curve": changed(
        CASCADE,
        ("9 0\n", "9 0 cone\n"),
        ("[CURVES]", "[CURVES]\n cone 0 0\n cone 2 90\n cone 4 260"),
    ),
    "check valve": changed(CASCADE, ("400 150 120", "400 150 120 0 CV")),
    "prv": changed(
        CASCADE,
        (" high_main high high_town", " high_main high d"),
        ("[RESERVOIRS]", " d 30 0\n[RESERVOIRS]"),
        ("[PUMPS]", "[VALVES]\n v d high_town 150 PRV 20\n[PUMPS]"),
    ),
    "duration zero": changed(CASCADE, ("Duration 24:00", "Duration 0")),
    "odd patterns": changed(
        CASCADE, ("Pattern Timestep 1:00", "Pattern Timestep 0:30\n Start ClockTime 7 AM")
    ),
    **{
        units: changed(CASCADE, ("Units LPS", f"Units {units}"))
        for units in ("LPM", "CMH", "CMD", "GPM")
    },
}


def own_controls(site, simulator=None):
    simulator = simulator or Simulator(site.network, site.setup)
    return simulator.run(DAY, np.full((24, len(site.commanded)), np.nan), site.initial_state)


def assert_runs_as_plain_epanet(site, text, simulator=None):
    network, outcome = site.network, own_controls(site, simulator)
    heads, energy_kwh = plain_run(
        text, [t.id for t in network.tanks], [p.id for p in network.pumps]
    )
    floors_m = [tank.elevation_m for tank in network.tanks]
    assert outcome.levels_m == pytest.approx(heads * network.units.length_m - floors_m, abs=0.005)
    assert outcome.energy_kwh.sum(axis=0) == pytest.approx(energy_kwh, rel=2e-3)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_day_in_steps_is_the_day_that_epanet_runs(site_from_text, name):
    assert_runs_as_plain_epanet(site_from_text(VARIANTS[name]), VARIANTS[name])


@pytest.mark.parametrize("name", ["Net1.inp", "Net3.inp"])
def test_so_it_is_on_epanets_own_examples(site_from_text, wntr_networks, name):
    text = (wntr_networks / name).read_text()
    assert_runs_as_plain_epanet(site_from_text(text), text)


@pytest.mark.parametrize("name", ["controls", "rules", "volume curve"])
def test_room_in_the_tanks_changes_nothing_inside_their_limits(site_from_text, name):
    site = site_from_text(VARIANTS[name])
    assert_runs_as_plain_epanet(site, VARIANTS[name], Simulators(site).extended)


def test_room_shows_how_far_a_tank_would_go_below_empty(site_from_text):
    site = site_from_text(CASCADE)
    simulators, off = Simulators(site), np.zeros((12, 2))
    exact, extended = (
        s.run(DAY[:12], off, site.initial_state) for s in (simulators.exact, simulators.extended)
    )
    assert exact.levels_m[-1] == pytest.approx([0, 0], abs=0.01)
    assert (extended.levels_m[-1] < -0.3).all()


@pytest.mark.parametrize("text", [CASCADE, BY_RULES])
def test_the_files_controls_stay_only_for_links_that_are_not_commanded(site_from_text, text):
    site = site_from_text(text, "pumps.booster.scheduled=false")
    outcome = Simulator(site.network, site.setup).run(DAY, np.ones((24, 1)), site.initial_state)
    lift_s, booster_s = outcome.running_s.sum(axis=0)
    assert lift_s == 24 * 3600 and outcome.highest_levels_m[:, 0].max() > 4.5
    assert 0 < booster_s < 20 * 3600 and outcome.highest_levels_m[:, 1].max() < 3.1


def test_a_branch_from_any_hour_goes_on_as_the_run_did(site_from_text):
    site = site_from_text(CASCADE, "pumps.booster.scheduled=false")
    simulator, commands = Simulator(site.network, site.setup), np.arange(24.0)[:, None] % 2
    run = simulator.run(DAY, commands, site.initial_state)
    hours = np.random.default_rng(0).permutation(np.arange(1, 24))
    branches = simulator.branch(
        [DAY[h] for h in hours],
        commands[hours],
        run.levels_m[hours - 1],
        run.link_states[hours - 1],
    )
    assert branches.levels_m == pytest.approx(run.levels_m[hours], abs=1e-3)


def test_demand_factors_scale_the_water_that_leaves(site_from_text):
    site = site_from_text(CASCADE)
    simulator, start = Simulator(site.network, site.setup), site.initial_state
    usual, doubled = (
        start.levels_m - simulator.run([Period(0, 3600, f)], np.zeros((1, 2)), start).levels_m[0]
        for f in ((), (2.0,))
    )
    assert doubled == pytest.approx(2 * usual, rel=1e-3)


def test_a_level_outside_the_tank_starts_at_its_limit(site_from_text):
    site = site_from_text(CASCADE)
    start = State(np.array([5.3, 2.0]))
    outcome = Simulator(site.network, site.setup).run([Period(0, 60)], np.zeros((1, 2)), start)
    assert outcome.levels_m[0, 0] == pytest.approx(5, abs=0.01)


def test_a_fault_in_the_file_is_named_with_its_line(site_from_text):
    with pytest.raises(InputError, match=r"test\.inp, line 14: .*nowhere"):
        site_from_text(changed(CASCADE, ("rising a low", "rising a nowhere")))


def test_simulating_leaks_no_memory(site_from_text, wntr_networks):
    def resident_kb():
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4

    if sys.platform != "linux":
        pytest.skip("reads /proc")
    site = site_from_text(
        (wntr_networks / "Net3.inp").read_text(), "network.hydraulic_step_minutes=1"
    )
    simulator = Simulator(site.network, site.setup)
    sizes_kb = [own_controls(site, simulator) and resident_kb() for _ in range(20)]
    assert sizes_kb[-1] - sizes_kb[4] < 5000  # an array lost in each solution would be 17,000


@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize("floor", [30, 30.1, 29.37])
def test_a_tank_that_starts_full_takes_nothing_and_an_empty_one_gives_nothing(
    site_from_text, units, floor
):
    text = changed(CASCADE, ("Units LPS", f"Units {units}"), ("low 30 2", f"low {floor} 2"))
    site = site_from_text(text)
    simulator, (low, high) = Simulator(site.network, site.setup), site.network.tanks
    minute = [Period(0, 60)]

    full = State(np.array([low.max_level_m / 2, high.max_level_m]))
    assert simulator.run(minute, np.array([[0.0, 1.0]]), full).pumped_m3.sum() < 1e-4

    empty = State(np.array([low.min_level_m, high.max_level_m / 2]))
    assert simulator.run(minute, np.zeros((1, 2)), empty).lowest_pressures_m.min() < -100
