import json

import pytest

import milops_rt
from tests.conftest import DAY_PRICES

SETTINGS = {"tariff": {"hourly": DAY_PRICES}, "solver": {"name": "highs"}}


def test_settings_override_a_configuration(two_pumps_toml):
    plan = milops_rt.plan(two_pumps_toml, {"horizon": {"hours": 6}, "solver": {"name": "highs"}})
    assert (plan.status, plan.solver, len(plan.steps)) == ("verified", "highs", 6)
    assert json.loads(json.dumps(plan.to_dict()))["cost"] == plan.cost


def test_a_wntr_model_is_planned_as_its_file_is_and_with_its_changes(wntr_networks):
    import wntr

    path = wntr_networks / "Net1.inp"
    model = wntr.network.WaterNetworkModel(str(path))
    from_file = milops_rt.plan(str(path), SETTINGS)
    assert milops_rt.plan(model, SETTINGS).cost == pytest.approx(from_file.cost, rel=1e-3)
    model.options.hydraulic.demand_multiplier = 0.5
    assert milops_rt.plan(model, SETTINGS).cost < 0.7 * from_file.cost


@pytest.mark.parametrize(
    ("source", "message"), [("absent.inp", "absent.inp"), (3, "Give the path")]
)
def test_bad_input_raises_one_kind_of_error(source, message):
    with pytest.raises(milops_rt.InputError, match=message):
        milops_rt.plan(source)
