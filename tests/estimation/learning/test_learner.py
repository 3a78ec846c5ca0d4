"""The controller, in closed loop with a plant that is not its model."""

import json
import threading
from dataclasses import replace

import numpy as np
import pytest

from milops_rt.control.controller import Controller
from milops_rt.control.level_rules import LevelRules
from milops_rt.estimation.learning.learner import FitJob
from milops_rt.planning.planner import Planner
from milops_rt.planning.supervisor import SupervisedPlanner
from milops_rt.simulation.plant import Plant
from milops_rt.store.database import Store
from milops_rt.store.history import recorded_decision
from milops_rt.store.rerun import rerun
from tests.support.aged_plant import AGED, BURST, LOGGED, WEATHER, noisy
from tests.support.control_rig import MIDNIGHT, SHORT, Rig
from tests.support.networks import CASCADE, changed

SETTINGS = (SHORT, LOGGED, "tanks.'*'.final_level=1")


class RulesPlanner(Planner):
    """Plans by the level rules, which is quick."""

    def plan(self, problem, previous=None, time_limit_s=None):
        rules, on = LevelRules(self.site), [past.on for past in problem.histories.values()]
        first = rules.commands(problem.state.levels_m, np.array(on, dtype=float))
        return self.verify(problem, np.tile(first, (len(problem.steps), 1)))


@pytest.fixture(scope="module")
def aged_rig(site_from_text):
    def make(*overrides, text=CASCADE, planner=RulesPlanner, imperfections=WEATHER, **options):
        site = site_from_text(text, *SETTINGS, *overrides)
        rig = Rig(site, planner(site), **options)
        rig.plant = Plant(site_from_text(AGED, *SETTINGS), MIDNIGHT, imperfections)
        return rig

    return make


def meters(spoil=lambda reading: reading):
    draws = np.random.default_rng(2)
    return lambda reading: spoil(noisy(reading, draws))


def lift_head(site):
    return site.network.pumps[0].head_curve[0][1] / 32


@pytest.fixture(scope="module")
def after_a_day(aged_rig):
    rig = aged_rig()
    rig.run(30, relay=meters())
    return rig


@pytest.fixture
def next_day(aged_rig, after_a_day):
    """A copy that a test may go on with."""
    rig = aged_rig(now=after_a_day.now)
    rig.controller.restore_state(json.loads(json.dumps(after_a_day.controller.export_state())))
    rig.plant.restore_state(after_a_day.plant.export_state())
    return rig


def test_wear_is_learned_within_hours_and_plans_are_verified_on_it(aged_rig):
    rig = aged_rig()
    rig.run(4, relay=meters())
    assert lift_head(rig.controller.site) == pytest.approx(0.92, abs=0.03)
    assert rig.planner.site is rig.controller.site
    assert not rig.alarms


def test_levels_alone_cut_the_error_of_plans(aged_rig):
    def error_m(*overrides):
        rig = aged_rig(
            *overrides, imperfections=replace(WEATHER, demand_error=0.0, sensor_noise_m=0.002)
        )
        errors_m = []
        for _ in range(14):
            rig.run(1, relay=lambda reading: reading if reading.signal == "level" else None)
            errors_m.append(rig.decisions[-1].plan.outcome.levels_m[0] - rig.plant.levels_m)
        return np.abs(errors_m[6:]).mean()

    assert error_m() < error_m("control.learn=false") * 0.7


def test_the_forecast_total_is_the_same_on_the_learned_model(after_a_day, next_day, aged_rig):
    def total_m3s(controller):
        (factors,) = controller.forecaster.outlook(
            next_day.now, [(next_day.now, 3600)]
        ).demand_factors
        junctions = controller.site.network.junctions
        return factors[0] * sum(junction.demands[0].base_m3s for junction in junctions)

    plain = aged_rig("control.learn=false").controller
    plain.restore_state(after_a_day.controller.export_state())
    assert lift_head(plain.site) == 1
    assert total_m3s(next_day.controller) == pytest.approx(total_m3s(plain), rel=1e-4)


def test_wear_and_its_cost_are_shown_with_predictions(after_a_day):
    model, record = after_a_day.overview.model, after_a_day.plant.record()
    lift, booster = model.pumps
    yearly = (record.energy_kwh * record.prices_per_kwh).sum(axis=0)[0] * 8766 / 30
    assert lift.efficiency.determined
    assert lift.yearly_cost == pytest.approx(0.12 * yearly, rel=0.2)
    assert booster.yearly_cost < lift.yearly_cost / 5
    power = next(c for c in model.comparisons if (c.signal, c.subject) == ("pump_power", "lift"))
    assert power.error() < 0.02 * power.measured.mean()


def test_a_copy_of_the_state_goes_on_exactly_as_the_original(aged_rig):
    first = aged_rig()
    first.run(3.5)
    second = aged_rig(now=first.now)
    second.controller.restore_state(json.loads(json.dumps(first.controller.export_state())))
    second.plant.restore_state(first.plant.export_state())
    assert second.controller.site.network.text == first.controller.site.network.text != CASCADE
    assert second.controller.export_state() == first.controller.export_state()
    second.run(3)
    assert second.overview.model.fitted_at > first.overview.model.fitted_at


