"""Water prices, demand charges and generation: in the cost, and in the choice."""

import re
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from milops_rt.cli.plan_table import print_plan
from milops_rt.control.single_day import single_day_problem
from milops_rt.limits.rules.demand_charge import DemandCharges, price_per_kw, startable
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.network.outcome import Switch
from milops_rt.network.simulator import Simulator
from milops_rt.planning.planner import Planner
from milops_rt.planning.search import Search
from milops_rt.planning.simulators import Simulators
from milops_rt.site.ledger import added_demand
from milops_rt.site.problem import (
    Circumstances,
    MeterOutlook,
    TankAge,
    blank_problem,
    horizon_steps,
)

SUN_KW = np.array([0] * 9 + [10, 20, 30, 30, 30, 30, 20, 10] + [0] * 7)


def energy_cost(plan):
    return (plan.outcome.energy_kwh * plan.problem.prices_per_kwh).sum()


def test_a_price_on_water_moves_the_plan_to_the_other_source(wells, planned, unruled):
    plan = planned(wells("groups.cheap.water_price_per_m3=0.001"))
    pumped_m3 = plan.outcome.pumped_m3.sum(axis=0)
    assert plan.cost == pytest.approx(energy_cost(plan) + 0.001 * pumped_m3[0])
    dearer = planned(wells("groups.cheap.water_price_per_m3=0.1"))
    assert dearer.outcome.pumped_m3[:, 0].sum() == 0 < pumped_m3[0]


def test_a_demand_charge_is_on_the_rise_at_the_groups_own_meter(wells, planned):
    steep = "tariff.bands=[{price=1}, {price=0.1, start='00:00', end='04:00'}]"
    site = wells(steep, "groups.both.peak_price_per_kw=5")
    plan = planned(site)
    peak_kw = plan.outcome.energy_kwh.sum(axis=1).max()
    assert plan.cost == pytest.approx(energy_cost(plan) + 5 * peak_kw)
    paid = Circumstances(meters={"group both": MeterOutlook(paid_kw={"peak": (100, 0)})})
    later = Planner(site).plan(replace(plan.problem, circumstances=paid))
    assert later.cost == pytest.approx(energy_cost(later))
    assert later.outcome.energy_kwh.sum(axis=1).max() > 2 * peak_kw


def charged(start="07:00", end="13:00", more=""):
    window = f"windows=[{{start='{start}', end='{end}'}}]"
    return f"tariff.demand_charges=[{{name='day', price_per_kw=20, {window}{more}}}]"


def test_a_plan_enters_a_window_with_the_water_to_cross_it(wells, planned):
    plan = planned(wells(charged(), "tariff.bands=[{price=1}, {price=0.1, start='07', end='13'}]"))
    assert plan.status == "verified" and not plan.commands[7:13].any()
    assert plan.cost == pytest.approx(energy_cost(plan))


def test_power_within_a_contracted_capacity_is_free(wells, planned):
    cheap = "tariff.bands=[{price=1}, {price=0.1, start='07', end='13'}]"
    plan = planned(wells(charged(more=", contracted_kw=20"), cheap))
    assert 0 < plan.outcome.energy_kwh[7:13].sum(axis=1).max() < 20
    assert plan.cost == pytest.approx(energy_cost(plan))


@pytest.mark.parametrize(("minutes", "share"), [(15, 1), (60, 0.25)])
def test_a_short_run_is_charged_on_the_metering_interval(wells, minutes, share):
    site = wells(charged(), f"tariff.metering_minutes={minutes}", "tariff.other_load_kw=7")
    problem = single_day_problem(site)[0]
    switches = (Switch(8, 900, 0, 1.0), Switch(8, 1800, 0, 0.0))
    periods, off = problem.periods[:9], np.zeros((9, 2))
    outcome = Simulator(site.network, site.setup).run(periods, off, problem.state, switches)
    meters = {"site": problem.circumstances.meter("site").in_step(0)}
    short = replace(problem, steps=problem.steps[:9], circumstances=Circumstances(meters=meters))
    (line,) = added_demand(site, short, outcome)
    assert line.cost == pytest.approx(20 * (7 + share * 4 * outcome.energy_kwh.sum()))


@pytest.mark.parametrize(("step", "minutes"), [(60, 15), (30, 30), (15, 60)])
def test_the_beam_and_the_ranking_weigh_a_schedules_peaks_alike(wells, step, minutes):
    tiers = charged("22:30", "03:00", ", tiers=[{above_kw=9, price_per_kw=4}]")
    site = wells(tiers, f"horizon.step_minutes={step}", f"tariff.metering_minutes={minutes}")
    steps = horizon_steps(site, datetime(2027, 1, 31, 22, 40, tzinfo=UTC))
    known = MeterOutlook(paid_kw={"day": (5, 2)}, interval_kwh={3600: 8}, seen_s=1e5)
    problem = replace(
        blank_problem(site),
        steps=steps,
        histories={},
        circumstances=Circumstances(meters={"site": known}),
    )
    (term,) = next(DemandCharges.of(site)).terms(Horizon(site, problem))
    readings = np.random.default_rng(0).uniform(0, 20, (len(steps), 1))
    carried, paid = term.begin()[None], 0.0
    for k, reading in enumerate(readings):
        carried, cost = term.step(k, carried, reading[None], reading[None])
        paid += cost[0]
    assert paid == pytest.approx(term.penalty(readings)) and paid > 0
    assert term.counted.any(axis=2).tolist() == [[True, True]]


