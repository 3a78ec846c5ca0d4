import pytest

from tests.support.control_rig import SHORT


@pytest.fixture(scope="session")
def site(two_pumps):
    return two_pumps(SHORT, "tanks.tank.final_level=0.5")
