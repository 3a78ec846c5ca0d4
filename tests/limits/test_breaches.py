import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from milops_rt.config.schema import Config
from milops_rt.control.single_day import single_day_problem
from milops_rt.errors import InputError
from milops_rt.limits.breaches import Breach, severity
from milops_rt.limits.judging import judge
from milops_rt.planning.plan_json import plan_json
from milops_rt.planning.planner import Planner
from tests.support.networks import CASCADE, changed
from tests.support.replaying import plan_of

# Three streets on a booster with no tank, beside the cascade.
HILL = changed(
    CASCADE,
    ("[RESERVOIRS]", " h1 30 1\n h2 32 1\n h3 34 1\n[RESERVOIRS]"),
    ("[PUMPS]", " s2 h1 h2 100 100 120\n s3 h2 h3 100 100 120\n[PUMPS]\n hill b h1 HEAD small"),
)
HOLDING = [[1, hour % 2, 1] if hour % 3 == 0 else [1, 0, 0] for hour in range(6)]


def breaches_of(site, commands, *kinds):
    found = plan_json(site, plan_of(site, commands))["breaches"]
    return [breach for breach in found if breach["kind"] in kinds]


@pytest.mark.parametrize(
    ("off", "when"),
    [([1, 2], "from 01:00 to 03:00"), ([1, 4], "at times between 01:00 and 05:00")],
)
def test_nodes_behind_a_stopped_pump_are_one_breach_with_no_pressure(site_from_text, off, when):
    site, commands = site_from_text(HILL, "horizon.hours=6"), np.array(HOLDING)
    commands[off, 0] = 0
    (breach,) = breaches_of(site, commands, "supply", "pressure")
    assert (
        breach["message"]
        == f"3 nodes behind pump hill have no supply {when}, when pump hill is off"
    )
    assert (sorted(breach["nodes"]), breach["value"]) == (["h1", "h2", "h3"], None)


def test_low_pressures_are_grouped_by_what_serves_them_and_name_the_worst(site_from_text):
    site = site_from_text(HILL, "horizon.hours=6", "pressure.min=90")
    found = {b["id"]: b["message"] for b in breaches_of(site, HOLDING, "pressure")}
    assert found.keys() == {"h3", "low_town", "high_town"}
    assert found["h3"].startswith(
        "3 nodes behind pump hill lack pressure from 00:00 to 06:00; node h3"
    )
    assert found["low_town"].startswith("node low_town, served by tank low, falls to 2")


def test_an_empty_tank_is_named_as_the_cause(site_from_text):
    found = breaches_of(site_from_text(CASCADE), [[1, 0]] * 24, "supply")
    assert [b["id"] for b in found] == ["high_town"]
    assert found[0]["message"].endswith("when tank high is empty and pump booster is off")


def test_a_tank_that_may_empty_and_a_node_without_a_floor_leave_the_rest_to_plan(site_from_text):
    text = changed(CASCADE, ("high_town 30 4", "high_town 30 18"), ("big 30", "big 60"))
    site = site_from_text(text, "tanks.high.may_empty=true", "pressure.nodes.high_town=-inf")
    plan = Planner(site).plan(single_day_problem(site)[0])
    assert plan.status == "verified" and plan.outcome.levels_m[-1, 1] == pytest.approx(0, abs=0.01)
    stored = json.dumps(site.config.model_dump(mode="json", exclude_unset=True), allow_nan=False)
    assert Config.model_validate(json.loads(stored)) == site.config


@pytest.mark.parametrize("floor", ["inf", "nan"])
def test_no_other_floor_may_be_infinite(site_from_text, floor):
    with pytest.raises(InputError, match=r"pressure\.nodes\.high_town"):
        site_from_text(CASCADE, f"pressure.nodes.high_town={floor}")


def test_a_run_that_epanet_left_unbalanced_is_not_verified(two_pumps):
    site = two_pumps("horizon.hours=3", "tanks.tank.final_level=0.5")
    plan = plan_of(site, np.array([[0.84, 0], [0, 0], [0.84, 0]]))
    assert plan.status == "verified"
    unbalanced = replace(plan.outcome, unbalanced=np.array([False, True, False]))
    (breach,) = judge(site, plan, unbalanced).breaches
    assert (breach.kind, breach.time) == ("hydraulics", plan.problem.steps[1].start)


def test_of_two_runs_the_one_whose_worst_breach_ranks_lower_is_the_safer():
    def run(*kinds):
        return severity([Breach(kind, "x", datetime(2027, 1, 4), 0, 1) for kind in kinds])

    runs = [
        run("final", "swing"),
        run("low", "high", "reserve"),
        run("starts"),
        run("max_power", "starts"),
        run("pressure"),
        run("empty"),
    ]
    assert runs[0] == run()
    assert runs == sorted(set(runs))
