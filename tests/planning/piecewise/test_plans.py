from pathlib import Path

import highspy
import numpy as np
import pytest

from milops_rt.network.outcome import State
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import load_site
from milops_rt.site.problem import PumpHistory
from milops_rt.solvers.export import write_model

AS_PUBLISHED = Path(__file__).parents[3] / "config" / "two-pumps-as-published.toml"
PIECEWISE = "solver.formulation=piecewise"


@pytest.fixture
def short(two_pumps):
    return lambda *overrides: two_pumps(PIECEWISE, "horizon.hours=4", *overrides)


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_the_papers_example_beats_its_cost_and_level_error(solver, problem_of, level_error_m):
    pytest.importorskip({"highs": "highspy", "gurobi": "gurobipy"}[solver])
    site = load_site(AS_PUBLISHED, [PIECEWISE, f"solver.name={solver}"])
    plan = Planner(site).plan(problem_of(site))
    assert plan.status == "verified"
    assert 60.9 < plan.cost <= 64.7
    assert 0 < level_error_m(plan) < 0.1
    assert (plan.stats.solver, plan.stats.start_accepted) == (solver, True)


def test_a_network_with_every_element_is_planned_as_cheaply_as_by_modes(town, problem_of):
    limits = ("pressure.min=20", "pumps.booster.max_starts_per_day=1")
    site, rival = town(*limits), town(*limits, "solver.formulation=modes")
    plan = Planner(site).plan(problem_of(site))
    assert plan.status == "verified"
    assert plan.cost <= 1.05 * Planner(rival).plan(problem_of(rival)).cost


def test_a_looped_network_in_us_units_rests_its_pump_at_the_dear_hour(
    site_from_text, wntr_networks, problem_of
):
    site = site_from_text(
        (wntr_networks / "Net1.inp").read_text(),
        PIECEWISE,
        "horizon.hours=3",
        f"tariff.hourly={[0.1, 0.3, 0.1] * 8}",
        "pressure.min=28",
    )
    plan = Planner(site).plan(problem_of(site))
    assert plan.status == "verified"
    assert plan.commands[:, 0].tolist() == [1, 0, 1]
    assert plan.stats.start_accepted


def test_a_new_hour_leaves_the_matrix_alone(short, problem_of):
    site = short()
    planner = Planner(site)
    plan = planner.plan(problem_of(site, 8))
    assert plan.stats.linearisations > 0
    model = planner.model_around(plan)
    matrix = model.coefficients.copy()
    for hour in (9, 10):
        demands = model.row_lower.copy()
        state = State(plan.outcome.levels_m[0] - 0.05)
        plan = planner.plan(problem_of(site, hour, state=state), plan)
        assert plan.status == "verified"
        assert (plan.stats.linearisations, plan.stats.model_builds) == (0, 1)
        assert plan.stats.start_accepted
        assert np.array_equal(model.coefficients, matrix)
        assert not np.array_equal(model.row_lower, demands)


def test_flows_beyond_the_bounds_are_a_counted_linearisation(short, problem_of):
    site = short()
    planner = Planner(site)
    calm = planner.plan(problem_of(site))
    busy = planner.plan(problem_of(site, 1, demand_factors=np.full((4, 1), 3.0)), calm)
    assert busy.status == "verified"
    assert busy.stats.linearisations > 0
    assert busy.stats.model_builds == 1


def test_it_works_round_a_lead_pump_that_is_out(short, problem_of):
    site, forced = short(), np.array([[0, np.nan]] * 4)
    plan = Planner(site).plan(problem_of(site, 8, forced=forced))
    assert plan.status == "verified"
    assert not plan.commands[:, 0].any()


@pytest.mark.parametrize("speed", ["[0.7, 1.2]", "[0.9, 0.9]"])
def test_the_equal_pump_that_has_run_least_leads(short, problem_of, speed):
    site = short(f'pumps."*".speed={speed}')
    histories = {"P1": PumpHistory(running_s=9e5), "P2": PumpHistory(running_s=1e3)}
    on = Planner(site).plan(problem_of(site, 8, histories=histories)).commands > 0
    assert (on[:, 1] >= on[:, 0]).all()
    assert on[:, 1].sum() > on[:, 0].sum()


