import numpy as np
import pytest

from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.plant import Plant
from milops_rt.site.binding import load_site
from milops_rt.store.database import Store
from milops_rt.store.history import latest_decisions
from tests.support.control_rig import MIDNIGHT, Rig, speeds
from tests.support.networks import CASCADE

TRUSTING = ("control.jump_readings=1", "control.deviation_percent=100")


@pytest.fixture(autouse=True)
def blind_verifier(monkeypatch):
    """So that plans reach the plant as they would if the model were far out."""
    monkeypatch.setattr("milops_rt.limits.judging.ranked", lambda _: ())


def running(make_rig, level, speed):
    rig = make_rig(*TRUSTING)
    rig.planner.speed = speed
    rig.start(level)
    return rig


def in_force(rig):
    return {setpoint.subject: setpoint.command for setpoint in rig.overview.setpoints}


def read(rig, *levels, minutes=5):
    """Readings with no plan between them; returns what the guard did at the last."""
    for level in levels:
        rig.wait(minutes=minutes).level(level)
        amendment = rig.controller.protect(rig.now)
    return amendment


def message(rig, name):
    (alarm,) = (alarm for alarm in rig.overview.alarms if alarm.name == name)
    return alarm.message


def test_the_guard_acts_on_the_last_reading_before_the_band_is_left(make_rig):
    rig = running(make_rig, 3.0, 0.84)
    assert read(rig, 3.1, 3.2, 3.3, 3.4) is None
    amendment = read(rig, 3.49)
    assert speeds(amendment) == {"P1": 0, "P2": 0}
    stop = amendment.setpoints[0]
    assert (stop.source, stop.valid_from) == ("fallback", rig.now)
    assert message(rig, "interlock").endswith("top of its band; the guard holds pump P1 off")


def test_the_next_plan_starts_from_what_the_guard_did(make_rig):
    rig = make_rig(*TRUSTING, "horizon.hours=2", "control.replan_interval_s=3600")
    rig.start(2.9)
    read(rig, 3.1, 3.25, 3.4)
    assert rig.due() == "interlock"
    decision = rig.decide()
    assert decision.plan.problem.forced[0, 0] == 0
    assert not decision.plan.problem.histories["P1"].on
    assert speeds(decision)["P1"] == 0


def test_a_noisy_level_at_the_edge_does_not_make_it_chatter(make_rig):
    rig = running(make_rig, 3.0, 0.84)
    read(rig, 3.2, 3.4)
    for level in 3.5 + np.random.default_rng(1).normal(0, 0.03, 100):
        assert read(rig, level, minutes=0.2) is None
        assert in_force(rig)["P1"] == 0
    assert ("interlock", "tank") in rig.alarms
    read(rig, 3.1)
    assert ("interlock", "tank") not in rig.alarms


def test_a_falling_tank_gets_one_pump_and_then_another(make_rig):
    rig = make_rig(*TRUSTING, "horizon.hours=2", 'pumps."*".speed=[1, 1]')
    rig.planner.speed = 0.0
    rig.start(1.2)
    read(rig, 0.9, 0.7, 0.6, 0.55, 0.5)
    assert sum(in_force(rig).values()) >= 1
    read(rig, 0.45)
    assert in_force(rig) == {"P1": 1, "P2": 1}


def on_the_lake_pump(net3_toml, tank, bypass):
    site = load_site(net3_toml, [*TRUSTING, "horizon.hours=2", f"tanks.{tank}.min_level=12"])
    rig, commands = Rig(site), np.tile([1.0, 0, bypass], (2, 1))
    rig.planner.plan = lambda problem, *_: rig.planner.verify(problem, commands)
    return rig


def read_net3(rig, falling, *levels_ft):
    for level_ft in levels_ft:
        for tank, other_ft in ({"1": 13, "2": 23.5, "3": 29} | {falling: level_ft}).items():
            rig.send("level", tank, 0.3048 * other_ft)
        rig.controller.protect(rig.now) if rig.decisions else rig.decide()
        rig.wait(minutes=5)


@pytest.mark.parametrize("tank", ["1", "2"], ids=["middling tank", "smallest tank"])
def test_a_pump_is_started_with_its_bypass_shut(net3_toml, tank):
    rig = on_the_lake_pump(net3_toml, tank, bypass=1)
    read_net3(rig, tank, 14, 13.4, 12.8, 12.2)
    assert speeds(rig.decisions[0])["335"] == 0
    assert in_force(rig) == {"10": 1, "335": 1, "330": 0}


def test_a_bypass_is_held_open_only_while_its_pump_cannot_run(net3_toml):
    rig = on_the_lake_pump(net3_toml, "1", bypass=0)
    rig.send("pump_available", "335", 0)
    read_net3(rig, "1", 14, 13.4, 12.8, 12.2)
    assert in_force(rig) == {"10": 1, "335": 0, "330": 1}
    rig.send("pump_available", "335", 1)
    read_net3(rig, "1", 12.3)
    rig.planner.plan = lambda problem, *_: rig.planner.verify(problem, np.tile([1.0, 1, 0], (2, 1)))
    rig.decide()
    assert in_force(rig) == {"10": 1, "335": 1, "330": 0}


