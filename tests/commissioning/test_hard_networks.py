"""Files whose own controls fail, and files that no pumping can run."""

import pytest

from milops_rt.commissioning.proposal import propose_configuration
from milops_rt.control.single_day import single_day_problem
from milops_rt.planning.modes.strategy import ModesFormulation
from milops_rt.planning.planner import Planner
from milops_rt.planning.switches.refinement import Refiner
from milops_rt.site.binding import load_site
from tests.support.networks import BOOSTER_CONTROLS, CASCADE, changed

IDLE_BOOSTER = changed(CASCADE, (BOOSTER_CONTROLS, " LINK booster CLOSED AT TIME 0\n"))


@pytest.fixture
def initialised(tmp_path, monkeypatch):
    """What `init` says, its site, and the plan of a search that finds nothing by itself."""
    for searcher in (ModesFormulation, Refiner):
        monkeypatch.setattr(searcher, "improve", lambda *_, **__: None)

    def run(text):
        (tmp_path / "town.inp").write_text(text)
        proposal = propose_configuration(tmp_path / "town.inp", tmp_path, 60, print)
        (tmp_path / "town.toml").write_text(proposal.text)
        site = load_site(tmp_path / "town.toml")
        said = [f.text for f in proposal.findings if f.severity != "ok"]
        return said, site, Planner(site).plan(single_day_problem(site)[0])

    return run


def test_a_file_whose_controls_empty_a_tank_gets_real_limits_and_a_plan(initialised):
    said, site, plan = initialised(IDLE_BOOSTER)
    assert (said, plan.status) == ([], "verified")
    assert [tank.min_level_m for tank in site.tanks] == pytest.approx([1.0, 0.8])
    assert not any(tank.may_fill or tank.may_empty for tank in site.tanks)


def test_a_small_tank_gets_fine_switching_and_the_starts_that_it_needs(initialised):
    said, site, plan = initialised(changed(IDLE_BOOSTER, ("0 4 9 0", "0 4 2.5 0")))
    assert (said, plan.status, site.switch_s) == ([], "verified", 300)
    assert site.pumps[0].max_starts_per_day == 6 < site.pumps[1].max_starts_per_day


def test_a_zone_that_outdraws_its_pump_is_named_once_and_the_rest_is_planned(initialised):
    said, site, plan = initialised(
        changed(CASCADE, ("town 30 4", "town 30 18"), ("big 30", "big 45"))
    )
    (shortfall,) = [text for text in said if "cannot be held" in text]
    assert shortfall.startswith("Tank high cannot be held. high is empty by 0")
    assert "zone of 3 nodes draws 17.6 L/s on average and gets 11." in shortfall
    assert "Supply is then lost at 1 node. Check the zone's demands" in shortfall
    assert (plan.status, site.commanded) == ("verified", ("lift",))
    assert [tank.may_empty for tank in site.tanks] == [False, True]


def test_a_tank_that_stands_too_high_is_told_from_a_lack_of_pumps(initialised):
    text = changed(
        CASCADE,
        ("[PIPES]", " tower 45 1 0 2 4 0\n[PIPES]\n riser tower low_town 300 100 120"),
    )
    said, site, plan = initialised(text)
    assert "Tank tower cannot be held" in said[0] and "Check its elevation" in said[0]
    assert (plan.status, site.commanded) == ("verified", ("lift", "booster"))


def test_nodes_behind_a_closed_pipe_are_named_and_the_rest_keep_their_floors(initialised):
    text = changed(
        CASCADE,
        ("[RESERVOIRS]", " farm 5 0.1\n[RESERVOIRS]"),
        ("[PUMPS]", " lane low_town farm 100 50 120 0 Closed\n[PUMPS]"),
    )
    said, site, plan = initialised(text)
    assert "node farm, behind link lane, has no supply" in said[0] and "0.1 L/s" in said[0]
    assert plan.status == "verified" and set(site.pressure_floors_m) == {"low_town", "high_town"}


def test_a_tank_that_drains_into_a_reservoir_is_told_so(initialised):
    text = changed(
        CASCADE,
        (" well 5", " well 5\n pond 20"),
        ("[PUMPS]", " leak high pond 100 150 120\n[PUMPS]"),
    )
    said, _, _ = initialised(text)
    (shortfall,) = [text for text in said if "cannot be held" in text]
    assert "Open pipes join it to reservoir pond, 40 m below its lowest level" in shortfall


