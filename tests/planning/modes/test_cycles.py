from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from milops_rt.control.single_day import single_day_problem
from milops_rt.planning.planner import Planner
from milops_rt.planning.starts import shifted
from milops_rt.site.problem import horizon_steps
from milops_rt.solvers.interface import Effort
from milops_rt.solvers.selection import open_solver


def an_hour_later(site, plan):
    problem = plan.problem
    return replace(
        problem,
        steps=horizon_steps(site, problem.steps[1].start),
        state=plan.outcome.state_after(0),
        prices_per_kwh=np.roll(problem.prices_per_kwh, -1, axis=0),
    )


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_later_cycles_keep_the_model_and_start_from_the_last_plan(two_pumps, solver):
    site = two_pumps(f"solver.name={solver}")
    planner = Planner(site)
    plan = planner.plan(single_day_problem(site)[0])
    for _ in range(3):
        plan = planner.plan(an_hour_later(site, plan), plan)
        stats = plan.stats
        assert plan.status == "verified"
        assert (stats.model_builds, stats.warm_started, stats.start_accepted) == (1, True, True)


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_a_model_that_was_updated_has_the_optimum_of_a_fresh_one(cascade, solver):
    site = cascade(f"solver.name={solver}", "horizon.hours=8", "pumps.lift.max_starts_per_day=2")
    kept = Planner(site)
    plan = kept.plan(single_day_problem(site)[0])
    plan = kept.plan(an_hour_later(site, plan), plan)
    kept.model_around(plan)
    updated, fresh = (
        kept._formulation._whole.solver,
        open_solver(solver, Planner(site).model_around(plan)),
    )
    optima = [each.solve(Effort(60, gap=1e-7)).objective for each in (updated, fresh)]
    assert updated.builds == 1 and optima[0] == pytest.approx(optima[1], rel=1e-3)


def test_the_shifted_plan_ends_as_the_day_before_did(cascade, planned):
    site = cascade()
    plan = planned(site)
    moved = shifted(plan, an_hour_later(site, plan))
    assert (moved.commands == np.roll(plan.commands, -1, axis=0)).all()


def test_a_plan_made_in_mid_step_begins_with_the_rest_of_it(cascade, planned):
    site = cascade()
    plan = planned(site, steps=horizon_steps(site, site.clock.time_zero + timedelta(minutes=43)))
    assert plan.status == "verified" and plan.problem.durations_s[:2].tolist() == [17 * 60, 3600]


def test_a_search_that_ends_by_itself_is_repeatable(cascade, planned):
    first, second = (planned(cascade("solver.time_limit_s=600")) for _ in range(2))
    assert not first.stats.timed_out and (first.commands == second.commands).all()


def test_with_no_time_the_plan_is_still_simulated_and_judged(cascade):
    site = cascade()
    planner, (problem, _) = Planner(site), single_day_problem(site)
    plan = planner.plan(problem, time_limit_s=1e-6)
    again = planner.verify(problem, plan.commands)
    assert plan.stats.timed_out and (plan.cost, plan.breaches) == (again.cost, again.breaches)


@pytest.mark.parametrize("setting", ["horizon.step_minutes=15", "horizon.hours=48"])
def test_other_horizons_are_planned(two_pumps, planned, setting):
    site = two_pumps(setting)
    plan = planned(site)
    assert plan.status == "verified" and len(plan.commands) == site.step_count > 24
