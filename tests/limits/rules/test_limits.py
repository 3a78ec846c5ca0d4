"""Each rule changes a plan that would break it, and names the breach in a schedule that does."""

import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from milops_rt.control.level_rules import LevelRules
from milops_rt.control.single_day import single_day_problem
from milops_rt.errors import InputError
from milops_rt.limits.rulebook import Rulebook
from milops_rt.limits.wording import breach_json
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.plan_json import plan_json
from milops_rt.planning.planner import Planner
from milops_rt.site.problem import Circumstances, PowerCap
from milops_rt.solvers.interface import Effort
from milops_rt.solvers.selection import open_solver
from tests.support.rule_networks import BULK_SUPPLY, LEAKY_TOWN


def volumes_m3(plan):
    return plan.outcome.pumped_m3.sum(axis=0)


def running(plan):
    return {tuple(row) for row in (plan.commands > 0).astype(int).tolist()}


# A setting, the words of its breach, and a check that shares no code with the rule.
CASES = {
    "max_daily_volume": (
        "groups.cheap.max_daily_volume_m3=900",
        r"group cheap takes [\d.]+ m³ in the day, above its limit of 900 m³",
        lambda plan: 700 < volumes_m3(plan)[0] <= 900.5,
    ),
    "min_daily_volume": (
        "groups.dear.min_daily_volume_m3=800",
        "below its least of 800 m³",
        lambda plan: volumes_m3(plan)[1] >= 799.5,
    ),
    "annual_pace": (
        "groups.cheap.max_annual_volume_m3=328500",
        "above the 900 m³ a day that would make its annual licence last",
        lambda plan: 700 < volumes_m3(plan)[0] <= 900.5,
    ),
    "allowed": (
        "groups.both.allowed=[['dear'], ['cheap', 'dear']]",
        "group both runs cheap alone, which is not an allowed set",
        lambda plan: (1, 0) not in running(plan),
    ),
    "reserve": (
        "tanks.tank.reserve=[{start='17:00', end='21:00', min_level=3.5}]",
        "below its reserve of 3.5 m",
        lambda plan: plan.outcome.levels_m[16:21].min() >= 3.498,
    ),
    "swing": (
        "tanks.tank.min_daily_swing=4",
        "in the day; its least is 4 m",
        lambda plan: np.ptp(plan.outcome.levels_m) >= 3.998,
    ),
    "max_pressure": (
        "pressure.max=28.5",
        "node town rises to .* above its ceiling of 28.5 m",
        lambda plan: plan.outcome.levels_m[:-1].max() < 4,
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_plan_keeps_a_rule_that_the_cheapest_would_break(wells, planned, unruled, kind):
    setting, _, holds = CASES[kind]
    plan = planned(wells(setting))
    assert not holds(unruled)
    assert plan.breaches == () and holds(plan)


@pytest.mark.parametrize("formulation", ["modes", "piecewise"])
@pytest.mark.parametrize("kind", CASES)
def test_the_milp_pays_for_a_breach_what_the_simulation_does(wells, unruled, kind, formulation):
    """With every pump held as in the cheapest plan, the rule's rows alone add to the objective."""
    site = wells(CASES[kind][0], f"solver.formulation={formulation}")
    planner = Planner(site)
    plan = planner.verify(unruled.problem, unruled.commands)
    plan = replace(plan, problem=replace(plan.problem, forced=plan.commands))
    objective = open_solver("highs", planner.model_around(plan)).solve(Effort(60)).objective
    terms = Rulebook(site, plan.problem).steering
    readings = Rulebook(site, plan.problem).readings(plan.outcome)
    violation = sum(posed.term.penalty(readings[:, posed.columns]) for posed in terms)
    assert violation > 2
    assert objective / DAY_COST == pytest.approx(violation, rel=0.03, abs=1)


@pytest.mark.parametrize("kind", CASES)
def test_a_breach_is_named(wells, unruled, kind):
    site = wells(CASES[kind][0])
    (breach,) = Planner(site).verify(unruled.problem, unruled.commands).breaches
    assert breach.kind == kind
    assert re.search(CASES[kind][1], breach_json(site, breach)["message"])


@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        ("max_running=1", "max_running"),
        ("never_together=[['cheap', 'dear']]", "never_together"),
        ("max_power_kw=26", "max_power"),
        ("max_flow=55", "max_flow"),
    ],
)
def test_a_station_runs_one_pump_where_it_would_run_two(wells, planned, setting, kind):
    steep = "tariff.bands=[{price=1}, {price=0.1, start='00:00', end='04:00'}]"
    free, site = planned(wells(steep)), wells(steep, f"groups.both.{setting}")
    plan = planned(site)
    assert (1, 1) in running(free) - running(plan) and not plan.breaches
    assert [b.kind for b in Planner(site).verify(free.problem, free.commands).breaches] == [kind]


@pytest.mark.parametrize("formulation", ["modes", "piecewise"])
def test_a_pump_never_runs_while_a_pipe_that_it_must_avoid_is_open(wells, planned, formulation):
    rule = ("links=['cheap', 'from_deep']", "never_together=[['cheap', 'from_deep']]")
    settings = ("network.scheduled_links=['from_deep']", f"solver.formulation={formulation}")
    site = wells(*settings, "horizon.hours=6", *(f"groups.pair.{key}" for key in rule))
    plan = planned(site)
    assert not plan.breaches and plan.commands[:, 0].any()
    assert not (plan.commands[:, 0] * plan.commands[:, 2]).any()
    breach = Planner(site).verify(plan.problem, np.tile([1.0, 0, 1], (6, 1))).breaches[0]
    assert "has cheap and from_deep on or open together" in breach_json(site, breach)["message"]
    rules, both = LevelRules(site), np.array([1.0, 0, 1])
    assert not rules.within_limits(plan.problem, both, np.full(3, np.nan))[[0, 2]].all()


