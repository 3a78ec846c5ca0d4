import pytest

from tests.conftest import DAY_PRICES
from tests.support.replaying import town

MARKUP = ["<img/src=/x>", "</title><script>f()</script>", "a'onclick='f()", "=1+1", "{{7*7}}&lt"]


@pytest.fixture(scope="session")
def big_site(site_from_text):
    """Eleven pumps and seven tanks, some with markup for IDs."""
    pumps = [*MARKUP, "Pompe_de_la_Côte_n°1_secours", *(f"PU{n}" for n in range(7, 12))]
    tanks = [*MARKUP, "007", "T7"]
    text = town(pumps, tanks, source="<b>source")
    return site_from_text(text, f"tariff.hourly={DAY_PRICES}", "pressure.min=20")


@pytest.fixture(scope="session")
def big_schedule():
    return [[(hour + n) % 4 == 0 for n in range(11)] for hour in range(24)]
