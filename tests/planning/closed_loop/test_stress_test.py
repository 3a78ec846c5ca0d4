from dataclasses import replace

import numpy as np
import pytest

from milops_rt.planning.closed_loop import LiveTerms
from milops_rt.planning.planner import Planner
from milops_rt.planning.simulators import Simulators
from milops_rt.site.problem import Uncertainty


def margins(site, problem, on):
    return LiveTerms.of(site, Simulators(site), problem, np.full((24, 2), on)).margins


def test_a_margin_grows_while_no_pump_is_left_to_mend_an_error(in_closed_loop):
    site, problem = in_closed_loop()
    resting, flat_out = margins(site, problem, 0.0), margins(site, problem, 1.0)
    assert resting.low_m.min() >= 0.05
    assert (flat_out.low_m[12] > 2 * resting.low_m[12]).all()
    assert (resting.high_m[12] > 2 * flat_out.high_m[12]).all()


def test_pressure_margins_follow_the_error_in_levels(in_closed_loop):
    exact, small, large = (
        margins(*in_closed_loop(margin_m=margin_m), 0.0).pressure_m for margin_m in (0, 0.02, 0.1)
    )
    assert exact.max() == pytest.approx(0, abs=1e-3)
    assert small.min() > 0.01 and (large > 3 * small)[1:].all()


def test_a_node_without_a_logger_gets_the_loggers_error_on_top_of_its_own_margin(in_closed_loop):
    site, problem = in_closed_loop()
    town = site.setup.watched_nodes.index("town")
    alone_m = margins(site, problem, 0.0).pressure_m[1:, town]
    beside_m = margins(*in_closed_loop(logged={"hill": 0.7}), 0.0).pressure_m[1:, town]
    assert beside_m == pytest.approx(alone_m + 0.7)


def test_the_first_step_may_not_use_up_the_room_that_the_last_plan_left(in_closed_loop):
    def first_margin_m(floor):
        site, problem = in_closed_loop(f"pressure.nodes.hill={floor}", logged={"hill": 1.5})
        return margins(site, problem, 0.0).pressure_m[0, site.setup.watched_nodes.index("hill")]

    assert first_margin_m(30) == pytest.approx(1.5)
    assert first_margin_m(5) == pytest.approx(3.0)


def test_the_doubt_in_an_estimated_level_does_not_grow_with_the_horizon(in_closed_loop):
    site, problem = in_closed_loop(margin_m=0.4)
    problem = replace(problem, uncertainty=Uncertainty((0.4, 0.4), {}))
    assert margins(site, problem, 1.0).low_m == pytest.approx(0.4)


def test_a_plan_keeps_further_from_the_floor_of_a_pressure_that_the_model_gets_wrong(
    in_closed_loop,
):
    def margin_used_m(logged):
        site, problem = in_closed_loop("pressure.nodes.hill=26", logged=logged)
        plan = Planner(site).plan(problem)
        assert plan.status == "verified"
        hill_m = plan.outcome.lowest_pressures_m[:, site.setup.watched_nodes.index("hill")]
        return (27.5 - hill_m).clip(0).sum()

    assert margin_used_m({"hill": 1.5}) < margin_used_m({}) / 2
