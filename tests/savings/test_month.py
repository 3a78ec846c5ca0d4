"""The month's report, of two days. On the second, both pumps are out and a tank runs low."""

import csv
import json
import shutil
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from milops_rt.cli.app import app
from milops_rt.errors import InputError
from milops_rt.historian.power import load_power
from milops_rt.reporting.account import by_month
from milops_rt.reporting.day_detail import PumpHealth
from milops_rt.reporting.month import month_report
from milops_rt.reporting.month_files import months_text
from milops_rt.savings.account_file import Account, read_account, write_account
from milops_rt.savings.day_entry import Bookkeeper, DayRuns
from milops_rt.savings.stored_history import stored_history
from milops_rt.simulation.imperfections import Outage
from milops_rt.site.binding import load_site
from milops_rt.store.history import stored_day
from milops_rt.tariffs.bill import Billing, itemise
from tests.support.histories import START
from tests.support.operating import FLAWS, booked, operate

SETTINGS = (
    "tariff.demand_charges=[{name='peak', price_per_kw=2}]",
    "tariff.fixed_per_month=30",
    "tariff.tax_percent=10",
    "meters.'<b>'={pumps=['booster'], price=0.2, other_load_kw=1}",
    "tanks.low.min_level=0.1",
    "tanks.low.reserve=[{start='20:00', end='24:00', min_level=0.7}]",
)
OUT = (START + timedelta(hours=38), START + timedelta(hours=48))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    flaws = replace(FLAWS, outages=(Outage("lift", *OUT), Outage("booster", *OUT)))
    folder = tmp_path_factory.mktemp("state")
    rows = (f"{(START + timedelta(hours=n)).isoformat()},250\n" for n in range(60))
    (grid := folder / "grid.csv").write_text(f"time,g/kWh\n{''.join(rows)}")
    _, record = operate(folder, 2, *SETTINGS, f"carbon.file='{grid}'", flaws=flaws)
    grid.unlink()  # so the account has only the intensities that the plans were given
    return load_site(folder / "cascade.toml", [*SETTINGS, f"state.dir='{folder}'"]), record


@pytest.fixture(scope="module")
def days(run):
    write_account(
        run[0].config.state.dir, Account(days=(days := booked(run[0])), booked_to=days[-1].day)
    )
    return days


@pytest.fixture
def report(run, days):
    return json.loads(months_text(run[0], [month_report(run[0], days)], "json"))["months"][0]


def assert_adds_up(report):
    for table in (table for table in report.values() if isinstance(table, dict)):
        for key, total in table.get("total", {}).items():
            assert (total or 0) == pytest.approx(sum(line[key] or 0 for line in table["lines"]))
    assert report["saving"]["total"]["amount"] == report["summary"]["saving"]
    assert report["days"]["total"]["saving"] == report["summary"]["saving"]


def test_a_day_whose_saving_came_from_an_outage_is_marked_and_left_out(report, days):
    first, second, _ = report["days"]["lines"]
    assert days[1].other_cost > days[1].cost and second["saving"] is None
    assert "outage of pumps lift and booster" in second["note"] and "left out" in second["note"]
    assert first["note"] == "" and first["saving"] > 0
    assert [line["hours"] for line in report["outages"]["lines"]] == pytest.approx([10, 10], 0.02)
    assert report["summary"]["days_left_out"] == 1
    assert by_month(days)[0].saving == report["summary"]["saving"]


def test_breaches_hours_and_pumps_are_the_plants(run, report):
    record, minutes = run[1], {}
    for line in report["breaches"]["lines"]:
        key = line["kind"], line["id"]
        minutes[key] = minutes.get(key, 0) + line["minutes"]
    assert minutes["reserve", "low"] == pytest.approx(
        record.broken_s["reserve", "low"] / 60, abs=10
    )
    assert report["hours"]["total"]["hours"] == 48
    hours = {line["state"]: line["hours"] for line in report["hours"]["lines"]}
    assert hours["control"] > 30 and hours["fallback"] > 1 and hours["not running"] == 0
    for n, line in enumerate(report["pumps"]["lines"]):
        energy_kwh = record.energy_kwh[:, n].sum()
        assert line["hours_with"] == pytest.approx(record.running_s[:, n].sum() / 3600, abs=0.1)
        assert line["starts_with"] == pytest.approx(record.pump_starts[:, n].sum(), abs=1)
        assert line["kwh_per_m3_with"] == pytest.approx(
            energy_kwh / record.pumped_m3[:, n].sum(), 0.02
        )
    assert all(
        line["age_hours_with"] != line["age_hours_without"] for line in report["tanks"]["lines"]
    )
    assert not report["summary"]["water_age_settled"]


