import json
import subprocess
import sys

import pytest

from tests.support.command import milops_rt
from tests.support.networks import CASCADE


@pytest.fixture
def config(tmp_path):
    (tmp_path / "site.inp").write_text(CASCADE.replace("booster", "b[red]"))
    path = tmp_path / "site.toml"
    path.write_text("[network]\ninp = 'site.inp'\n[horizon]\nhours = 8\n[solver]\nname = 'highs'\n")
    return path


def test_json_has_the_contracts_fields_and_files_are_written(config, tmp_path):
    files = {"--report": "r.html", "--export-inp": "p.inp", "--export-model": "m.lp"}
    done = milops_rt("plan", config, "--json", *sum(files.items(), ()), cwd=tmp_path)
    plan = json.loads(done.stdout)
    assert (done.returncode, plan["status"], plan["breaches"]) == (0, "verified", [])
    assert plan["solver"] == "highs" and plan["cost"] > 0 and len(plan["steps"]) == 8
    step = plan["steps"][0]
    assert step["start"] == "2027-01-04T00:00:00+00:00" and set(step["tanks"]) == {"low", "high"}
    assert set(step["pumps"]["lift"]) == {"on", "speed"}
    assert "tank_balance_0_low" in (tmp_path / "m.lp").read_text()
    assert all((tmp_path / name).stat().st_size > 1000 for name in files.values())


def test_a_breach_is_shown_in_the_table_and_the_exit_status(config):
    done = milops_rt("plan", config, "--set", "pressure.min=80")
    assert done.returncode == 1
    assert "b[red]" in done.stdout and "below its floor of 80 m" in done.stdout


def test_an_input_is_never_overwritten(config):
    done = milops_rt("plan", config, "--export-inp", config.with_suffix(".inp"))
    assert done.returncode == 2 and "site.inp" in done.stderr and not done.stdout


def test_a_price_series_chooses_the_day(config, tmp_path):
    rows = [f"2020-03-0{day}T{hour:02}:00:00Z,0.{day}" for day in (2, 3) for hour in range(24)]
    (tmp_path / "prices.csv").write_text("\n".join(["time,price (EUR/kWh)", *rows]))
    first, second = (
        json.loads(
            milops_rt("plan", config, "--json", "--set", "tariff.file=prices.csv", *more).stdout
        )
        for more in ((), ("--start", "2020-03-03"))
    )
    assert first["steps"][0]["start"].startswith("2020-03-02")
    assert second["cost"] == pytest.approx(1.5 * first["cost"], rel=0.01)


def test_the_list_of_commands_imports_nothing_heavy():
    heavy = {"numpy", "highspy", "aiohttp", "aiomqtt", "wntr", "jinja2", "pydantic"}
    code = "import sys, milops_rt.cli.app; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
