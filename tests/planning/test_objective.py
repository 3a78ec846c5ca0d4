"""The ranking, the MILPs and the beam price a schedule alike, on a network of any size."""

from dataclasses import replace

import numpy as np
import pytest

from milops_rt.control.single_day import single_day_problem
from milops_rt.limits.breaches import Rank
from milops_rt.limits.margins import LevelErrors
from milops_rt.planning.closed_loop import LiveTerms
from milops_rt.planning.modes.beam import Beam, BeamSearch
from milops_rt.planning.modes.cost_to_go import Bias
from milops_rt.planning.objective import DAY_COST, Objective
from milops_rt.planning.planner import Planner
from milops_rt.planning.search import Search
from milops_rt.planning.simulators import Simulators
from milops_rt.site.binding import load_site
from milops_rt.site.problem import Circumstances, PumpHistory, TankAge, Uncertainty
from milops_rt.site.schedule import Schedule
from milops_rt.solvers.interface import Effort
from milops_rt.solvers.selection import open_solver

FIXED = 'pumps."*".speed=[0.9, 0.9]'
COMMANDS = 0.9 * np.array([[0, 0], [1, 0], [1, 0], [0, 0], [0, 0], [0, 0]])
# A term, and the settings under which those commands pay for it.
CASES = {
    "energy": ["tanks.tank.final_level=1"],
    "below_band": ["tanks.tank.min_level=2.3"],
    "above_band": ["tanks.tank.max_level=2.6"],
    "final": ["tanks.tank.final_level=3.4"],
    "pressure": ["pressure.min=22.5"],
    "pump_flow": ['pumps."*".flow=[5, 50]'],
    "rules_money": ["tariff.peak_price_per_kw=2"],
    "starts": ['pumps."*".start_cost=3'],
    "rules_limit": ["groups.all.links=['P1', 'P2']", "groups.all.max_running=0"],
    "low_margin": ["tanks.tank.min_level=1.7"],
    "near_bottom": ["tanks.tank.min_level=2.25"],
    "high_margin": ["tanks.tank.max_level=3"],
    "water_2": ["tanks.tank.final_level=3.4"],
    "rules_margin": ["tanks.tank.max_age_hours=20", "tanks.tank.final_level=1"],
}
LIVE = ("low_margin", "near_bottom", "high_margin", "water_2")


def posed(two_pumps, term, *settings):
    """A search that has no choice but those commands."""
    site = two_pumps(
        FIXED, "horizon.hours=6", "control.start_cost_minutes=0", *CASES[term], *settings
    )
    problem = replace(single_day_problem(site)[0], forced=np.sign(COMMANDS), histories={})
    if term == "rules_margin":
        problem = replace(problem, circumstances=Circumstances(ages={"tank": TankAge(19.8 * 3600)}))
    if term in LIVE:
        problem = replace(
            problem, margins_m=np.full((6, 1), 0.4), uncertainty=Uncertainty((0,), {})
        )
    planner = Planner(site)
    search = planner._search(problem, 60)
    if term in LIVE:
        live = LiveTerms.of(site, search.simulators, problem, COMMANDS)
        search.weigh(replace(live, margins=replace(live.margins, pump_m3s=np.zeros((2, 2)))))
    found = search.evaluate(COMMANDS)
    assert abs({n: v for n, _, v in search.objective.terms(found, found.outcome)}[term]) > 1e-3
    return planner, search, found


@pytest.mark.parametrize("formulation", ["modes", "piecewise"])
@pytest.mark.parametrize("term", CASES)
def test_the_milp_pays_what_the_ranking_does(two_pumps, term, formulation):
    planner, search, found = posed(two_pumps, term, f"solver.formulation={formulation}")
    model = planner._formulation.model_around(search, found)
    objective = open_solver("highs", model).solve(Effort(60)).objective / DAY_COST
    # The piecewise model backs off a little from every limit, and most from a pump's flow.
    loosely = 0.3 if term == "pump_flow" else 0.05
    assert objective == pytest.approx(found.merit, rel=1e-3 if formulation == "modes" else loosely)


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize("term", CASES)
def test_the_beam_pays_what_the_ranking_does(two_pumps, term, simulated):
    planner, search, found = posed(two_pumps, term)
    moves, spent = planner._modes.moves(search), []

    class Watched(BeamSearch):
        def _extend(self, k, before):
            self._simulated = range(6 * simulated)
            spent.append(super()._extend(k, before))
            return spent[-1]

    moves.resample(found)
    moves.round(None, moves.relax(), Bias(), Beam(4), kind=Watched)
    # A beam leaves out the starts of a station that it cannot move.
    held = {name: v for name, _, v in search.objective.terms(found, found.outcome)}.get("starts", 0)
    assert spent[-1].spent.min() == pytest.approx(found.merit - held, rel=1e-3)


def test_an_hour_out_of_the_band_costs_the_same_on_any_step(two_pumps):
    def hourly(minutes):
        site = two_pumps(f"horizon.step_minutes={minutes}")
        terms = Objective(site, single_day_problem(site)[0]).level_terms
        return [term.cost(np.array([-0.1]), 0) * 60 / minutes for term in terms]

    assert hourly(15) == pytest.approx(hourly(60)) and hourly(60)[1] > 0


def test_on_a_city_margins_do_not_outweigh_the_bill(wntr_networks, tmp_path):
    path = tmp_path / "net6.toml"
    path.write_text(f"[network]\ninp = '{wntr_networks / 'Net6.inp'}'\n[tariff]\nprice = 0.1\n")
    site = load_site(path, ["horizon.hours=2"])
    margins_m = LevelErrors(site).margins_m(2, 0.0)
    problem = replace(single_day_problem(site)[0], margins_m=margins_m)
    terms = Objective(site, problem).level_terms
    # A centimetre of every tank's margin, all day long.
    assert all(0.01 * ([1, 23] @ t.prices).sum() < 0.3 for t in terms if t.rank is Rank.MARGIN)
    assert np.median(margins_m[0]) < 0.25

    # EPANET diverges when these two start together, but only from the flows of the step before.
    running = {f"PUMP-{n}" for n in (3830, 3832, 3835, 3839, 3849, 3850, 3854)}
    commands = np.tile(
        [float(p.id in {*running, "PUMP-3837", "PUMP-3838"}) for p in site.pumps], (2, 1)
    )
    for histories, diverges in (({}, False), (dict.fromkeys(running, PumpHistory(on=True)), True)):
        search = Search(site, Simulators(site), replace(problem, histories=histories), 60)
        assert search.verify(Schedule(search.problem, commands)).outcome.unbalanced[0] == diverges
    assert [6, 7, 8, 9] in search.simulators.staggered
    staggered = search.evaluate(commands)
    assert staggered.commands[:, 8:10].tolist() == [[1, 0], [1, 1]]
    assert not staggered.outcome.unbalanced.any()
