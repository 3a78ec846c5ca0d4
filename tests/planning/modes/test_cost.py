import itertools

import numpy as np
import pytest

from milops_rt.control.single_day import single_day_problem
from milops_rt.planning.planner import Planner
from milops_rt.planning.tuning import Tuning
from milops_rt.site.binding import load_site
from tests.support.networks import CASCADE, changed


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_the_example_comes_within_half_a_percent_of_its_optimum(two_pumps, planned, solver):
    plan = planned(two_pumps(f"solver.name={solver}"))
    assert (plan.status, plan.stats.solver) == ("verified", solver)
    assert plan.cost == pytest.approx(60.63, rel=0.005)  # from a dynamic programme
    assert np.abs(plan.predicted_levels_m - plan.outcome.levels_m).max() < 0.01


def test_no_schedule_of_a_short_day_is_cheaper(cascade):
    site = cascade("horizon.hours=5", f"tariff.hourly={[3, 1, 2, 5, 1.5] + [1] * 19}")
    planner, (problem, _) = Planner(site), single_day_problem(site)
    every = (np.reshape(bits, (5, 2)) for bits in itertools.product((0.0, 1.0), repeat=10))
    plans = [planner.verify(problem, commands) for commands in every]
    cheapest = min(plan.cost for plan in plans if not plan.breaches)
    assert planner.plan(problem).cost == pytest.approx(cheapest, rel=1e-3)


def test_net3_with_its_bypass_costs_far_less_than_its_own_controls(net3_toml, planned):
    plan = planned(load_site(net3_toml))
    assert plan.status == "verified" and plan.cost < 0.7 * 234
    assert plan.commands[:, 2].any()


def test_a_range_of_speeds_costs_no_more_than_one(cascade, planned):
    fixed, variable = planned(cascade()), planned(cascade('pumps."*".speed=[0.7, 1.1]'))
    assert fixed.status == variable.status == "verified"
    assert variable.cost < fixed.cost


def test_no_pump_runs_without_lifting_water(two_pumps, planned):
    plan = planned(two_pumps())
    assert plan.outcome.pumped_m3[plan.commands > 0].min() > 10


def test_negative_prices_are_used_without_overfilling(two_pumps, planned):
    plan = planned(two_pumps(f"tariff.hourly={[0.1] * 10 + [-0.2] * 4 + [0.1] * 10}"))
    assert plan.status == "verified"
    energy_kwh = plan.outcome.energy_kwh.sum(axis=1)
    assert energy_kwh[10:14].mean() > 2 * energy_kwh.mean()


def test_a_peak_charge_keeps_the_pumps_from_running_together(cascade, planned):
    free, charged = (planned(cascade(f"tariff.peak_price_per_kw={price}")) for price in (0.0, 50.0))
    assert (free.commands > 0).all(axis=1).any()
    assert charged.status == "verified" and not (charged.commands > 0).all(axis=1).any()


def test_a_switching_cost_buys_fewer_starts(cascade, planned):
    def starts(plan):
        on = plan.commands > 0
        return (on & ~np.roll(on, 1, axis=0)).sum()

    zigzag = f"tariff.hourly={[0.1, 0.11] * 12}"
    assert starts(planned(cascade(zigzag, 'pumps."*".start_cost=1'))) <= 4
    assert starts(planned(cascade(zigzag))) > 8


def test_tanks_that_slosh_through_a_short_main_are_planned(site_from_text, planned, monkeypatch):
    text = changed(
        CASCADE,
        (" high 60", " twin 30 2 0 5 8 0\n high 60"),
        ("[PUMPS]", " tie low twin 300 135 120\n[PUMPS]"),
        ("Hydraulic Timestep 0:15", "Hydraulic Timestep 1:00"),
    )
    site = site_from_text(text, "horizon.hours=8")
    wide = planned(site)
    large = Tuning(sweep_work=1)
    monkeypatch.setattr("milops_rt.planning.modes.strategy.TUNING", large)
    narrow = planned(site)
    assert wide.status == narrow.status == "verified"
    assert max(wide.cost, narrow.cost) < 5.2  # sweeps alone leave 6.46