def test_totals_are_the_sums_of_their_lines_and_equal_the_bill_on_the_same_power(
    run, report, tmp_path
):
    site, power = run[0], run[1].ticks.power
    rows = (
        f"{(START + timedelta(seconds=int(s - power.edges_s[0]))).isoformat()},{a},{b}\n"
        for s, (a, b) in zip(power.edges_s, power.pumps_kw, strict=False)
    )
    (path := tmp_path / "power.csv").write_text(
        f"time,pump/lift/power,pump/booster/power\n{''.join(rows)}"
    )
    bills = itemise(site, load_power(site, path))[0]
    assert_adds_up(report)
    assert len(report["bill"]["lines"]) == 5
    assert report["bill"]["total"]["cost_with"] == pytest.approx(
        sum(b.total for b in bills), abs=0.03
    )
    assert report["carbon"]["total"]["tonnes_with"] == pytest.approx(
        sum(bill.energy_kwh for bill in bills) * 250e-6, abs=0.001
    )


def test_a_switch_that_shows_at_the_next_poll_is_dated_by_its_setpoint(run):
    (site, record), end = run, START + timedelta(days=1)
    history = stored_history(stored_day(site.config.state.dir, START, end), START, end)
    running = history.columns("pump_status", ["lift", "booster"]) > 0
    assert np.array_equal(running, record.ticks.between(START, end).energy_kwh > 0)


def test_each_second_counts_under_the_decision_that_held(run):
    decided = [(0, "optimised", False), (0.5, "paused", False), (1, "optimised", True)]
    decided += [(2, "blind", True), (5, "previous_plan", False)]
    runs = DayRuns(START.date(), "control", [(START + timedelta(hours=h), *d) for h, *d in decided])
    days = Bookkeeper(run[0], Billing(run[0]), None, learns=False).enter([], runs)
    month = month_report(run[0], days)
    assert [line["hours"] for line in month.tables["hours"].lines] == [0.5, 1, 1, 0.5, 1, 20]
    assert "Not compared: 04 Jan." in months_text(run[0], [month], "html")


def test_wear_is_the_trend_of_a_week_and_the_first_fit_does_not_tilt_it(run, days):
    def day(n):
        health = {"lift": PumpHealth(40 * (1 - 0.001 * n) if n else 45, None)}
        detail = replace(days[0].detail, health=health)
        return replace(days[0], day=days[0].day + timedelta(n), detail=detail)

    for count, trend in ((6, None), (10, -3.0)):
        lift = month_report(run[0], list(map(day, range(count)))).tables["pumps"].lines[0]
        assert (lift["head_trend_percent"], lift["efficiency_trend_percent"]) == (trend, None)


def test_users_names_stay_text(run, days):
    month = month_report(run[0], days)
    page, table = (months_text(run[0], [month], form) for form in ("html", "csv"))
    assert '<td class="text meter">&lt;b&gt;' in page and "<script" not in page
    assert ["2027-01", "bill", "'<b>", "Energy"] in [r[:4] for r in csv.reader(table.splitlines())]


def test_the_command_writes_the_report_or_says_what_is_wrong(run, report, tmp_path):
    def savings(*options):
        folder = run[0].config.state.dir
        settings = (f"--set={setting}" for setting in (*SETTINGS, f"state.dir='{folder}'"))
        arguments = ["savings", str(folder / "cascade.toml"), *settings, *map(str, options)]
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    assert json.loads(savings("--month=2027-01", "--json"))["months"] == [report]
    assert "* 2027-01-05: There was an outage" in savings("--report", tmp_path / "a.html")
    assert "Left out, for an outage or a breach: 05 Jan." in (tmp_path / "a.html").read_text(
        "utf-8"
    )
    with pytest.raises(InputError, match=r"a\.pdf: end the report's name with"):
        savings("--report", tmp_path / "a.pdf")
    with pytest.raises(InputError, match=r"'2027-1' is booked.*2027-01"):
        savings("--month=2027-1")


@pytest.mark.parametrize("release", ["first", "meters"])
def test_an_account_from_before_the_report_is_kept_and_carried_on(run, tmp_path, release):
    stored = Path(__file__).parents[1] / "stored" / "v1-accounts" / f"{release}.json"
    shutil.copy(stored, tmp_path / "account.json")
    site, account, old = run[0], read_account(tmp_path), json.loads(stored.read_text())
    assert account.own_controls.levels_m.tolist() == old["own_controls"]["levels_m"]
    write_account(tmp_path, replace(account, days=booked(site, account)))
    first, *later = json.loads((tmp_path / "account.json").read_text())["days"]
    assert old["days"][0].items() <= first.items() and len(later) == 1
    month = month_report(site, read_account(tmp_path).days)
    assert_adds_up(json.loads(months_text(site, [month], "json"))["months"][0])
    assert "Only costs were kept of the first 1 day" in months_text(site, [month], "html")
