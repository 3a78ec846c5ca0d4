"""No planner, however wrong, empties or overfills a tank that the level rules would have held."""

import random
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from milops_rt.errors import SolverError
from milops_rt.network.outcome import Switch
from milops_rt.planning.planner import Planner
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.plant import Plant
from tests.support.control_rig import MIDNIGHT, Rig

HOURS = 18
SETTINGS = ("horizon.hours=4", "control.learn=false", "network.hydraulic_step_minutes=10")


def town(seed, *, thirst=1.0, area=1.0):
    """One to three zones in a chain, each with a tank and a station of one or two pumps."""
    draw, sections = random.Random(seed), {"RESERVOIRS": ["well 0"]}

    def add(section, line):
        sections.setdefault(section, []).append(line)

    demands = [draw.uniform(4, 12) for _ in range(draw.randint(1, 3))]
    for z, demand in enumerate(demands):
        through, ground, height = sum(demands[z:]), 35 * z, draw.uniform(3, 7)
        diameter = (area * draw.uniform(4, 10) * 3.6 * through / height / 0.785) ** 0.5
        add("JUNCTIONS", f"out{z} {ground}")
        add("JUNCTIONS", f"town{z} {ground} {thirst * demand} day")
        add("TANKS", f"T{z} {ground + 30} {draw.uniform(0.3, 0.8) * height} 0 {height} {diameter}")
        add("PIPES", f"rising{z} out{z} {draw.choice(['town', 'T'])}{z} 400 250 120")
        add("PIPES", f"main{z} T{z} town{z} 400 250 120")
        count = draw.randint(1, 2)
        add("CURVES", f"curve{z} {draw.uniform(2, 3) * through / count} 36")
        for n in range(count):
            add("PUMPS", f"P{z}{n} {f'T{z - 1}' if z else 'well'} out{z} HEAD curve{z}")
    add("PATTERNS", "day " + " ".join(f"{draw.uniform(0.5, 1.5):.2f}" for _ in range(24)))
    add("ENERGY", "Global Price 0.1")
    add("OPTIONS", "Units LPS")
    return "".join(f"[{name}]\n" + "\n".join(lines) + "\n" for name, lines in sections.items())


class HostilePlanner(Planner):
    """Says of each plan that it breaks no limit. It keeps to one kind of wrong for hours."""

    def __init__(self, site, seed):
        super().__init__(site)
        self._draw, self._first = np.random.default_rng(seed), None

    def plan(self, problem, previous=None, time_limit_s=None):
        draw, shape = self._draw, problem.forced.shape
        if self._first is None or draw.random() < 0.15:
            self._kind = draw.choice(["random", "edge", "edge", "absurd", "stale", "fails"])
            self._share = draw.choice([0.1, 0.9])
        plan = self._at_the_edge(problem) if self._kind == "edge" else self._random(problem, 0.5)
        self._first = self._first or plan
        if self._kind == "fails":
            raise SolverError("crashed")
        if self._kind == "absurd":
            junk = draw.choice([0.0, 1.0, 9.0, -1.0, np.nan])
            forms = [
                {"commands": np.full(shape, junk)},
                {"commands": np.ones((1, 9))},
                {"switches": (Switch(0, 10**6, 0, 1.0),)},
            ]
            plan = replace(plan, **forms[draw.integers(3)])
        return replace(self._first if self._kind == "stale" else plan, breaches=())

    def _random(self, problem, share):
        on = self._draw.random(problem.forced.shape) < share
        return self.verify(problem, on * self._draw.uniform(0.6, 1.1, on.shape))

    def _at_the_edge(self, problem):
        """Sound on the model, where it can be, but with the tanks as low or as high as they go."""
        plans = (self._random(problem, share) for share in np.linspace(self._share, 0.5, 6))
        return min(plans, key=lambda plan: len(plan.breaches))


def runs_dry_or_spills(plant):
    return {(b.kind, b.subject) for b in plant.record().breaches if b.kind in ("empty", "full")}


def trial(site_from_text, seed):
    draw = random.Random(-seed)
    settings = [*SETTINGS, f"horizon.step_minutes={draw.choice([30, 60])}"]
    settings += ['pumps."*".speed=[0.6, 1.1]'] * draw.randint(0, 1)
    settings += ['tanks."*".min_level=0.6'] * draw.randint(0, 1)
    site = site_from_text(town(seed), *settings)
    real = town(seed, thirst=draw.uniform(0.6, 1.3), area=draw.uniform(0.5, 1.3))
    flaws = Imperfections(0.1, sensor_noise_m=0.01, pump_wear=draw.uniform(0, 0.08), seed=seed)
    ruled, guarded = (Plant(site_from_text(real, *settings), MIDNIGHT, flaws) for _ in range(2))
    ruled.advance_to(MIDNIGHT + timedelta(hours=HOURS))
    rig = Rig(site, HostilePlanner(site, seed))
    rig.plant = guarded
    rig.run(HOURS)
    return rig, runs_dry_or_spills(ruled)


@pytest.mark.parametrize("seed", range(10, 17))
def test_no_tank_empties_or_overfills_where_the_level_rules_hold(site_from_text, seed):
    rig, under_level_rules = trial(site_from_text, seed)
    assert under_level_rules == set()
    assert runs_dry_or_spills(rig.plant) == set()