def test_an_unscheduled_pump_runs_as_the_file_has_it(short, problem_of):
    site = short("pumps.P1.scheduled=false", "tanks.tank.final_level=3")
    plan = Planner(site).plan(problem_of(site, 8))
    assert plan.status == "verified"
    assert plan.outcome.speeds[:, 0] == pytest.approx(0.85)
    assert plan.commands.any()


def test_an_impossible_day_gives_its_breaches(short, problem_of):
    site = short()
    plan = Planner(site).plan(problem_of(site, 7, demand_factors=np.full((4, 1), 3.2)))
    assert plan.status == "breaches_limits"
    assert plan.commands == pytest.approx(np.full((4, 2), 1.2), abs=0.01)


def test_a_zone_that_is_cut_off_without_its_pump_keeps_it_running(site_from_text, problem_of):
    text = """
        [JUNCTIONS]
         top 20 10
        [RESERVOIRS]
         river 0
        [PUMPS]
         lift river top HEAD curve
        [STATUS]
         lift Closed
        [CURVES]
         curve 15 50
        [OPTIONS]
         Units LPS
    """
    limits = ("horizon.hours=3", "tariff.price=0.1", "pressure.min=20", "pumps.lift.speed=[0.5, 1]")
    site = site_from_text(text, PIECEWISE, *limits)
    plan = Planner(site).plan(problem_of(site))
    assert plan.status == "verified"
    assert plan.outcome.lowest_pressures_m == pytest.approx(20, abs=0.5)
    out = Planner(site).plan(problem_of(site, forced=np.array([[0], [np.nan], [np.nan]])))
    assert out.breaches[0].kind in ("supply", "hydraulics")
    assert out.commands[1:].all()


def test_a_narrow_range_of_speeds_is_used_as_well_as_by_modes(short, problem_of):
    site = short('pumps."*".speed=[0.84, 0.88]')
    rival = short('pumps."*".speed=[0.84, 0.88]', "solver.formulation=modes")
    plan = Planner(site).plan(problem_of(site, 12))
    assert plan.status == "verified"
    assert plan.cost <= 1.05 * Planner(rival).plan(problem_of(rival, 12)).cost


def test_a_tank_may_stand_full(town, problem_of):
    site = town(
        "network.scheduled_links=[]",
        "tanks.tower.may_fill=true",
        edit=("tower  25  2 ", "tower  20  4.9 "),
    )
    plan = Planner(site).plan(problem_of(site))
    assert plan.status == "verified"
    assert plan.outcome.levels_m[-1, 1] == pytest.approx(5)
    assert plan.stats.start_accepted


def test_it_is_paid_to_fill_the_tank_at_negative_prices(short, problem_of):
    site = short()
    plan = Planner(site).plan(problem_of(site, 8, prices_per_kwh=np.full((4, 2), -0.05)))
    assert plan.status == "verified"
    assert plan.outcome.levels_m[-1, 0] > 3.4


def test_a_plan_that_ends_before_its_limit_is_repeatable(short, problem_of):
    site = short()
    first, second = (Planner(site).plan(problem_of(site, 13)) for _ in range(2))
    assert np.array_equal(first.commands, second.commands)


def test_the_exported_model_is_whole_and_readable(short, problem_of, tmp_path):
    site = short("horizon.hours=2")
    planner = Planner(site)
    write_model(planner.model_around(planner.plan(problem_of(site))), tmp_path / "day.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "day.mps"))
    lp = highs.getLp()
    assert {"flow_1_main", "level_0_tank", "triangle_0_P2_slow"} <= set(lp.col_names_)
    assert {"node_balance_0_town", "head_loss_1_feed", "pump_order_0_P1_P2"} <= set(lp.row_names_)
    on = lp.col_names_.index("on_0_P2")
    assert (lp.col_lower_[on], lp.col_upper_[on]) == (0, 1)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