def test_the_model_survives_a_restart_and_rerun_uses_each_decisions_own(aged_rig, tmp_path):
    with Store(tmp_path) as store:
        rig = aged_rig(planner=Planner, store=store)
        rig.order("on", "lift", minutes=300)
        rig.run(4.5)
    with Store(tmp_path) as store:
        restarted = aged_rig(store=store).controller
    assert restarted.site.network.text == rig.controller.site.network.text
    for decision, head in ((rig.decisions[0], 1.0), (rig.decisions[-1], 0.92)):
        recorded = recorded_decision(tmp_path, decision.plan_id)
        assert lift_head(recorded.site) == pytest.approx(head, abs=0.03)
        again = rerun(recorded)
        assert again.same
        assert again.choice.plan.cost == pytest.approx(decision.plan.cost)


def test_a_new_network_file_starts_afresh(next_day, site_from_text):
    site = site_from_text(changed(CASCADE, (" small 10 33", " small 10 34")), *SETTINGS)
    next_day.controller.reconfigure(site, RulesPlanner(site))
    assert next_day.controller.site is site and not next_day.overview.model.pumps


def test_other_settings_keep_the_model(next_day, site_from_text):
    site = site_from_text(CASCADE, *SETTINGS, "tanks.low.min_level=0.5")
    next_day.controller.reconfigure(site, planner := RulesPlanner(site))
    next_day.decide()
    assert lift_head(planner.site) == pytest.approx(0.92, abs=0.02)
    assert planner.site.tanks[0].min_level_m == 0.5


def test_the_solvers_process_is_given_the_model(after_a_day):
    plan = after_a_day.decisions[-1].plan
    running = np.ones(plan.commands.shape)
    problem = replace(plan.problem, forced=running)
    with SupervisedPlanner(after_a_day.site) as planner:
        on_file = planner.plan(problem).cost
        planner.use(after_a_day.controller.site)
        on_model = planner.plan(problem).cost
    assert on_file != pytest.approx(on_model, rel=1e-3)
    assert on_model == pytest.approx(after_a_day.planner.verify(plan.problem, running).cost)


def power_of_lift(spoil):
    def relay(reading):
        faulty = (reading.signal, reading.subject) == ("pump_power", "lift")
        return replace(reading, value=spoil(reading.value)) if faulty else reading

    return meters(relay)


def test_a_power_meter_that_reads_high_is_neither_wear_nor_cost(next_day):
    next_day.run(18, relay=power_of_lift(lambda value: 1.3 * value))
    assert ("meter_drifting", "pump/lift/power") in next_day.alarms
    assert next_day.overview.model.pumps[0].efficiency.factor == pytest.approx(0.88, abs=0.03)
    before = next_day.plant.record().cost
    next_day.order("on", "lift", minutes=120)
    next_day.run(2, relay=power_of_lift(lambda value: 1.3 * value))
    true_cost = next_day.plant.record().cost - before
    assert next_day.overview.cost_today == pytest.approx(true_cost, rel=0.08)


def test_a_stuck_meter_raises_an_alarm_until_it_moves(aged_rig):
    rig = aged_rig()
    rig.order("on", "lift", minutes=120)
    rig.run(4, relay=power_of_lift(lambda value: 0.0))
    assert ("meter_stuck", "pump/lift/power") in rig.alarms
    rig.order("on", "lift", minutes=120)
    rig.run(4, relay=meters())
    assert ("meter_stuck", "pump/lift/power") not in rig.alarms


def test_a_burst_raises_an_alarm_and_is_not_wear(next_day, site_from_text):
    state, next_day.plant = (
        next_day.plant.export_state(),
        Plant(site_from_text(BURST, *SETTINGS), MIDNIGHT, WEATHER),
    )
    next_day.plant.restore_state(state)
    next_day.run(12, relay=meters())
    assert ("burst_suspected", "tank low") in next_day.alarms
    assert lift_head(next_day.controller.site) == pytest.approx(0.92, abs=0.02)


def test_decisions_go_on_while_a_fit_runs_in_the_background(aged_rig, monkeypatch):
    rig, go, run = aged_rig(), threading.Event(), FitJob.run

    def held_up(job):
        go.wait(200)
        return run(job)

    monkeypatch.setattr(FitJob, "run", held_up)
    rig.controller = Controller(rig.site, rig.planner, fits_in_background=True)
    rig.run(6)
    assert len(rig.decisions) >= 6 and rig.controller.site is rig.site
    go.set()
    for thread in threading.enumerate():
        if thread.name == "fit":
            thread.join()
    rig.due()
    assert lift_head(rig.controller.site) == pytest.approx(0.92, abs=0.03)


def test_a_fit_that_fails_changes_nothing(aged_rig, monkeypatch):
    monkeypatch.setattr("milops_rt.estimation.learning.learner.fit_spells", lambda *_: 1 / 0)
    rig = aged_rig()
    rig.run(4)
    assert rig.controller.site is rig.site and rig.decisions[-1].plan


def test_a_smaller_tank_is_learned_within_hours_and_stays_learned(aged_rig, site_from_text):
    rig = aged_rig()
    rig.plant = Plant(
        site_from_text(changed(AGED, (" 4 9 0", " 4 6.4 0")), *SETTINGS), MIDNIGHT, WEATHER
    )
    for hours in (8, 8):  # later spells must still be measured by the file's area
        rig.run(hours, relay=meters())
        assert rig.controller.site.network.tanks[1].mean_area_m2 == pytest.approx(32.2, rel=0.08)
    (defect,) = rig.controller.overview(rig.now).model.defects
    assert (defect.kind, defect.subject) == ("tank_area", "high")
