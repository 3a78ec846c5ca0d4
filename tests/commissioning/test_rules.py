import numpy as np
import pytest

from milops_rt.commissioning.plan_checks import check_plan
from milops_rt.commissioning.review import blame_rules
from milops_rt.commissioning.rule_checks import check_rules
from milops_rt.control.single_day import single_day_problem
from milops_rt.planning.planner import Planner
from tests.support.rule_networks import TWO_WELLS

GROUPS = {"cheap": ["cheap"], "dear": ["from_deep"], "both": ["cheap", "dear"], "main": ["main"]}


@pytest.fixture
def wells(site_from_text):
    links = [f"groups.{name}.links={links}" for name, links in GROUPS.items()]
    return lambda *rules: site_from_text(
        TWO_WELLS,
        *links,
        *(r if r.startswith(("tanks", "horizon")) else f"groups.{r}" for r in rules),
    )


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (["cheap.min_flow=10", "cheap.max_daily_volume_m3=500"], "needs 864 m³ a day, but"),
        (["cheap.min_daily_volume_m3=900", "cheap.max_annual_volume_m3=36500"], "allows 100 m³"),
        (["cheap.min_flow=30", "both.max_flow=25"], "but groups.both.max_flow allows"),
        (["both.min_flow=1", "both.max_running=0"], "max_running lets no pump run"),
        (["both.allowed=[['cheap']]"], "Pump dear is in no set"),
        (["both.allowed=[['cheap', 'dear'], ['dear']]", "both.max_running=1"], "rules out"),
        (["both.max_daily_volume_m3=1000"], "less than the 1,692 m³ of demand"),
        (["cheap.max_flow=5", "dear.max_daily_volume_m3=600"], "1,032 m³ a day at most"),
        (["main.min_daily_volume_m3=2000"], "more than the 1,692 m³ of demand"),
        (["tanks.tank.max_level=4", "tanks.tank.min_daily_swing=4.5"], "leave only 4"),
        (["tanks.tank.max_age_hours=2"], "is 2, and without the controller that water is"),
        (
            ["tanks.tank.max_level=4", "tanks.tank.reserve=[{start=5, end=9, min_level=4.5}]"],
            "above the top of the band",
        ),
    ],
)
def test_a_contradiction_is_named(wells, rules, words):
    assert [words in finding.text for finding in check_rules(wells(*rules))][:1] == [True]


def test_a_licence_below_the_demand_is_fine_beside_another_source(wells):
    assert not list(check_rules(wells("cheap.max_daily_volume_m3=100", "both.max_flow=60")))


def test_rules_that_conflict_only_in_the_network_are_found_by_planning_without_each(wells):
    site = wells("dear.min_flow=5", "both.max_power_kw=15", "both.max_running=2", "horizon.hours=3")
    (finding,) = blame_rules(site, Planner(site).plan(single_day_problem(site)[0]))
    assert finding.text.startswith("groups.dear.min_flow and groups.both.max_power_kw conflict")


def test_the_remedy_for_a_broken_rule_names_its_key(wells):
    site = wells("both.max_running=1", "horizon.hours=2")
    plan = Planner(site).verify(single_day_problem(site)[0], np.ones((2, 2)))
    (finding,) = check_plan(site, plan)
    assert "Ease groups.both.max_running," in finding.text
