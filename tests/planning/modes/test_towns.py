"""Networks that are searched reduced, in cascade and on several cores."""

import gc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from milops_rt.control.single_day import single_day_problem
from milops_rt.planning.estimates import Estimator
from milops_rt.planning.modes.helpers import HelperPool
from milops_rt.planning.modes.strategy import Strategy
from milops_rt.planning.planner import Planner
from milops_rt.planning.tuning import Tuning

SHORT = ("solver.name=highs", "horizon.hours=8", "solver.threads=1")
DAY = "horizon.hours=24"
TARIFF = f"tariff.hourly={[0.05, 0.05, 0.2, 0.2, 0.1, 0.05, 0.2, 0.1] * 3}"


def town(streets=60):
    """Three zones, one above the other. Each has a pump, a ring main and a tank."""
    rows = {name: [] for name in ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS")}
    for zone in range(3):
        ring = [f"j{zone}-{n}" for n in range(streets)]
        rows["JUNCTIONS"] += [f"{node} {30 * zone} {6 / streets} day" for node in ring]
        rows["TANKS"].append(f"t{zone} {30 * zone + 30} 2.5 0 5 12")
        rows["PIPES"] += [f"p{a} {a} {b} 40 200 120" for a, b in pairwise([*ring, ring[0]])]
        rows["PIPES"].append(f"riser{zone} {ring[streets // 2]} t{zone} 50 250 120")
        source = f"t{zone - 1}" if zone else "well"
        rows["PUMPS"].append(f"pump{zone} {source} {ring[0]} HEAD curve{zone}")
    rows |= {
        "RESERVOIRS": ["well 0"],
        "CURVES": ["curve0 40 34", "curve1 28 32", "curve2 15 31"],
        "PATTERNS": ["day 0.6 0.8 1.3 1.4 1.0 0.9"],
        "TIMES": ["Duration 24:00", "Hydraulic Timestep 0:30", "Pattern Timestep 1:00"],
        "OPTIONS": ["Units LPS"],
        "END": [],
    }
    return "\n".join(f"[{name}]\n" + "\n".join(lines) for name, lines in rows.items())


@pytest.fixture
def searching(site_from_text):
    def begin(text, *overrides, **fields):
        site = site_from_text(text, *SHORT, TARIFF, *overrides)
        return Planner(site)._search(replace(single_day_problem(site)[0], **fields), None)

    return begin


def test_estimates_follow_the_whole_network_and_never_become_the_plan(searching):
    search = searching(town(), "pressure.min=20")
    estimator, first = Estimator(search), search.evaluate(np.tile([[1], [0]], (4, 3)))
    assert len(estimator.extended.network.nodes) < len(search.site.network.nodes) / 5
    estimator.align(first)
    estimate = estimator.estimate(np.tile([[0], [1]], (4, 3)))
    assert estimate.estimated and search.best is first
    whole = estimator.confirm(estimate)
    assert not whole.estimated
    assert estimate.outcome.levels_m == pytest.approx(whole.outcome.levels_m, abs=0.01)
    assert estimate.objective == pytest.approx(whole.objective, rel=0.003)
    assert estimate.outcome.lowest_pressures_m == pytest.approx(
        whole.outcome.lowest_pressures_m, abs=0.5
    )


def test_a_pipe_that_an_order_shuts_is_kept_in_the_reduction(searching):
    search = searching(town(), held=((("pj0-7", 0.0),),) * 8)
    estimator, on = Estimator(search), np.ones((8, 3))
    assert "pj0-7" in estimator.extended.network.links
    assert estimator.estimate(on).outcome.levels_m == pytest.approx(
        search.evaluate(on).outcome.levels_m, abs=0.1
    )


def test_demand_that_depends_on_pressure_is_not_moved(searching):
    search = searching(town().replace("Units LPS", "Units LPS\nDemand Model PDA"))
    assert Estimator(search).extended is search.simulators.extended


def test_a_town_is_verified_whole_and_planned_again_without_a_pump(site_from_text):
    site = site_from_text(town(), *SHORT, TARIFF, "pressure.min=20")
    planner, (problem, _) = Planner(site), single_day_problem(site)
    plan = planner.plan(problem)
    assert plan.status == "verified"
    assert plan.cost == planner.verify(problem, plan.commands).cost
    forced = np.full(plan.commands.shape, np.nan)
    forced[:2, 0] = 0
    again = planner.plan(replace(problem, forced=forced), plan)
    assert plan.commands[:2, 0].any() and not again.commands[:2, 0].any()
    assert again.status == "verified"


def test_two_cores_repeat_their_plan_and_do_without_a_helper_that_dies(site_from_text):
    site = site_from_text(town(10), *SHORT, TARIFF, "solver.threads=2")
    problem, planners = single_day_problem(site)[0], [Planner(site), Planner(site)]
    first, second = (planner.plan(problem) for planner in planners)
    assert first.status == "verified" and (first.commands == second.commands).all()
    pool = planners[0]._pool
    (helper,), ask = pool.helpers, pool.ask
    pool.ask = lambda *task: (helper.process.kill(), ask(*task))
    assert planners[0].plan(problem).status == "verified" and not pool.helpers
    (process,) = (each.process for each in planners.pop()._pool.helpers)
    gc.collect()
    assert process.poll() is not None


def test_a_rival_s_cheaper_schedule_becomes_the_plan_once_it_is_verified(
    site_from_text, monkeypatch
):
    def planned(threads):
        site = site_from_text(town(10), *SHORT, TARIFF, DAY, f"solver.threads={threads}")
        return Planner(site).plan(single_day_problem(site)[0])

    monkeypatch.setattr(Strategy, "_cheapen", lambda self: None)  # in this process alone
    monkeypatch.setattr(Strategy, "_finish", lambda self: None)
    alone, helped = planned(1), planned(2)
    assert helped.status == "verified" and helped.cost < 0.99 * alone.cost


def test_helpers_share_the_beams_of_a_town_with_many_stations(site_from_text, monkeypatch):
    site = site_from_text(town(10), *SHORT, TARIFF, DAY, "solver.threads=2")
    monkeypatch.setattr("milops_rt.planning.modes.strategy.TUNING", Tuning(many_stations=2))
    problem, planners = single_day_problem(site)[0], [Planner(site), Planner(site)]
    answers, taken = HelperPool.answers, []
    monkeypatch.setattr(
        HelperPool, "answers", lambda *given: taken.append(answers(*given)) or taken[-1]
    )
    first, second = (planner.plan(problem) for planner in planners)
    assert first.status == "verified" and (first.commands == second.commands).all()
    assert any(found.changed.any() for batch in taken for found in batch)
    assert planners[0].plan(problem, first).cost <= first.cost


TWINS = """
[JUNCTIONS]
 a 0 0
 b 0 10
[RESERVOIRS]
 well 0
[TANKS]
 west 30 2.8 0 3 8
 east 30 2.8 0 3 8
 far 30 2.5 0 8 20
[PIPES]
 w a west 300 150 120
 e a east 300 150 120
 main a b 2500 200 120
 f b far 300 200 120
[PUMPS]
 pump well a HEAD curve
[CURVES]
 curve 25 34
[TIMES]
 Hydraulic Timestep 0:05
[OPTIONS]
 Units LPS
"""


def test_water_that_one_full_tank_passes_to_another_is_not_lost(site_from_text):
    site = site_from_text(TWINS, *SHORT, "tanks.west.may_fill=true", "tanks.east.may_fill=true")
    planner = Planner(site)
    search = planner._search(single_day_problem(site)[0], None)
    moves = planner._modes.moves(search)
    moves.resample(search.evaluate(np.ones((8, 1))))
    tops_m, areas_m2 = search.objective.top_m, [tank.mean_area_m2 for tank in site.network.tanks]
    unshut_m = np.array([[3.5, 3.0, 3.0]])
    (shut_m,) = moves.linear.full_tanks.shut(4, unshut_m)
    assert shut_m[:2] == pytest.approx(tops_m[:2])
    # The rest is what the pump no longer lifts against the higher head.
    assert (shut_m[2] - 3.0) * areas_m2[2] > 0.4 * 0.5 * areas_m2[0]
