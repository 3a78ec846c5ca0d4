"""The MILP against EPANET: at its operating points, and away from them."""

import numpy as np
import pytest

from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.piecewise.elements import Elements
from milops_rt.planning.piecewise.milp import PiecewiseMilp
from milops_rt.planning.piecewise.operating_points import Surveyor
from milops_rt.planning.search import Search
from milops_rt.planning.simulators import Simulators
from milops_rt.solvers.interface import Effort
from milops_rt.solvers.selection import open_solver

MIXED = np.array([[0.95, 1, 1], [0, 0, 0], [0, 1, 0], [1.0, 0, 1]])  # main, booster, refill
LOW_FINALS = ("tanks.hill.final_level=0.5", "tanks.tower.final_level=0.5")


class Posed:
    """A site's MILP, linearised around `commands`."""

    def __init__(self, site, problem, commands):
        simulators, self.elements = Simulators(site), Elements(site)
        self.search = search = Search(site, simulators, problem, 600)
        self.surveyor = Surveyor(self.elements, simulators)
        self.milp = PiecewiseMilp(self.elements, self.surveyor.lateness)
        self.model = self.milp.model
        self.points = self.surveyor.along(search, search.evaluate(np.array(commands, dtype=float)))
        self.milp.linearise(self.points, self.surveyor.envelope(search, self.points))
        self.milp.update(search, self.points)
        self.names = [name for block in self.model.column_blocks for name in block.names()]

    def solve(self, *, free, reach=0.0, fixed=None):
        self.milp.restrict(self.search, self.points, np.full(len(self.points.open), free), reach)
        for name, value in (fixed or {}).items():
            column = self.names.index(name)
            self.model.lower[column] = self.model.upper[column] = value
        solution = open_solver("highs", self.model).solve(
            Effort(120, gap=0.02, quick=True, sub_mips=False)
        )
        self.values, self.objective = solution.values, solution.objective
        return self.values

    def value(self, name):
        return self.values[self.names.index(name)]


@pytest.mark.parametrize("formula", ["H-W", "D-W", "C-M"])
def test_it_reproduces_epanet_at_its_operating_points(town, problem_of, formula):
    site = town(*LOW_FINALS, "pressure.min=5", "tariff.peak_price_per_kw=0.5", formula=formula)
    factors = np.array([[1.0], [1.2], [0.7], [1.1]])
    problem = problem_of(site, 0.25, demand_factors=factors)
    posed = Posed(site, problem, MIXED)
    values, reference = posed.solve(free=False), posed.points.candidate
    assert reference.holds
    assert posed.milp.levels_m(values) == pytest.approx(reference.outcome.levels_m, abs=1e-4)
    assert posed.milp.commands(values) == pytest.approx(MIXED, abs=1e-4)
    assert posed.objective / DAY_COST == pytest.approx(reference.objective, rel=1e-4)


@pytest.mark.parametrize("setting", [20, 27, 33, 70])
def test_it_predicts_another_schedule_through_every_state_of_the_valves(town, problem_of, setting):
    """At 20 m the PRV is shut by its outlet, at 27 it shares with the tower, at 70 it is open."""
    site = town(
        "solver.pipe_segments=5", "pumps.main.speed=[1, 1]", edit=("PRV  27", f"PRV {setting}")
    )
    posed = Posed(site, problem_of(site), MIXED > 0)
    other = np.roll(MIXED > 0, 1, axis=0)
    fixed = {
        f"on_{k}_{link}": other[k, n] for k in range(4) for n, link in enumerate(site.commanded)
    }
    values = posed.solve(free=True, fixed=fixed)
    simulated = posed.search.evaluate(other.astype(float))
    assert np.abs(simulated.outcome.levels_m - posed.points.levels_m[1:]).max() > 0.5
    assert posed.milp.levels_m(values) == pytest.approx(simulated.outcome.levels_m, abs=0.1)
    outlets_m = posed.surveyor.along(posed.search, simulated).heads_m[:, 4]
    assert [posed.value(f"head_{k}_lower") for k in range(4)] == pytest.approx(outlets_m, abs=1.0)


def test_on_its_own_it_finds_a_cheaper_schedule_that_epanet_bears_out(two_pumps, problem_of):
    site = two_pumps("horizon.hours=4", "tanks.tank.final_level=1.5")
    posed = Posed(site, problem_of(site, 13), [[0.85, 0]] * 4)
    values = posed.solve(free=True, reach=0.05)
    commands = posed.milp.commands(values)
    simulated = posed.search.evaluate(commands)
    assert not commands[2:].any(axis=1).all()  # 15:00 and 16:00 are dear
    assert simulated.objective < 0.8 * posed.points.candidate.objective
    assert posed.milp.levels_m(values) == pytest.approx(simulated.outcome.levels_m, abs=0.1)


def test_the_second_of_equal_pumps_runs_only_with_the_first(two_pumps, problem_of):
    site = two_pumps("horizon.hours=2")
    posed = Posed(site, problem_of(site), [[0.85, 0]] * 2)
    assert posed.solve(free=True, reach=1, fixed={"on_0_P1": 1, "on_0_P2": 0}) is not None
    assert posed.solve(free=True, reach=1, fixed={"on_0_P1": 0, "on_0_P2": 1}) is None


def test_a_pressure_floor_keeps_a_pump_running(two_pumps, problem_of):
    def hours_running(*overrides):
        site = two_pumps("horizon.hours=2", "tanks.tank.final_level=0.5", *overrides)
        posed = Posed(site, problem_of(site), [[0.85, 0]] * 2)
        return (posed.milp.commands(posed.solve(free=True, reach=0.05)) > 0).sum()

    assert hours_running() == 0
    assert hours_running("pressure.nodes.outlet=13.2") == 2


def test_a_switching_cost_and_a_limit_on_starts_each_stop_a_rest(two_pumps, problem_of):
    def starts(*overrides):
        site = two_pumps("horizon.hours=4", "tanks.tank.final_level=1.5", *overrides)
        posed = Posed(site, problem_of(site, 13), [[0.85, 0]] * 4)
        on = posed.milp.commands(posed.solve(free=True, reach=0.05)) > 0
        return (on & ~np.roll(on, 1, axis=0)).sum()

    assert starts() > 0
    assert starts('pumps."*".start_cost=50') == starts('pumps."*".max_starts_per_day=0') == 0


def test_the_example_fits_gurobis_evaluation_licence(two_pumps):
    model = PiecewiseMilp(Elements(two_pumps("pressure.min=10")), 0.0).model
    assert max(model.column_count, model.row_count) <= 2000