@pytest.mark.parametrize("formulation", ["modes", "piecewise"])
def test_a_works_runs_all_day_and_changes_its_flow_gently(two_pumps, planned, formulation):
    rules = ("links=['P1', 'P2']", "min_flow=25", "max_flow_change=4")
    settings = (f"groups.works.{rule}" for rule in rules)
    plan = planned(two_pumps(*settings, f"solver.formulation={formulation}", "horizon.hours=10"))
    flows_lps = plan.outcome.pumped_m3.sum(axis=1) / 3.6
    assert not plan.breaches
    assert flows_lps.min() >= 24.98 and 3.5 < np.abs(np.diff(flows_lps)).max() <= 4.003


def test_supply_comes_before_a_licence(wells, planned):
    plan = planned(wells("groups.both.max_daily_volume_m3=200"))
    assert [breach.kind for breach in plan.breaches] == ["max_daily_volume", "final"]
    assert 0 < plan.outcome.lowest_levels_m.min() < 0.7


@pytest.mark.parametrize("cap", ["max_power_kw=35", "max_flow=78"])
def test_a_cap_just_below_two_pumps_comes_before_a_final_level(wells, planned, cap):
    plan = planned(wells(f"groups.both.{cap}", "tanks.tank.final_level=4.9", "horizon.hours=4"))
    assert [breach.kind for breach in plan.breaches] == ["final"]


def test_a_licence_comes_before_a_band(wells, planned):
    plan = planned(wells("groups.both.max_daily_volume_m3=1400", "tanks.tank.min_level=2"))
    assert [breach.kind for breach in plan.breaches] == ["low", "final"]


def test_a_demand_response_order_takes_every_step_that_it_touches(wells, unruled):
    start = unruled.problem.steps[1].start + timedelta(minutes=30)
    cap = PowerCap("both", 0.0, start, start + timedelta(hours=2))
    problem = replace(unruled.problem, circumstances=Circumstances(power_caps=(cap,)))
    forced = np.full(unruled.commands.shape, np.nan)
    forced[[0, 4], 0] = 1
    plan = Planner(wells()).plan(replace(problem, forced=forced))
    assert not plan.breaches
    assert (plan.commands[:5].sum(axis=1) > 0).tolist() == [True, False, False, False, True]


def test_equal_pumps_stay_equal_unless_a_rule_tells_them_apart(two_pumps):
    def equal(*rules):
        return two_pumps(*(f"groups.g.{rule}" for rule in rules)).equal_pumps == ((0, 1),)

    assert equal("links=['P1', 'P2']", "allowed=[['P1'], ['P2']]")
    assert not equal("links=['P1', 'P2']", "allowed=[['P1'], ['P1', 'P2']]")
    assert not equal("links=['P2']")


def test_the_plan_sets_a_flow_control_valve(site_from_text, planned):
    rules = ("groups.bulk.links=['inlet']", "groups.bulk.water_price_per_m3=0.011")
    site = site_from_text(BULK_SUPPLY, "valves.inlet.setting=[2, 25]", *rules)
    plan, fixed = planned(site), planned(site_from_text(BULK_SUPPLY, *rules))
    valves = [step["links"]["inlet"] for step in plan_json(site, plan)["steps"]]
    settings = np.array([valve["setting"] for valve in valves])
    assert not plan.breaches and plan.cost < 0.97 * fixed.cost
    assert all(valve["open"] for valve in valves) and 2 <= settings.min() < settings.max() <= 25
    detail = plan.outcome.detail
    assert detail.flows_m3s[detail.first_steps, 0] * 1000 == pytest.approx(settings, abs=0.01)


def test_the_plan_closes_a_valve_only_if_it_is_scheduled_too(site_from_text, planned):
    dear = ("groups.bulk.links=['inlet']", "groups.bulk.water_price_per_m3=1")
    dear += ("valves.inlet.setting=[2, 25]",)
    assert set(planned(site_from_text(BULK_SUPPLY, *dear)).commands[:, 1]) == {2}
    closable = site_from_text(BULK_SUPPLY, *dear, "network.scheduled_links=['inlet']")
    assert set(planned(closable).commands[:, 1]) == {0}


def test_a_reducing_valve_follows_demand_between_floor_and_ceiling(site_from_text, planned):
    limits = ("pressure.min=15", "pressure.max=17")
    assert planned(site_from_text(LEAKY_TOWN, *limits)).breaches
    plan = planned(site_from_text(LEAKY_TOWN, *limits, "valves.reducer.setting=[10, 26]"))
    assert not plan.breaches
    assert plan.commands[7, 2] > plan.commands[2, 2] + 2


def test_piecewise_refuses_a_valve_setting_by_name(site_from_text):
    site = site_from_text(
        BULK_SUPPLY, "valves.inlet.setting=[2, 25]", "solver.formulation=piecewise"
    )
    with pytest.raises(InputError, match=r"valves\.inlet\.setting"):
        Planner(site).plan(single_day_problem(site)[0])


def test_a_reducing_valve_stands_still_where_moving_it_gains_nothing(site_from_text, planned):
    tight_town = LEAKY_TOWN.replace("[EMITTERS]\n town 1\n", "")
    rules = ("pressure.min=10", "pressure.max=21", "valves.reducer.setting=[10, 26]")
    plan = planned(site_from_text(tight_town, *rules))
    assert not plan.breaches
    assert len(set(plan.commands[:, 2])) == 1
