"""What is verified is what EPANET alone makes of the exported file, on random networks."""

import random
import re
from datetime import timedelta

import numpy as np
import pytest

from milops_rt.network.corrections import metric_power_excess
from milops_rt.planning.simulators import Simulators
from milops_rt.reporting.inp_export import write_inp
from tests.support.networks import plain_run
from tests.support.random_networks import RandomNetwork
from tests.support.replaying import plan_of

SEEDS = range(84)  # twice each kind of valve in each flow unit
LEVEL_M = 0.002
PUMPS = ["duty", "assist"]


@pytest.fixture(params=SEEDS)
def case(request, site_from_text):
    """A site, a schedule for it, and an hour of the day."""
    chance = random.Random(request.param)
    site = site_from_text(
        RandomNetwork(request.param).text,
        "tariff.price=1",
        "pumps.duty.speed=[0.9,1.1]",
        f"pumps.assist.scheduled={chance.choice(['true', 'false', 'false'])}",
        f"network.scheduled_links={chance.choice([[], [], ['bypass'], ['V']])}",
        f"network.hydraulic_step_minutes={chance.choice([5, 5, 15])}",
    )
    commands = [
        [chance.choice([0, 0.92, 1.05]), *(chance.randrange(2) for _ in site.commanded[1:])]
        for _ in range(24)
    ]
    return site, commands, chance.randrange(1, 23)


def run_plain(site, text):
    """The tank's level at each hour, and each pump's energy."""
    if site.network.units.length == "m":  # for an EPANET that converts kilowatts twice
        text = re.sub(r"POWER +3", f"POWER {3 / metric_power_excess()}", text)
    heads, energy_kwh = plain_run(text, ["tank"], PUMPS)
    return heads * site.network.units.length_m - site.network.tanks[0].elevation_m, energy_kwh


def assert_agrees_with_export(site, plan, folder):
    write_inp(site, plan, folder / "plan.inp")
    levels_m, energy_kwh = run_plain(site, (folder / "plan.inp").read_text())
    assert not plan.outcome.failed.any()
    assert plan.outcome.levels_m == pytest.approx(levels_m, abs=LEVEL_M)
    assert plan.outcome.energy_kwh.sum(axis=0) == pytest.approx(energy_kwh, rel=2e-3, abs=1e-3)
    assert plan.cost == pytest.approx(energy_kwh.sum(), rel=2e-3)
    return levels_m


def test_a_plan_runs_as_its_export_from_time_zero_and_from_any_hour(case, tmp_path):
    site, commands, hour = case
    plan = plan_of(site, commands)
    levels_m = assert_agrees_with_export(site, plan, tmp_path)

    simulators, state = Simulators(site), plan.outcome.state_after(hour - 1)
    for simulator in (simulators.exact, simulators.extended):
        rest = simulator.run(plan.problem.periods[hour:], plan.commands[hour:], state)
        assert rest.levels_m == pytest.approx(levels_m[hour:], abs=LEVEL_M)
        assert rest.energy_kwh.sum() == pytest.approx(
            np.sum(plan.outcome.energy_kwh[hour:]), rel=2e-3
        )

    released = np.full(plan.commands.shape, np.nan)  # as when a plant's setpoints run out
    own = simulators.exact.run(plan.problem.periods, released, site.initial_state)
    step = f"[TIMES]\nHydraulic Timestep {site.setup.hydraulic_step_s} SEC\n"
    step += f"Rule Timestep {site.network.rule_step_s} SEC\n"
    assert own.levels_m == pytest.approx(run_plain(site, site.network.text + step)[0], abs=LEVEL_M)

    if "SYSTEM TIME" not in site.network.text:  # which an export cannot move
        later = plan_of(site, commands, site.clock.time_zero + timedelta(hours=hour))
        assert_agrees_with_export(site, later, tmp_path)