def test_demand_behind_a_pipe_that_is_not_built_yet_is_the_only_cause_named(initialised):
    text = changed(
        CASCADE,
        ("[RESERVOIRS]", " estate 5 20\n[RESERVOIRS]"),
        ("[PUMPS]", " future low_town estate 2000 0.0001 120\n[PUMPS]"),
    )
    said, _, _ = initialised(text)
    assert said[0].startswith("Nothing can supply node estate, where the demand is 20 L/s")
    assert "through pipe future, with a diameter of at most 0.0001" in said[0]


def test_a_pipe_that_the_file_opens_too_late_is_scheduled(initialised):
    late = " LINK upper CLOSED AT TIME 0\n LINK upper OPEN AT TIME 23\n"
    said, site, plan = initialised(changed(CASCADE, ("[ENERGY]", f"{late}[ENERGY]")))
    assert (said, plan.status, site.links) == ([], "verified", ("upper",))


def test_a_valve_that_starves_some_nodes_is_named_and_the_pump_is_planned_for_the_others(
    initialised,
):
    text = changed(
        CASCADE,
        ("[RESERVOIRS]", " farm 30 2\n[RESERVOIRS]"),
        (" c 20 0", " c 20 5"),
        ("400 150 120", "400 150 120 0 Closed"),
        ("high_town 30 4", "high_town 30 0"),
        ("[PUMPS]", " spare high farm 10 99 120 0 Closed\n[VALVES]\n tap c farm 99 FCV 1\n[PUMPS]"),
    )
    said, site, plan = initialised(text)
    assert "node farm, behind valve tap (FCV), has no supply" in said[0]
    assert (plan.status, site.commanded) == ("verified", ("lift", "booster"))


def test_a_tank_with_no_source_is_told_so(initialised):
    text = changed(
        CASCADE,
        ("[RESERVOIRS]", " farm 5 1\n[RESERVOIRS]"),
        ("[PIPES]", " butt 40 1 0 2 2 0\n[PIPES]\n hose butt farm 10 100 120"),
    )
    said, _, plan = initialised(text)
    assert "draws 1 L/s on average, and no pump or reservoir feeds it" in said[0]
    assert plan.status == "verified"


def test_parallel_pumps_lead_and_lag_in_a_simple_schedule(initialised):
    text = changed(
        IDLE_BOOSTER,
        ("[CURVES]", " twin b c HEAD small\n[CURVES]"),
        ("[ENERGY]", " LINK twin CLOSED AT TIME 0\n[ENERGY]"),
    )
    _, _, plan = initialised(text)
    assert plan.status == "verified"
    _, lead_s, lag_s = plan.outcome.running_s.sum(axis=0)
    assert lag_s < lead_s / 4


def test_a_tank_that_long_hydraulic_steps_overshoot_gets_short_ones(initialised):
    text = changed(
        CASCADE,
        (" well 5", " well 5\n spring 71"),
        ("[RESERVOIRS]", " farm 30 2\n[RESERVOIRS]"),
        ("[PIPES]", " butt 70 0.5 0 4 2 0\n[PIPES]\n feed spring butt 300 250 120"),
        ("[PUMPS]", " hose butt farm 10 100 120\n[PUMPS]"),
    )
    said, site, plan = initialised(text)
    assert (said, plan.status, site.config.network.hydraulic_step_minutes) == ([], "verified", 1)


def test_where_a_tank_fills_anyway_a_file_that_works_gives_the_limits(initialised):
    text = changed(
        CASCADE,
        (" well 5", " well 5\n spring 90"),
        ("[RESERVOIRS]", " x 60 0\n y 60 0\n[RESERVOIRS]"),
        ("[PIPES]", " butt 70 1.27 0 4 2 0\n[PIPES]\n p spring x 9 99 120\n q y butt 9 99 120"),
        ("[PUMPS]", "[VALVES]\n drip x y 99 FCV 0.1\n[PUMPS]"),
        ("low BELOW 1.5", "low BELOW 4.5"),
        ("low ABOVE 4", "low ABOVE 4.999"),
    )
    said, _, plan = initialised(text)
    assert "never fills tanks low and butt" in said[0] and plan.status == "verified"
    assert plan.outcome.levels_m[-1, 0] > 4.4


def test_with_pressure_driven_demand_a_node_that_draws_nothing_is_cut_off(initialised):
    text = changed(
        CASCADE,
        ("[RESERVOIRS]", " farm 5 0.1\n[RESERVOIRS]"),
        ("[PUMPS]", " lane low_town farm 100 50 120 0 Closed\n[PUMPS]"),
        ("[END]", " Demand Model PDA\n Minimum Pressure 3\n Required Pressure 15\n[END]"),
    )
    said, site, plan = initialised(text)
    assert "node farm, behind link lane, has no supply" in said[0]
    assert plan.status == "verified" and "farm" not in site.pressure_floors_m
