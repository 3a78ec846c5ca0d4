"""An .inp file gives the same network however it was saved."""

import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.network.outcome import Period, Setup, State
from milops_rt.network.reading import parse_network, read_network
from milops_rt.network.simulator import Simulator
from milops_rt.network.toolkit import Project

RULE = "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME >= 6 AM\nTHEN PUMP P2 STATUS IS OPEN\n"
CONTROL = "[CONTROLS]\nLINK P1 CLOSED AT TIME 2"


@pytest.fixture(scope="module")
def text(two_pumps_toml):
    return two_pumps_toml.with_suffix(".inp").read_text()


def with_sections(text, *sections):
    return text.replace("[END]", "\n".join([*sections, "[END]"]))


def day_of_levels(network, commanded=()):
    periods = [Period(hour * 3600, 3600) for hour in range(12)]
    start = State(np.array([tank.initial_level_m for tank in network.tanks]))
    left_to_the_file = np.full((len(periods), len(commanded)), np.nan)
    return Simulator(network, Setup(commanded)).run(periods, left_to_the_file, start).levels_m


SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16 and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": lambda text: text.replace("town", "Château").encode("cp1252"),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "long comment": lambda text: text.replace("[PIPES]", "[PIPES]\n;" + "word " * 400).encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_the_simulation_does_not_depend_on_how_the_file_was_saved(text, tmp_path, saving):
    text = with_sections(text, CONTROL, RULE)
    (tmp_path / "a.INP").write_bytes(SAVINGS[saving](text))
    expected = day_of_levels(parse_network(text, "clean.inp"))
    assert day_of_levels(read_network(tmp_path / "a.INP")) == pytest.approx(expected)


def test_a_file_saved_by_epanet_2_3(wntr_networks, tmp_path):
    original = read_network(wntr_networks / "Net3.inp")
    Project(original.text, "Net3.inp")("saveinpfile", str(tmp_path / "saved.inp"))
    saved = read_network(tmp_path / "saved.inp")
    assert "[LEAKAGE]" in saved.text
    assert day_of_levels(saved) == pytest.approx(day_of_levels(original), abs=1e-3)


def test_disabled_controls_and_rules_stay_disabled(text):
    network = parse_network(with_sections(text, f"{CONTROL} Disabled", f"{RULE}DISABLED"), "a.inp")
    assert (network.controls, network.ruled_links) == ((), frozenset())
    expected = day_of_levels(parse_network(text, "clean.inp"))
    assert day_of_levels(network, commanded=("P1", "P2")) == pytest.approx(expected)


def test_a_line_that_epanet_would_cut_is_refused(text):
    with pytest.raises(InputError, match=r"a\.inp, line \d+: EPANET reads at most"):
        parse_network(with_sections(text, "[PATTERNS]\nlong" + " 1.0000" * 168), "a.inp")


def test_a_decimal_comma_is_named_with_its_line(text):
    with pytest.raises(InputError, match=r"a\.inp, line 15: illegal numeric value 2,5"):
        parse_network(text.replace("230  2.5", "230  2,5"), "a.inp")
