from dataclasses import replace

import pytest

from milops_rt.limits.rules.demand_charge import price_per_kw
from milops_rt.simulation.plant import Plant


def base_demand_m3s(site):
    return sum(demand.base_m3s for node in site.network.junctions for demand in node.demands)


def thirsty(rig, factor):
    rig.plant = Plant(rig.site, rig.now)
    usual = rig.plant.demand_factors
    rig.plant.demand_factors = lambda start, seconds: factor * usual(start, seconds)


@pytest.mark.parametrize("signals", [{"level", "demand"}, {"level"}, {"level", "pump_flow"}])
def test_higher_demand_is_learnt_from_a_meter_or_from_the_levels(rig, signals):
    rig.planner.speed = 0.8
    thirsty(rig, 1.3)
    rig.run(5.1, relay=lambda reading: reading if reading.signal in signals else None)
    learned = base_demand_m3s(rig.controller.site) / base_demand_m3s(rig.site)
    assert 1.15 < learned * rig.decisions[-1].plan.problem.demand_factors[0, -1] < 1.35


def test_a_plant_that_matches_the_model_teaches_nothing(rig):
    rig.planner.speed = 0.78
    rig.run(25.1, relay=lambda reading: None if reading.signal == "demand" else reading)
    problem = rig.decisions[-1].plan.problem
    assert problem.demand_factors == pytest.approx(1, abs=0.01)
    assert problem.margins_m.max() < 0.01


def test_errors_in_the_levels_widen_the_margins(rig):
    def wobble(reading):
        return replace(reading, value=reading.value + 0.08 * (-1) ** reading.time.hour)

    rig.planner.speed = 0.78
    rig.run(6.1, relay=lambda reading: wobble(reading) if reading.signal == "level" else reading)
    assert rig.decisions[-1].plan.problem.margins_m.min() > 0.05


def test_the_days_cost_and_the_peak_follow_what_ran(make_rig):
    rig = make_rig("tariff.peak_price_per_kw=5")
    rig.run(2)
    problem, record = rig.decide().plan.problem, rig.plant.record()
    assert rig.overview.cost_today == pytest.approx(0.07249 * record.energy_kwh.sum(), rel=0.01)
    assert problem.circumstances.meter("site").paid("peak")[0] == pytest.approx(
        record.energy_kwh.sum(axis=1).max(), rel=0.01
    )
    assert price_per_kw(rig.site, replace(problem, histories=None)) == 5
    assert rig.wait(days=1).overview.cost_today == 0


def test_a_demand_meter_that_reports_on_change_counts_while_it_is_silent(make_rig):
    rig = make_rig("control.report_on_change=['demand/total']")
    seen = []
    rig.controller.forecaster.observe_demand = lambda zone, flow_m3s, time: seen.append(flow_m3s)
    rig.send("demand", "total", 0.05)
    for _ in range(4):
        rig.due()
        rig.wait(minutes=30)
    assert seen == [0.05] * 4
