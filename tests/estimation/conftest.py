import pytest

from tests.support.aged_plant import AGED, LOGGED, history
from tests.support.networks import CASCADE


@pytest.fixture(scope="session")
def file_site(site_from_text):
    return site_from_text(CASCADE, LOGGED)


@pytest.fixture(scope="session")
def aged_site(site_from_text):
    return site_from_text(AGED, LOGGED)


@pytest.fixture(scope="session")
def five_days(aged_site):
    return history((aged_site, 120))
