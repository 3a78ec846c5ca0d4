import pytest

from milops_rt.control.single_day import single_day_problem
from milops_rt.planning.planner import Planner
from tests.support.rule_networks import TWO_WELLS

GROUPS = (
    "groups.cheap.links=['cheap']",
    "groups.dear.links=['from_deep']",
    "groups.both.links=['cheap', 'dear']",
)


@pytest.fixture(scope="session")
def wells(site_from_text):
    return lambda *settings: site_from_text(TWO_WELLS, *GROUPS, *settings)


@pytest.fixture(scope="session")
def planned():
    return lambda site: Planner(site).plan(single_day_problem(site)[0])


@pytest.fixture(scope="session")
def unruled(wells, planned):
    return planned(wells())
