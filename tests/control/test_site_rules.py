"""Site rules in a running controller: what it counts, what it remembers, and its fallbacks."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from milops_rt.errors import SolverError
from milops_rt.planning.planner import Planner
from milops_rt.reporting.operator_page import render_page
from milops_rt.transports.channels import Channels
from milops_rt.transports.decoding.orders import parse_order
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.setpoint_json import setpoint_json
from milops_rt.web.gauges import rule_gauges
from tests.support.control_rig import MIDNIGHT, Rig, SteadyPlanner
from tests.support.rule_networks import BULK_SUPPLY, TWO_WELLS

WORKS = "groups.works.links=['P1', 'P2']"
CHEAP, BOTH = "groups.cheap.links=['cheap']", "groups.both.links=['cheap', 'dear']"


def used(rig, group="works"):
    rig.due()
    return rig.overview.usage.groups[group]


def restart(rig):
    state = json.loads(json.dumps(rig.controller.export_state()))
    new = Rig(rig.site, rig.planner, now=rig.now)
    new.controller.restore_state(state)
    new.plant = rig.plant
    return new


def order(rig, topic, **document):
    channel = Channels(rig.site).channel(topic)
    rig.controller.order(parse_order(channel, document, rig.now, MIDNIGHT.tzinfo), rig.now)


def without_a_solver(site):
    planner = SteadyPlanner(site)
    planner.failure = SolverError("no solver")
    return Rig(site, planner)


@pytest.fixture
def wells(site_from_text):
    return lambda *settings: site_from_text(TWO_WELLS, CHEAP, BOTH, "horizon.hours=4", *settings)


@pytest.mark.parametrize("meters", [1.2, None], ids=["metered", "modelled"])
def test_volume_and_peak_come_from_meters_where_there_are_any(make_rig, meters):
    def relay(reading):
        if reading.signal not in ("pump_flow", "pump_power"):
            return reading
        return meters and replace(reading, value=reading.value * meters)

    rig = make_rig(WORKS)
    rig.run(2, relay=relay)
    record, factor = rig.plant.record(), meters or 1
    assert used(rig).day_m3 == pytest.approx(factor * record.pumped_m3.sum(), rel=0.01)
    assert rig.overview.peaks_kw["group works", ""] == pytest.approx(
        factor * record.energy_kwh.max(), rel=0.01
    )


def test_each_total_starts_afresh_with_its_own_period(make_rig):
    rig = make_rig(WORKS, "groups.works.licence_year_starts=01-06", "tariff.billing_day=5")
    rig.wait(hours=23).run(2)
    first = used(rig)
    assert [first.year_m3 - first.day_m3, first.day_m3] == pytest.approx(
        rig.plant.record().pumped_m3.sum(axis=1).tolist(), rel=0.01
    )
    rig.plant = None
    rig.wait(hours=23).run(1)
    assert used(rig).year_m3 == used(rig).day_m3 > 0


def test_a_plan_after_a_restart_takes_only_what_is_left_of_the_licence(wells):
    site = wells("groups.cheap.max_daily_volume_m3=500", "tanks.tank.min_level=2.4")
    rig = Rig(site, Planner(site))
    rig.run(2)
    taken_m3, rig = used(rig, "cheap").day_m3, restart(rig)
    rig.run(8)
    assert rig.decisions[0].plan.problem.circumstances.use("cheap").day_m3 == taken_m3 > 100
    record = rig.plant.record()
    assert record.pumped_m3[:, 0].sum() <= 500 < record.pumped_m3.sum() and not record.breaches


def test_a_flow_above_the_plans_is_cut_short_before_the_licence_runs_out(wells):
    site = wells("groups.cheap.max_daily_volume_m3=170", "horizon.hours=2")
    rig = Rig(site, now=MIDNIGHT + timedelta(hours=23))
    rig.run(0.5)
    assert {decision.trigger for decision in rig.decisions} == {"levels"}
    rig.run(0.25, relay=lambda r: replace(r, value=r.value * 1.3) if r.signal == "pump_flow" else r)
    assert "volume" in {decision.trigger for decision in rig.decisions}


@pytest.mark.parametrize(
    "rule",
    [
        "both.max_running=1",
        "both.max_power_kw=26",
        "both.allowed=[['dear']]",
        "cheap.max_daily_volume_m3=200",
        "both.min_flow=20",
    ],
)
def test_the_level_rules_keep_a_site_rule(wells, rule):
    def day(*settings):
        rig = without_a_solver(
            wells("tanks.tank.min_level=2", "tanks.tank.max_level=4.5", *settings)
        )
        rig.run(3.5)
        assert {decision.state for decision in rig.decisions} == {"fallback"}
        return rig.plant.record()

    free, ruled = day(), day(f"groups.{rule}")
    assert not ruled.breaches and ruled.findings
    assert ruled.pumped_m3.sum() > 0 and (ruled.commands != free.commands).any()


def test_level_rules_that_keep_an_interlock_are_preferred_to_a_plan_that_breaks_it(wells):
    class CutShort(Planner):
        def plan(self, problem, previous=None, time_limit_s=None):
            return self.verify(problem, np.ones(problem.forced.shape))

    site = wells("groups.both.max_running=1", "tanks.tank.min_level=3.5")
    decision = Rig(site, CutShort(site)).start(2.5)
    assert [breach.kind for breach in decision.plan.breaches if breach.kind != "final"] == ["low"]
    assert decision.state == "fallback" and sum(s.on for s in decision.setpoints) == 1


def test_the_level_rules_break_a_rule_to_keep_supply_and_say_so(wells):
    rig = without_a_solver(wells("groups.both.max_daily_volume_m3=0"))
    rig.run(9.5)
    record = rig.plant.record()
    assert [breach.kind for breach in record.breaches] == ["max_daily_volume"]
    assert 0.2 < record.lowest_levels_m.min() < 1
    while not rig.plant.states.any():
        rig.run(0.25)
    rig.run(0.1)
    assert ("rule_broken", "both") in rig.alarms


@pytest.mark.parametrize("make", [lambda site: Rig(site, Planner(site)), without_a_solver])
def test_a_demand_response_order_stops_the_station_for_its_window(wells, make):
    rig = make(wells("tanks.tank.min_level=1.5", "tanks.tank.final_level=4.5"))
    rig.run(0.5)
    order(rig, "group/both/override", action="cap", max_power_kw=0, minutes=90)
    rig = restart(rig)
    rig.run(2.5)
    running_min = rig.plant.record().running_s.max(axis=1) / 60
    assert running_min.tolist() == [30, 0, 60]


def test_caps_for_separate_windows_stand_together_until_auto(wells):
    rig = Rig(wells())
    for hour, kw in ((7, 10), (17, 20), (17, 30)):
        window = {"from": f"2027-01-04T{hour:02}:00", "minutes": 60}
        order(rig, "group/both/override", action="cap", max_power_kw=kw, **window)
    assert [o.max_power_kw for o in rig.overview.overrides] == [10, 30]
    page = render_page(rig.site, rig.overview, True)
    assert "Group both capped at 30 kW from Mon 4 Jan 17:00" in page
    order(rig, "group/both/override", action="auto")
    assert not rig.overview.overrides
    with pytest.raises(Rejected, match="max_power_kw"):
        order(rig, "group/both/override", action="cap", minutes=60)


def test_a_valves_setting_is_published_and_the_plant_follows_it(site_from_text):
    site = site_from_text(BULK_SUPPLY, "valves.inlet.setting=[2, 25]", "horizon.hours=3")
    rig = Rig(site, Planner(site))
    rig.run(0.25)
    sent = setpoint_json(site, rig.decisions[0].setpoints[-1])
    flow = next(r for r in rig.plant.readings() if r.signal == "link_flow")
    assert sent["open"] and sent["setting"] == rig.decisions[0].plan.commands[0, -1] != 10
    assert flow.value * 1000 == pytest.approx(sent["setting"], abs=0.01)
    assert rig.plant.record().commands[0, -1] == sent["setting"]


def test_the_page_shows_how_near_each_rule_is(make_rig):
    rig = make_rig(WORKS, "groups.works.max_daily_volume_m3=5000", "groups.works.max_running=1")
    rig.run(1)
    so_far_m3 = used(rig).day_m3
    rules = render_page(rig.site, rig.overview, True).split('id="rules"')[1]
    assert f"<td>5000 m³</td><td>{so_far_m3:.5g} m³</td>" in rules.replace("\n", "")
    assert "Pumps running" in rules and "100%" in rules


def test_the_metrics_show_what_is_used_and_how_near_the_plan_comes(make_rig):
    rig = make_rig(WORKS, "groups.works.max_daily_volume_m3=5000", "groups.works.max_running=2")
    rig.run(1)
    use = used(rig)
    values = {
        (sample.name.removeprefix("milops_"), *sample.labels.values()): sample.value
        for family in rule_gauges(rig.overview)
        for sample in family.samples
    }
    assert values["group_day_volume_cubic_meters", "works"] == use.day_m3 > 0
    assert (
        values["group_peak_watts", "works"] == 1000 * rig.overview.peaks_kw["group works", ""] > 0
    )
    running = (rig.overview.decision.plan.commands > 0).sum(axis=1).max()
    assert values["rule_planned_ratio", "max_running", "works"] == running / 2
