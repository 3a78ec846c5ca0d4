"""One level stops, and the rest of the site goes on."""

from dataclasses import replace

import numpy as np
import pytest

from milops_rt.control.controller import Controller
from milops_rt.control.level_rules import LevelRules
from milops_rt.planning.planner import Planner
from milops_rt.simulation.plant import Plant
from tests.support.control_rig import MIDNIGHT, Rig, speeds
from tests.support.two_zones import BANDS, CONTROLS, NETWORK


class RulesPlanner(Planner):
    """Quick, and verified like any plan."""

    def plan(self, problem, previous=None, time_limit_s=None):
        rules = self.__dict__.setdefault("rules", LevelRules(self.site))
        on = np.array([float(problem.histories[pump.id].on) for pump in self.site.pumps])
        first = rules.commands(problem.state.levels_m, on, forced=problem.forced[0])
        return self.verify(problem, rules.schedule(problem, first))


def only(*signals, dead=None):
    def relay(reading):
        silent = (reading.signal, reading.subject) == ("level", dead)
        return reading if reading.signal in signals and not silent else None

    return relay


def rig_on(site):
    return Rig(site, RulesPlanner(site))


def test_only_the_pump_of_a_lost_tank_goes_back_to_local_control(site_from_text):
    rig = rig_on(site_from_text(NETWORK, *BANDS))
    rig.run(1, relay=only("level", "pump_status"))
    rig.run(12.25, relay=only("level", "pump_status", dead="high"))
    decision = rig.decisions[-1]
    assert decision.state == "optimised" and speeds(decision).keys() == {"works"}
    assert rig.alarms == {("level_missing", "high"), ("local_control", "booster")}
    boosted_m3 = sum(d.plan.outcome.pumped_m3[:, 1].sum() for d in rig.decisions[-8:])
    assert boosted_m3 > 0, "plans expect what the local control will do"
    assert not rig.plant.record().breaches
    rig.run(0.25, relay=only("level", "pump_status"))
    assert rig.decisions[-1].trigger == "levels" and len(speeds(rig.decisions[-1])) == 2


def test_a_sensor_that_is_dead_from_the_start_keeps_the_site_waiting_only_briefly(site_from_text):
    rig = rig_on(site_from_text(NETWORK, *BANDS))
    rig.run(0.25, relay=only("level", "pump_status", dead="high"))
    assert rig.overview.state == "starting"
    rig.run(0.25, relay=only("level", "pump_status", dead="high"))
    assert speeds(rig.decisions[-1]).keys() == {"works"}
    state, rig.controller = rig.controller.export_state(), Controller(rig.site, rig.planner)
    rig.controller.restore_state(state)
    assert speeds(rig.decide()).keys() == {"works"}


def test_without_local_control_in_the_file_nothing_can_be_verified(site_from_text):
    rig = rig_on(site_from_text(NETWORK.replace(CONTROLS, ""), *BANDS))
    rig.run(1, relay=only("level", "pump_status"))
    rig.run(5, relay=only("level", "pump_status", dead="high"))
    assert rig.overview.state == "blind" and not rig.decisions[-1].setpoints


def test_a_pressure_logger_stands_in_for_the_level_when_demand_is_not_the_models(site_from_text):
    settings = (*BANDS, "pressure.nodes.hill=21", "demand.margin_sigmas=1")
    site = site_from_text(NETWORK, *settings)
    rig, signals = rig_on(site), ("level", "pump_status", "pressure")
    rig.run(26, relay=only(*signals))
    thirsty = Plant(site_from_text(NETWORK.replace("hill 55 8", "hill 55 9"), *settings), MIDNIGHT)
    thirsty.restore_state(rig.plant.export_state())
    rig.plant = thirsty
    rig.run(24, relay=only(*signals, dead="high"))
    (true_m,) = (r.value for r in thirsty.readings() if (r.signal, r.subject) == ("level", "high"))
    rig.due()
    level = rig.overview.levels["high"]
    # The model alone would be 0.76 m out by now.
    assert level.estimated and level.level_m == pytest.approx(true_m, abs=0.2)
    assert len(speeds(rig.decisions[-1])) == 2
    assert rig.decisions[-1].plan.problem.uncertainty.level_doubts_m[1] >= 0.25


def test_a_pressure_that_sags_towards_its_floor_sets_off_one_new_plan(site_from_text):
    rig = rig_on(site_from_text(NETWORK, *BANDS, "pressure.nodes.hill=27"))
    rig.run(2.25)

    def sagging(reading):
        is_hill = (reading.signal, reading.subject) == ("pressure", "hill")
        return replace(reading, value=reading.value - 5) if is_hill else reading

    before = len(rig.decisions)
    rig.run(0.5, relay=sagging)
    (decision,) = rig.decisions[before:]
    assert decision.trigger == "pressure"
    assert decision.plan.problem.uncertainty.pressure_margins_m["hill"] > 5


def test_a_pressure_near_its_floor_that_is_lower_than_planned_sets_off_a_plan(site_from_text):
    rig = rig_on(site_from_text(NETWORK, *BANDS, "pressure.nodes.hill=33.5"))
    rig.run(0.25, relay=only("level", "pump_status"))
    hill = rig.site.setup.watched_nodes.index("hill")
    least_m = rig.decisions[-1].plan.outcome.lowest_pressures_m[0, hill]
    assert 33.9 < least_m < 34.4
    rig.send("pressure", "hill", least_m - 0.05)
    assert rig.due() is None
    rig.wait(minutes=1).send("pressure", "hill", 33.7)
    assert rig.due() == "pressure" and rig.decide().trigger == "pressure"
    rig.wait(minutes=2).send("pressure", "hill", 33.7)
    assert rig.due() is None
