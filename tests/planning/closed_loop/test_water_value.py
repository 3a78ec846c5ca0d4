import numpy as np
import pytest

from milops_rt.planning.closed_loop import LiveTerms
from milops_rt.planning.objective import Objective
from milops_rt.planning.planner import Planner
from milops_rt.planning.simulators import Simulators


def worth_per_m3(site, problem, tank, level_m):
    objective = Objective(site, problem, live=LiveTerms.of(site, Simulators(site), problem, None))
    levels_m = np.full((2, 2), 3.0)
    levels_m[:, tank] = level_m, level_m + 0.01
    before, after = objective.end_cost(levels_m)
    return (before - after) / (0.01 * site.network.tanks[tank].mean_area_m2)


def test_water_is_worth_what_it_costs_to_lift_and_more_when_it_is_short(in_closed_loop):
    site, problem = in_closed_loop()
    low, high = (worth_per_m3(site, problem, tank, 3.1) for tank in (0, 1))
    per_metre = 0.1 * 9.81 / 3600 / 0.75  # the file's price and efficiency
    assert low == pytest.approx(60 * per_metre, rel=0.15), "the works pump's head"
    assert high == pytest.approx((60 + 44) * per_metre, rel=0.15), "and the booster's"
    assert worth_per_m3(site, problem, 0, 1.2) > worth_per_m3(site, problem, 0, 2.9) > low


@pytest.mark.parametrize(("final_levels", "pumps"), [("valued", False), ("required", True)])
def test_a_shortfall_is_made_up_at_the_peak_price_only_if_required(
    in_closed_loop, final_levels, pumps
):
    site, problem = in_closed_loop(
        f"tariff.hourly={[0.1] * 18 + [1.0] * 6}",
        f"control.final_levels={final_levels}",
        "tanks.low.final_level=5.0",
    )
    plan = Planner(site).plan(problem)
    assert plan.status == "verified"
    assert plan.commands[18:].any() == pumps == (plan.outcome.levels_m[-1, 0] > 4.99)
    assert plan.outcome.levels_m[-1, 0] > 4
