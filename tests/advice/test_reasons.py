"""Each sentence is read back, and what it describes is done to a simulated plant."""

import re
from datetime import timedelta

import pytest

from milops_rt.advice import reasons
from milops_rt.advice.reasons import changes_since, reasons_for
from milops_rt.reporting.saving import compare
from milops_rt.simulation.plant import Plant
from tests.support.replaying import HOUR, plan_of, setpoint

PRICES = "tariff.hourly=" + str([0.05] * 2 + [0.2] * 22)


def carried_out(site, commands):
    plant = Plant(site, zero := site.clock.time_zero, hydraulic_step_s=300)
    for hour, row in enumerate(commands):
        plant.apply(
            setpoint(p, c, zero + hour * HOUR) for p, c in zip(site.commanded, row, strict=True)
        )
    plant.advance_to(zero + timedelta(hours=len(commands)))
    return plant.record()


def opposite(commands, column, sentence):
    """From the sentence's words alone."""
    verb, until = re.search(r"(stopping|running) it until (\d\d):00", sentence).groups()
    changed, speed = [list(row) for row in commands], max(row[column] for row in commands) or 1
    for row in changed[: int(until)]:
        row[column] = speed * (verb == "running")
    if later := re.search(r"(?:making up|instead of) from (\d\d):00 to (\d\d):00", sentence):
        for row in changed[int(later[1]) : int(later[2])]:
            row[column] = speed * (verb == "stopping")
    return changed


@pytest.fixture(scope="module")
def site(two_pumps):
    settings = ("horizon.hours=4", "network.hydraulic_step_minutes=5", "tanks.tank.final_level=0.5")
    return lambda *more: two_pumps(PRICES, *settings, *more)


def test_a_saving_is_what_the_opposite_costs_more(site):
    site, commands = site(), [[0.8, 0], [0.8, 0], [0, 0], [0, 0]]
    sentence = reasons_for(site, plan_of(site, commands))["P1"]
    saved = float(re.match(r"Running until 02:00, which saves (\S+) against stopping", sentence)[1])
    other = carried_out(site, opposite(commands, 0, sentence))
    assert saved == pytest.approx(
        -compare(site, other, carried_out(site, commands)).saving, abs=0.01
    )


def test_a_limit_is_what_the_opposite_breaks(site):
    site = site('tanks.tank.reserve=[{start = "01:00", end = "02:00", min_level = 2.4}]')
    commands = [[0.85, 0], [0.85, 0], [0, 0], [0, 0]]
    sentence = reasons_for(site, plan_of(site, commands))["P1"]
    level = float(re.search(r"falls to (\S+) m, below its reserve of 2.4 m", sentence)[1])
    assert not carried_out(site, commands).breaches
    (breach,) = carried_out(site, opposite(commands, 0, sentence)).breaches
    assert (breach.kind, breach.value) == ("reserve", pytest.approx(level, abs=0.002))


@pytest.mark.parametrize("is_large", [False, True])
def test_an_idle_pump_would_cost_money_and_raise_a_level(site, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr(reasons, "_MOST_WORK", 0)
    site, commands = site(), [[0, 0], [0, 0], [0.8, 0], [0, 0]]
    sentence = reasons_for(site, plan_of(site, commands))["P2"]
    found = re.search(r"cost (\S+) more, leave tank tank at (\S+) m at 01:00, not (\S+),", sentence)
    other, usual = carried_out(site, opposite(commands, 1, sentence)), carried_out(site, commands)
    assert sentence.startswith("Off for the whole plan: running it until 01:00")
    counted = slice(1 if is_large else None)
    assert float(found[1]) == pytest.approx((other.costs - usual.costs)[counted].sum(), abs=0.01)
    levels = [float(found[2]), float(found[3])]
    assert levels == pytest.approx([other.levels_m[0, 0], usual.levels_m[0, 0]], abs=0.006)


def test_a_plan_that_is_dearer_than_its_opposite_says_so(site):
    site = site()
    sentence = reasons_for(site, plan_of(site, [[0, 0], [0, 0], [0.8, 0], [0, 0]]))["P1"]
    assert "instead of from 02:00 to 03:00 would save" in sentence


def test_a_pump_under_an_order_names_it_and_its_user(two_pumps, driven):
    order = {"action": "off", "minutes": 90, "user": "ana"}
    lines = ("00:00", {"tank/tank/level": 2.5, "pump/P1/override": order})
    (answer,) = driven(two_pumps("horizon.hours=3"), lines)
    assert answer["plan"]["reasons"]["P1"].startswith("Off because of an order by ana: pump P1")


def test_changes_name_the_runs_that_have_moved(site):
    site = site()
    last = plan_of(site, [[0.8, 0], [0.8, 0], [0, 0.8], [0, 0]])
    plan = plan_of(site, [[0.9, 0], [0, 0], [0, 0], [0, 0]])
    assert changes_since(site, last, last) == []
    assert changes_since(site, plan, last) == [
        "Pump P1 runs from 00:00 to 01:00, not from 00:00 to 02:00.",
        "Pump P2 no longer runs from 02:00 to 03:00.",
    ]
