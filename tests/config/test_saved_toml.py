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


OVER_A_LIMIT = {
    "key": (".".join("a" * 20_000) + " = 1", "nest only 32 deep"),
    "quoted key": (".".join(['"a,b"'] * 20_000) + "=1", "nest only 32 deep"),
    "inline key": ("x = {" + " . ".join("a" * 20_000) + " = 1}", "nest only 32 deep"),
    "brackets": ("x = " + "[" * 200 + "]" * 200, "nest only 32 deep"),
    "more brackets": ("x = " + "[" * 20_000, "nest only 32 deep"),
    "integer": ("x = " + "9" * 5000, "fit in 64 bits"),
    "hexadecimal": ("x = 0x" + "f" * 5000, "fit in 64 bits"),
    "shorter integer": ("x = " + "9" * 400, "fit in 64 bits"),
}


@pytest.mark.parametrize("kind", OVER_A_LIMIT)
def test_what_is_over_a_limit_is_refused_and_the_limit_named(load, kind):
    text, words = OVER_A_LIMIT[kind]
    with pytest.raises(InputError, match=rf"a\.toml: .*{words}"):
        load((CLEAN + text).encode())
    with pytest.raises(InputError, match=rf"--set .*{words}"):
        load(CLEAN.encode(), f"site.{text}")


def test_dots_in_comments_texts_and_lists_of_numbers_are_no_deep_key(load):
    dots = ".a" * 99
    more = f"# it's {dots}\n[mqtt]\nprefix = \"\\\"{dots}\"\nusername = '''\n'{dots}'''\n"
    config = load((CLEAN + more).encode(), f"tariff.hourly={[0.1] * 24}", "tariff.bands=[]")
    assert (config.mqtt.prefix, config.mqtt.username) == (f'"{dots}', f"'{dots}")
