import numpy as np
import pytest

from milops_rt.errors import SolverError
from milops_rt.solvers.interface import Effort, Status
from milops_rt.solvers.model import Model
from milops_rt.solvers.selection import open_solver

EXACT = Effort(60, gap=0)
ROOT_ONLY = Effort(60, node_limit=1, quick=True)


def test_an_updated_model_has_the_optimum_of_a_fresh_one_and_is_never_rebuilt(name, day):
    kept = day()
    solver, optima = open_solver(name, kept.model), set()
    for seed in range(12):
        kept.rewrite(seed)
        fresh = open_solver("highs", day(seed).model)
        solution, relaxed = solver.solve(EXACT), solver.solve_relaxation(60)
        assert solution.status == Status.OPTIMAL
        assert solution.objective == pytest.approx(fresh.solve(EXACT).objective, abs=1e-3)
        assert relaxed.objective == pytest.approx(fresh.solve_relaxation(60).objective, abs=1e-5)
        optima.add(round(solution.objective, 2))
    assert len(optima) == 12
    assert solver.builds == 1


def test_the_solver_keeps_its_own_model_object(name, day):
    kept = day()
    solver = open_solver(name, kept.model)
    solver.solve(EXACT)
    held = getattr(solver, f"_{name}")
    kept.rewrite(1)
    solver.solve(EXACT)
    assert getattr(solver, f"_{name}") is held


def test_a_new_row_is_sent_as_a_new_model(name, day):
    kept = day()
    solver = open_solver(name, kept.model)
    assert solver.solve(EXACT).values[kept.on].sum() > 1.5
    kept.model.add_terms(kept.model.add_rows("one_hour", upper=1), kept.on)
    assert solver.solve(EXACT).values[kept.on].sum() < 1.5
    assert solver.builds == 2


@pytest.mark.parametrize("complete", [False, True])
def test_a_start_is_accepted_after_the_model_has_changed(name, market_split, complete):
    model, start = market_split(slack=False)
    solver = open_solver(name, model)
    assert solver.solve(ROOT_ONLY).status == Status.NO_SOLUTION
    model.cost[:45] = np.arange(45) % 7
    solution = solver.solve(ROOT_ONLY, np.nan_to_num(start) if complete else start)
    assert solution.start_accepted
    assert solution.values[:45] == pytest.approx(start[:45])


def test_a_start_that_is_bettered_still_counts_as_accepted(name, day):
    kept = day()
    solution = open_solver(name, kept.model).solve(EXACT, kept.start(0))
    assert solution.start_accepted
    assert solution.values[kept.on].sum() > 1.5


def test_a_start_is_accepted_when_presolve_leaves_nothing_to_do(name, day):
    kept = day()
    kept.model.upper[kept.on] = 0
    assert open_solver(name, kept.model).solve(EXACT, kept.start(0)).start_accepted


def test_an_infeasible_start_is_not_reported_as_accepted(name, day):
    kept = day()
    kept.model.add_terms(kept.model.add_rows("some_running", lower=2), kept.on)
    solution = open_solver(name, kept.model).solve(EXACT, kept.start(0))
    assert solution.status == Status.OPTIMAL
    assert not solution.start_accepted


def test_the_last_solution_is_not_retried_without_a_start(name, market_split):
    model, start = market_split(slack=False)
    solver = open_solver(name, model)
    assert solver.solve(ROOT_ONLY, start).values is not None
    again = solver.solve(ROOT_ONLY)
    assert again.status == Status.NO_SOLUTION
    assert not again.start_accepted


def test_no_incumbent_gives_no_values_rather_than_all_pumps_off(name, market_split):
    solution = open_solver(name, market_split(slack=False)[0]).solve(ROOT_ONLY)
    assert (solution.status, solution.values, solution.objective) == (
        Status.NO_SOLUTION,
        None,
        None,
    )


def test_an_infeasible_model_says_so_and_recovers(name, day):
    kept = day()
    row = kept.model.add_rows("too_much_running", lower=13)
    kept.model.add_terms(row, kept.on)
    solver = open_solver(name, kept.model)
    for solution in (solver.solve(EXACT), solver.solve_relaxation(60)):
        assert (solution.status, solution.values) == (Status.INFEASIBLE, None)
    kept.model.row_lower[row] = 1
    assert solver.solve(EXACT).status == Status.OPTIMAL


@pytest.mark.parametrize("array", ["cost", "lower", "upper", "row_lower", "coefficients"])
def test_nan_is_refused_and_the_solver_recovers(name, day, array):
    kept = day()
    solver = open_solver(name, kept.model)
    optimum = solver.solve(EXACT).objective
    values = getattr(kept.model, array)
    good, values[0] = values[0], np.nan
    with pytest.raises(SolverError, match="not a number"):
        solver.solve(EXACT)
    values[0] = good
    assert solver.solve(EXACT).objective == pytest.approx(optimum)


def test_solves_that_ran_out_of_time_spoil_neither_later_solves_nor_their_starts(
    name, market_split
):
    """HiGHS stays interrupted, and times an LP by a clock that runs on from solve to solve."""
    model, start = market_split(slack=True)
    solver = open_solver(name, model)
    for _ in range(3):
        assert solver.solve(Effort(0.4, gap=0)).status != Status.OPTIMAL
    model.row_lower += 0.25
    model.row_upper += 0.25
    solution = solver.solve(Effort(1.0, node_limit=1), start)
    assert solution.start_accepted
    assert solution.objective < 2
    assert solver.solve_relaxation(1.0).status == Status.OPTIMAL


def test_duals_are_the_cost_of_raising_a_row(name):
    model = Model()
    flows = model.add_columns("flow", 2, cost=[2, 5], upper=[3, 9])
    model.add_terms(model.add_rows("demand", lower=4, upper=8), flows)
    model.add_terms(model.add_rows("spare", upper=7), flows[1])
    solution = open_solver(name, model).solve_relaxation(60)
    assert solution.values == pytest.approx([3, 1])
    assert solution.row_duals == pytest.approx([5, 0])


def test_nothing_is_printed(name, day, capfd):
    kept = day()
    solver = open_solver(name, kept.model)
    capfd.readouterr()
    solver.solve(EXACT, kept.start(0))
    solver.solve_relaxation(60)
    assert capfd.readouterr().out == ""