@pytest.mark.parametrize(
    ("day", "seen_days", "share"), [(1, 0, 1 / 31), (16, 15, 16 / 31), (31, 30, 1), (16, 0, 1 / 16)]
)
def test_a_new_peak_weighs_more_the_more_of_the_period_has_been_seen(wells, day, seen_days, share):
    site, meters = wells(charged()), {"site": MeterOutlook(seen_s=seen_days * 86400)}
    steps, known = (
        horizon_steps(site, datetime(2027, 1, day, tzinfo=UTC)),
        Circumstances(meters=meters),
    )
    problem = replace(blank_problem(site), steps=steps, histories={}, circumstances=known)
    assert price_per_kw(site, problem) == pytest.approx(20 * share**0.5)


def test_a_peak_does_not_make_margins_dearer_in_step_with_itself(wells):
    """Else a margin for an hour would always outbid the month's peak."""
    site = wells(charged())
    simulators, problem = Simulators(site), blank_problem(site)
    peak_cost = simulators.typical_power_kw * price_per_kw(site, problem)
    assert 0 < Search(site, simulators, problem, 1).cost_scale < 0.75 * peak_cost


@pytest.mark.parametrize(("paid_kw", "may_start"), [(0, False), (100, True)])
def test_a_pump_that_would_set_a_peak_is_none_to_spare(wells, paid_kw, may_start):
    site, meters = wells(charged()), {"site": MeterOutlook(paid_kw={"day": (paid_kw, 0)})}
    problem = replace(blank_problem(site), circumstances=Circumstances(meters=meters))
    free = startable(site, problem, np.zeros((24, 2)))
    assert free.all(axis=1).tolist() == [True] * 7 + [may_start] * 6 + [True] * 11


def test_the_plans_table_adds_up_to_its_cost(wells, planned, capsys):
    site = wells(charged("00:00", "24:00"), "horizon.hours=6", "tanks.tank.final_level=3")
    print_plan(site, plan := planned(site))
    lines = re.findall(
        r"^(?:Energy, as|Demand: site/day).* ([\d.]+) *$", capsys.readouterr().out, re.M
    )
    assert len(lines) == 2 and sum(map(float, lines)) == pytest.approx(plan.cost, abs=0.01)


@pytest.fixture
def sunny(tmp_path):
    path = tmp_path / "sun.csv"
    rows = (f"2027-06-07 {hour:02}:00,{kw * 1000}" for hour, kw in enumerate(SUN_KW))
    path.write_text("\n".join(["Time,PV [W]", *rows]))
    return f"groups.both.generation='{path}'"


@pytest.mark.parametrize("export_price", [0.02, 0.5])
def test_pumps_use_the_sun_unless_export_pays_more(wells, planned, sunny, export_price):
    plan = planned(wells(sunny, f"groups.both.export_price={export_price}"))
    net_kw = plan.outcome.energy_kwh.sum(axis=1) - SUN_KW
    bought = net_kw.clip(0) @ plan.problem.prices_per_kwh[:, 0]
    assert plan.cost == pytest.approx(bought + export_price * net_kw.clip(max=0).sum())
    assert plan.commands[10:16].any(axis=1).tolist() == [export_price < 0.1] * 6


def test_a_price_on_carbon_moves_the_plan_and_is_no_part_of_its_cost(wells, unruled):
    site = wells("carbon.intensity=1", "carbon.price_per_tonne=1000")
    grams = np.where(np.arange(24) < 7, 900.0, 100.0)
    problem = single_day_problem(site)[0]
    assert problem.circumstances.carbon_g_per_kwh == (1,) * 24
    dirty_nights = Circumstances(carbon_g_per_kwh=tuple(grams))
    plan = Planner(site).plan(replace(problem, circumstances=dirty_nights))
    emitted, before = (grams @ each.outcome.energy_kwh.sum(axis=1) for each in (plan, unruled))
    assert plan.status == "verified" and emitted < before / 2
    assert unruled.cost < plan.cost == pytest.approx(energy_cost(plan))


def test_a_plan_turns_a_tank_over_only_as_its_age_nears_the_ceiling(wells):
    site = wells("tanks.tank.max_age_hours=20", "tariff.price=0.1")
    problem, held_days = single_day_problem(site)[0], []
    for hours in (10, 20):
        aged = Circumstances(ages={"tank": TankAge(hours * 3600)})
        plan = Planner(site).plan(replace(problem, circumstances=aged))
        assert plan.status == "verified" and plan.cost == pytest.approx(energy_cost(plan))
        levels_m = plan.outcome.levels_m[:, 0]
        held_days.append(levels_m.mean() / np.diff(levels_m).clip(0).sum())
    assert held_days[1] < 0.9 * held_days[0]
