"""Files that EPANET 2.0 to 2.2 open, and networks that lack the usual parts."""

import pytest

from milops_rt.errors import InputError
from milops_rt.network.reading import parse_network
from tests.support.networks import CASCADE, changed


def read(*pairs):
    return parse_network(changed(CASCADE, *pairs), "old.inp")


@pytest.mark.parametrize(
    ("numbers", "keywords", "curve"),
    [
        ("32.0 30.0", "HEAD big", ""),
        ("9", "POWER 9", ""),
        ("43 32 30 12 50 60", "HEAD three", " three 0 43\n three 30 32\n three 50 12\n"),
    ],
)
def test_a_pump_given_by_bare_numbers_is_the_pump_that_they_describe(numbers, keywords, curve):
    usual = read(("HEAD big", keywords), ("[CURVES]\n", f"[CURVES]\n{curve}"))
    assert read(("HEAD big", numbers)).pumps == usual.pumps


def test_stale_tags_are_ignored_and_demands_may_be_multiplied():
    more = "[TAGS]\n NODE gone x\n NODE low_town old\n[QUALITY]\n gone 1\n[DEMANDS]\n MULTIPLY 2\n"
    town = read(("[END]", f"{more}[END]")).nodes["low_town"]
    assert (town.tag, town.demands[0].base_m3s) == ("old", pytest.approx(0.02, rel=1e-3))


def test_a_tank_of_no_diameter_is_a_reservoir_at_its_level():
    network = read((" 4 9 0", " 4 0 0"))
    assert [tank.id for tank in network.tanks] == ["low"]
    assert network.nodes["high"].head_m == pytest.approx(62)


def test_a_volume_curve_that_falls_is_named():
    with pytest.raises(InputError, match=r"old\.inp: curve vol, the volume of tank high, falls"):
        read((" 4 9 0", " 4 9 0 vol"), ("[CURVES]", "[CURVES]\n vol 0 900\n vol 4 0"))
