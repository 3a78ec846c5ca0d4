import pytest

from milops_rt.errors import SolverError
from milops_rt.solvers import selection
from milops_rt.solvers.interface import Effort
from milops_rt.solvers.model import Model
from milops_rt.solvers.selection import EVALUATION_LICENCE, describe_gurobi, open_solver


@pytest.fixture
def too_large():
    if describe_gurobi() != EVALUATION_LICENCE:
        pytest.skip("needs Gurobi's evaluation licence")
    model = Model()
    on = model.add_columns("on", 2001, upper=1, cost=range(1, 2002), integer=True)
    model.add_terms(model.add_rows("two_running", lower=2), on)
    return model


@pytest.fixture
def without_gurobi(monkeypatch):
    monkeypatch.setattr(selection, "find_spec", lambda _: None)


def test_auto_takes_gurobi_when_its_licence_takes_the_model(day):
    pytest.importorskip("gurobipy")
    solver = open_solver("auto", day().model)
    assert solver.solve(Effort(60)).values is not None
    assert solver.name == "gurobi"


def test_auto_hands_too_large_a_model_to_highs_and_stays_there(too_large):
    solver = open_solver("auto", too_large)
    assert solver.solve(Effort(60)).objective == pytest.approx(3)
    assert solver.solve_relaxation(60).objective == pytest.approx(3)
    assert (solver.name, solver.builds) == ("highs", 1)


def test_gurobi_explains_too_large_a_model(too_large):
    with pytest.raises(SolverError, match=r'2001 columns.*too large.*solver.name = "highs"'):
        open_solver("gurobi", too_large).solve(Effort(60))


def test_auto_takes_highs_without_gurobi(without_gurobi, day):
    assert open_solver("auto", day().model).name == "highs"
    assert describe_gurobi() is None


def test_asking_for_a_missing_gurobi_says_how_to_install_it(without_gurobi, day):
    with pytest.raises(SolverError, match=r"milops-rt\[gurobi\]"):
        open_solver("gurobi", day().model)
