"""A configuration means the same however it was saved."""

import pytest

from milops_rt.config.loading import load_config
from milops_rt.errors import InputError

CLEAN = """[network]
inp = "réseau.inp"
[solver]
name = "highs"
[[tariff.bands]]
price = 0.2
days = ["mon"]
[tanks.Tank]
min_level = 0.5
"""
SAVINGS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 and crlf": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "keys": CLEAN.replace("network", "NETWORK").replace("min_l", "Min_L").encode(),
    "choices": CLEAN.replace("highs", "HiGHS").replace('"mon"', '"Monday"').encode(),
    "copied from a page": f"```toml\n{CLEAN}```\n".replace(" ", "\xa0").encode(),
}


@pytest.fixture
def load(tmp_path):
    def load(data, *overrides):
        (tmp_path / "a.toml").write_bytes(data)
        return load_config(tmp_path / "a.toml", overrides)

    return load


@pytest.mark.parametrize("saving", SAVINGS)
def test_savings(load, saving):
    assert load(SAVINGS[saving]) == load(CLEAN.encode())


def test_a_choice_on_the_command_line_may_be_in_any_case(load):
    assert load(CLEAN.encode(), "solver.name=Gurobi").solver.name == "gurobi"


def test_a_decimal_comma_is_named_with_its_line(load):
    with pytest.raises(InputError, match=r"a\.toml: .*line 9.*decimals with a point"):
        load(CLEAN.replace("0.5", "0,5").encode())