def test_an_order_outranks_the_interlock_and_the_operator_is_told(make_rig, monkeypatch):
    monkeypatch.undo()
    rig = make_rig(*TRUSTING)
    rig.order("on", "P1", minutes=600)
    rig.start(3.3)
    assert message(rig, "predicted_breach").endswith("under the order for pump P1")
    read(rig, 3.45, 3.6)
    assert in_force(rig)["P1"] > 0
    assert "an order keeps the guard from switching pump P1" in message(rig, "interlock")


def test_a_licence_outranks_the_band_but_not_an_empty_tank(make_rig):
    licence = ('groups.wells.links=["P1", "P2"]', "groups.wells.max_daily_volume_m3=0")
    rig = make_rig(*TRUSTING, *licence, "horizon.hours=2", "tanks.tank.min_level=1.5")
    rig.planner.speed = 0.0
    rig.start(2.2)
    assert read(rig, 1.8, 1.5, 1.2, 0.9, 0.7) is None
    assert any(speeds(read(rig, 0.5)).values())


def test_a_booster_gives_way_to_the_tank_that_it_is_emptying(site_from_text):
    rig = Rig(site_from_text(CASCADE, *TRUSTING, "horizon.hours=2"))
    rig.planner.plan = lambda problem, *_: rig.planner.verify(problem, np.ones((2, 2)))
    for low_m in (0.9, 0.6, 0.3, 0.15):
        rig.send("level", "low", low_m), rig.send("level", "high", 2.0)
        rig.controller.protect(rig.now) if rig.decisions else rig.decide()
        rig.wait(minutes=5)
    assert in_force(rig) == {"lift": 1, "booster": 0}


def run_dry(rig, readings, power_kw=None):
    for _ in range(readings):
        rig.wait(minutes=2).send("pump_status", "P1", 1)
        rig.send("pump_flow", "P1", 0.0)
        if power_kw:
            rig.send("pump_power", "P1", power_kw)
        rig.controller.protect(rig.now)


def test_a_pump_that_delivers_nothing_gets_its_nominal_speed_and_is_then_stopped(rig):
    rig.start(1.0)
    run_dry(rig, 1)
    assert in_force(rig)["P1"] == 0.84
    run_dry(rig, 1)
    assert in_force(rig)["P1"] == 1
    run_dry(rig, 2)
    assert in_force(rig)["P1"] == 0
    assert "delivers nothing" in message(rig, "pump_no_flow")
    assert rig.due() == "pump"
    assert speeds(rig.decide()) == {"P1": 0, "P2": 0.84}


@pytest.mark.parametrize(("available", "called"), [(1, True), (0, False)])
def test_a_pump_that_did_not_start_is_called_on_again_when_its_tank_has_no_other(
    make_rig, available, called
):
    rig = make_rig(*TRUSTING, "tanks.tank.min_level=1")
    rig.send("pump_available", "P2", 0)
    rig.start(1.4)
    for level in (1.35, 1.3, 1.25):
        rig.send("pump_status", "P1", 0)
        read(rig, level)
    assert ("pump_not_following", "P1") in rig.alarms and in_force(rig)["P1"] == 0
    rig.send("pump_available", "P1", available)
    read(rig, 1.15, 1.05, 0.98)
    assert (in_force(rig)["P1"] > 0) == called and in_force(rig)["P2"] == 0
    assert (speeds(rig.decide())["P1"] > 0) == called


def test_a_dead_flow_meter_does_not_stop_a_pump_that_draws_its_power(rig):
    rig.start(1.0)
    run_dry(rig, 5, power_kw=32)
    assert in_force(rig)["P1"] == 0.84


def test_the_guard_acts_while_a_plan_is_being_made_and_that_plan_cannot_undo_it(make_rig):
    rig = running(make_rig, 3.0, 0.84)
    amendments = []
    rig.planner.during_plan = lambda: amendments.append(read(rig, 3.2, 3.45))
    decision = rig.decide()
    assert decision.plan.commands[0, 0] > 0
    assert speeds(amendments[0])["P1"] == speeds(decision)["P1"] == 0
    assert amendments[0].serial < decision.serial


def test_what_the_guard_did_is_stored_and_outlasts_a_restart(make_rig, tmp_path):
    with Store(tmp_path, 90) as store:
        rig = make_rig(*TRUSTING, "horizon.hours=2", store=store)
        rig.start(3.0)
        read(rig, 3.2, 3.45)
        rig.controller.flush()
    with Store(tmp_path, 90) as store:
        again = make_rig(*TRUSTING, "horizon.hours=2", store=store, now=rig.now)
        assert speeds(again.start(3.45))["P1"] == 0
    assert any("the guard holds pump P1 off" in d.reason for d in latest_decisions(tmp_path, 3))


def test_a_tank_much_smaller_than_the_models_is_kept_from_spilling(site_from_text):
    site = site_from_text(CASCADE, *TRUSTING, "horizon.hours=2", "control.learn=false")
    small = site_from_text(CASCADE.replace("0 4 9 0", "0 4 4 0"))
    rig = Rig(site)
    rig.planner.plan = lambda problem, *_: rig.planner.verify(problem, np.ones((2, 2)))
    rig.plant = Plant(small, MIDNIGHT, Imperfections(sensor_noise_m=0.01))
    rig.run(6)
    assert "interlock" in {decision.trigger for decision in rig.decisions}
    assert not {"full", "empty"} & {breach.kind for breach in rig.plant.record().breaches}
