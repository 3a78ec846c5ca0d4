import csv
import itertools
import json
import sys
from types import SimpleNamespace

import pytest
import structlog

from milops_rt.cli import main, replay_output


@pytest.fixture
def command(two_pumps_toml, monkeypatch, capsys, tmp_path):
    def run(*arguments):
        quick = ["--set", "solver.name=highs", "--set", "horizon.hours=3", "--days", "0.125"]
        words = ["milops-rt", "replay", two_pumps_toml, *quick, *arguments]
        monkeypatch.setattr(sys, "argv", list(map(str, words)))
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    yield run
    structlog.reset_defaults()


def test_json_has_a_plans_keys_and_the_files_agree_with_it(command, tmp_path):
    status, out, err = command("--json", "--csv", "steps.csv", "--report", "report.html")
    found = json.loads(out)
    assert (status, found["status"], found["breaches"]) == (0, "verified", [])
    assert found["steps"][0]["start"] == "2027-01-04T00:00:00+00:00"
    assert found["steps"][0]["pumps"]["P1"].keys() >= {"on", "speed"}
    assert found["saving"] == pytest.approx(
        found["baseline_cost"] - found["cost"] + found["storage_credit"], abs=1e-3
    )
    rows = list(csv.DictReader((tmp_path / "steps.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["tank tank level (m)"]) for row in rows] == pytest.approx(
        [step["tanks"]["tank"] for step in found["steps"]], abs=1e-4
    )
    assert f"{found['cost']:.2f}" in (tmp_path / "report.html").read_text("utf-8")
    assert "controller 100%" in err


def test_recorded_files_are_taken_from_the_working_folder(command, tmp_path):
    hours = [f"2022-10-{day} {hour:02}:00" for day in (23, 24) for hour in range(24)]
    (tmp_path / "p.csv").write_text("time,EUR/MWh\n" + "".join(f"{t},250\n" for t in hours))
    (tmp_path / "d.csv").write_text("time,a,b\n" + "".join(f"{t},1,2\n" for t in hours))
    records = ["--prices", "p.csv", "--demand", "d.csv", "--demand-column", "b", "--demand-shape"]
    found = json.loads(command(*records, "--start", "2022-10-24", "--json")[1])
    assert found["start"] == "2022-10-24T00:00:00+00:00"
    assert found["baseline_cost"] == pytest.approx(found["baseline"]["energy_kwh"] / 4, abs=0.01)
    assert "Demand follows the record." in found["notes"]


def test_a_breach_is_named_and_gives_status_1(command):
    outages = ["--outage", "P1,2027-01-04,9", "--outage", "P2,2027-01-04T00:00,9"]
    status, out, err = command(*outages, "--set", "tanks.tank.min_level=2")
    assert status == 1
    assert "tank tank falls to" in out
    assert "Baseline: level rules" in out
    assert '"replay_time": "2027-01-04T00:00:00+00:00"' in err


def test_a_slow_replay_says_once_how_to_shorten_it(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=itertools.count(0, 60).__next__)
    monkeypatch.setattr(replay_output, "time", clock)
    with replay_output.showing_progress() as progress:
        for share in (0, 0.02, 0.04):
            progress("controller", share)
    err = capsys.readouterr().err
    assert "controller 4%, about 48 min left" in err
    assert err.count("solver.time_limit_s") == 1


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--days", "0"], "--days"),
        (["--days", "nan"], "--days"),
        (["--days", "1e9"], "at most 3660"),
        (["--start", "24/10/2022"], "Write 2022-10-24"),
        (["--start", "9999-12-31"], "--start"),
        (["--demand-error", "10"], "--demand-error"),
        (["--demand-error", "nan"], "--demand-error"),
        (["--demand", "none.csv"], "none.csv"),
        (["--prices", "none.csv"], "none.csv"),
        (["--demand-shape"], "Add --demand"),
        (["--outage", "P1"], "ID,START,HOURS"),
        (["--outage", "P11,2027-01-04,2"], "Did you mean 'P1'"),
        (["--report", "no/report.html"], "no folder"),
        (["--report", "a", "--csv", "a"], "already reads or writes"),
        (["--demand", "a.csv", "--csv", "a.csv"], "already reads or writes"),
        (["--from-store", "--set", "state.dir=nowhere"], "no state.sqlite"),
    ],
)
def test_bad_input_is_explained_before_any_work(command, arguments, complaint):
    status, out, err = command(*arguments)
    assert (status, out) == (2, "")
    assert complaint in err
