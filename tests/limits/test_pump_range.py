"""A pump runs only where it delivers and stays short of run-out."""

from dataclasses import replace

import numpy as np
import pytest

from milops_rt.control.single_day import single_day_problem
from milops_rt.errors import InputError
from milops_rt.limits.margins import pump_margins_m3s
from milops_rt.limits.wording import breach_json
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import load_site
from milops_rt.site.problem import Uncertainty
from milops_rt.site.pump_range import flow_at_m3s, flow_range

FORMULATIONS = pytest.mark.parametrize("formulation", ["modes", "piecewise"])


def problem_of(site, **changes):
    return replace(single_day_problem(site)[0], **changes)


def nominal_flows_lps(plan):
    on = plan.commands > 0
    return plan.outcome.pumped_m3[on] / 3.6 / plan.commands[on]


@pytest.mark.parametrize(
    ("curve", "share", "flow"),
    [
        ([(1, 30)], 0, 2),
        ([(1, 30)], 0.75, 1),
        ([(0, 40), (1, 39), (2, 32)], 0.325, 3),
        ([(0, 40), (1, 38), (2, 30), (3, 20)], 0.85, 1.5),
        ([(0, 40), (1, 38), (2, 30), (3, 20)], 0.25, 4),
    ],
)
def test_a_curve_is_read_as_epanet_draws_it(curve, share, flow):
    assert flow_at_m3s(curve, share) == pytest.approx(flow)


def test_the_range_is_widened_to_where_the_files_controls_run_a_pump(two_pumps):
    pump = replace(two_pumps().network.pumps[0], head_curve=((1.0, 30.0),))
    unseen, seen = (flow_range(pump, None, own) for own in ((np.inf, -np.inf), (0.03, 1.95)))
    assert (unseen.least_m3s, unseen.most_m3s) == pytest.approx((0.04, 2 * 0.9**0.5))
    assert seen.least_m3s < 0.03 and seen.most_m3s > 1.95
    site = two_pumps()
    site = replace(site, pumps=tuple(replace(limits, flow=seen) for limits in site.pumps))
    low, high = pump_margins_m3s(site)[:, 0]
    assert seen.least_m3s + low <= 0.03 and seen.most_m3s - high >= 1.95


def test_a_flat_curve_is_measured_by_its_own_flows(two_pumps):
    pump = replace(two_pumps().network.pumps[0], head_curve=((0.0, 30.0), (0.01, 29.99)))
    assert flow_range(pump, None, (np.inf, -np.inf)).least_m3s == pytest.approx(0.0004)


def test_a_range_with_no_room_is_refused(two_pumps):
    with pytest.raises(InputError, match=r"pumps\.P1\.flow.*min < max"):
        two_pumps("pumps.P1.flow=[40, 30]")


def test_closed_head_is_named_with_its_pump_and_step(two_pumps):
    site = two_pumps("horizon.hours=3")
    problem = problem_of(site, state=replace(site.initial_state, levels_m=np.array([3.2])))
    plan = Planner(site).verify(problem, np.array([[0.9, 0], [0.9, 0.7], [0.9, 0]]))
    assert site.out_of_range(plan.outcome).tolist() == [[0, 0], [0, 1], [0, 0]]
    breach = plan.breaches[0]
    assert (breach.kind, breach.time) == ("pump_flow", problem.steps[1].start)
    assert "pump P2 delivers 0 L/s, below its least flow" in breach_json(site, breach)["message"]


@FORMULATIONS
@pytest.mark.parametrize("flow", [(56, 90), (5, 41)])
def test_a_plan_keeps_to_a_given_range(two_pumps, formulation, flow):
    settings = "horizon.hours=6", f"solver.formulation={formulation}"
    free, site = two_pumps(*settings), two_pumps(*settings, f'pumps."*".flow={list(flow)}')
    unlimited, plan = (Planner(each).plan(problem_of(each)) for each in (free, site))
    assert site.out_of_range(unlimited.outcome).any()
    assert not plan.breaches
    assert flow[0] <= nominal_flows_lps(plan).min() <= nominal_flows_lps(plan).max() <= flow[1]


@FORMULATIONS
def test_a_pump_that_is_forced_on_gets_a_speed_that_delivers(two_pumps, formulation):
    site = two_pumps("horizon.hours=8", f"solver.formulation={formulation}")
    forced = np.full((8, 2), np.nan)
    forced[:5, 0] = 1
    state = replace(site.initial_state, levels_m=np.array([3.2]))
    plan = Planner(site).plan(problem_of(site, state=state, forced=forced))
    assert not plan.breaches and plan.outcome.pumped_m3[:5, 0].min() > 3.6 * 3


def test_a_live_plan_keeps_a_margin_to_the_range(two_pumps):
    site = two_pumps("horizon.hours=6", 'pumps."*".flow=[56, 90]')
    live = {"uncertainty": Uncertainty((0.0,), {}), "margins_m": np.zeros((6, 1)), "histories": {}}
    plan = Planner(site).plan(problem_of(site, **live))
    assert not plan.breaches and nominal_flows_lps(plan).min() > 59


def test_a_demand_charge_does_not_drive_a_pump_round_its_bypass(net3_toml):
    site = load_site(net3_toml, ["tariff.peak_price_per_kw=14", "horizon.hours=12"])
    problem, planner = problem_of(site), Planner(site)
    assert not (planner.plan(problem).commands[:, 1:] > 0).all(axis=1).any()
    breach = planner.verify(problem, np.ones((12, 3))).breaches[0]
    assert (breach.kind, breach.subject) == ("pump_flow", "335") and breach.value > breach.limit
