"""Hours of cover, checked by stopping the pumps in a plain simulation."""

import tomllib

import numpy as np
import pytest

from milops_rt.commissioning.proposal import propose_configuration
from milops_rt.control.single_day import single_day_problem
from milops_rt.network.outcome import Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.planning.plan_json import plan_json
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import load_site
from tests.conftest import DAY_PRICES
from tests.support.control_rig import Rig
from tests.support.networks import CASCADE

FINE = "network.hydraulic_step_minutes=5"


@pytest.fixture
def net1(site_from_text, wntr_networks):
    text = (wntr_networks / "Net1.inp").read_text()
    return lambda *more: site_from_text(text, FINE, f"tariff.hourly={DAY_PRICES}", *more)


def planned(site):
    return Planner(site).plan(single_day_problem(site)[0], None, 3)


def hours_until_empty(site, plan):
    """At the worst step, to five minutes."""
    simulator, least = Simulator(site.network, site.setup), 24.0
    floors_m = np.array([tank.min_level_m for tank in site.network.tanks]) + 1e-4
    starts_m = [site.initial_state.levels_m, *plan.outcome.levels_m]
    for step, levels_m, row in zip(plan.problem.steps, starts_m, plan.commands, strict=False):
        periods = [Period(step.model_time_s + 300 * n, 300) for n in range(round(12 * least))]
        stopped = np.tile(row * (np.arange(len(row)) >= len(site.pumps)), (len(periods), 1))
        empty = (simulator.run(periods, stopped, State(levels_m)).levels_m <= floors_m).any(axis=1)
        least = (empty.argmax() + 1) / 12 if empty.any() else least
    return least


def test_a_plan_reports_its_cover_and_holds_a_limit_on_it_at_a_price(net1):
    free, covered = net1(), net1("site.cover_hours=3")
    cheapest, plan = planned(free), planned(covered)
    reported = plan_json(free, cheapest)["cover_hours"]
    assert reported < 2
    assert hours_until_empty(free, cheapest) == pytest.approx(reported + 0.04, abs=0.06)
    assert plan.status == "verified" and plan.cost > cheapest.cost
    assert 3 < hours_until_empty(covered, plan) < 3.7


def test_tanks_that_float_together_give_their_cover_together(net3_toml):
    site = load_site(net3_toml, ["site.cover_hours=3", "horizon.hours=12"])
    plan = planned(site)
    assert plan.status == "verified"
    assert plan.cover_hours(site) >= 3
    assert hours_until_empty(site, plan) > 3


def test_cover_that_no_level_can_give_is_named_as_a_breach(site_from_text):
    site = site_from_text(CASCADE, "site.cover_hours=24", "horizon.hours=3")
    (breach, *_) = plan_json(site, planned(site))["breaches"]
    assert breach["kind"] == "cover" and "hours of cover" in breach["message"]


def test_a_controller_keeps_its_cover(net1):
    site = net1("site.cover_hours=3", "horizon.hours=12", "control.learn=false")
    rig = Rig(site, Planner(site))
    rig.run(4)
    assert all(decision.plan.cover_hours(site) >= 3 for decision in rig.decisions)


def test_init_proposes_the_cover_of_the_files_own_controls(wntr_networks, tmp_path):
    proposal = propose_configuration(wntr_networks / "Net1.inp", tmp_path, 2, lambda _: None)
    hours, own = proposal.draft.cover_hours
    assert tomllib.loads(proposal.text)["site"]["cover_hours"] == hours
    assert 0.75 * own < hours <= own
    assert 2 < own < 4
