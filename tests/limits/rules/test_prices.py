"""Water prices, demand charges and generation: in the cost, and in the choice."""

from dataclasses import replace

import numpy as np
import pytest

from milops_rt.planning.planner import Planner
from milops_rt.site.problem import Circumstances, GroupUse, Usage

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
    paid = Circumstances(Usage(groups={"both": GroupUse(peak_kw=100)}))
    later = Planner(site).plan(replace(plan.problem, circumstances=paid))
    assert later.cost == pytest.approx(energy_cost(later))
    assert later.outcome.energy_kwh.sum(axis=1).max() > 2 * peak_kw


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
