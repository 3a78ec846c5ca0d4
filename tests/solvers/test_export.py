import highspy
import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.solvers.export import write_model
from milops_rt.solvers.model import INF, Model

OPTIMUM = 3 + 4 + 2 * 0.5 - 1.5


@pytest.fixture
def model():
    """Has a ranged row, a row with no bound, a free column, and IDs that clash once cleaned."""
    model = Model()
    on = model.add_columns("on", ["P/1", "P+1", "Pé 2"], upper=1, cost=[3, 4, 9], integer=True)
    bought = model.add_columns("bought", cost=2)
    head = model.add_columns("head", lower=-INF, cost=1)
    model.add_terms(model.add_rows("unused"), on, [1, 0, 1])
    supply = model.add_rows("supply", lower=10.5, upper=12)
    model.add_terms(supply, on, 5)
    model.add_terms(supply, bought)
    model.add_terms(model.add_rows("least_head", lower=-1.5), head)
    return model


@pytest.mark.parametrize("name", ["day.mps", "day.lp", "DAY.LP"])
def test_highs_reads_back_the_optimum_and_the_names(model, tmp_path, name):
    write_model(model, tmp_path / name)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str((tmp_path / name).rename(tmp_path / name.lower())))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(OPTIMUM)
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    assert values == pytest.approx(
        {"on_P.1": 1, "on_P.1~2": 1, "on_P..2": 0, "bought": 0.5, "head": -1.5}, abs=1e-5
    )
    assert "least_head" in highs.getLp().row_names_


@pytest.mark.parametrize("name", ["day.mps", "day.lp"])
def test_gurobi_reads_back_the_optimum(model, tmp_path, name):
    gurobipy = pytest.importorskip("gurobipy")
    write_model(model, tmp_path / name)
    with (
        gurobipy.Env(params={"OutputFlag": 0}) as env,
        gurobipy.read(str(tmp_path / name), env) as read,
    ):
        read.optimize()
        assert read.ObjVal == pytest.approx(OPTIMUM)
        assert np.isclose(read.getVarByName("bought").X, 0.5)


def test_an_unknown_suffix_is_refused_and_nothing_written(model, tmp_path):
    with pytest.raises(InputError, match=r"day\.txt.*\.mps or \.lp"):
        write_model(model, tmp_path / "day.txt")
    assert not list(tmp_path.iterdir())


def test_a_missing_folder_is_named(model, tmp_path):
    with pytest.raises(InputError, match=r"nowhere.*No such file"):
        write_model(model, tmp_path / "nowhere" / "day.lp")
