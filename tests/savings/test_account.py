"""The daily account, from a store that a controller wrote beside a simulated plant."""

import asyncio
import csv
import shutil
from dataclasses import replace
from datetime import date, timedelta

import pytest
from prometheus_client import CollectorRegistry

from milops_rt.control.controller import Controller
from milops_rt.daemon.accountant import Accountant
from milops_rt.errors import InputError
from milops_rt.reporting.account import AccountDay, by_day, by_month
from milops_rt.reporting.operator_page import render_page
from milops_rt.reporting.saving import compare
from milops_rt.runtime import SteppedClock, race, until
from milops_rt.savings.account_file import read_account
from milops_rt.savings.bookkeeping import advised_setpoints, next_day
from milops_rt.simulation.plant import Plant
from milops_rt.web.gauges import AccountGauges
from tests.support.command import milops_rt
from tests.support.histories import START, NightPlanner
from tests.support.operating import FLAWS, booked, operate

DAY = AccountDay(date(2027, 1, 4), "2027-01", "control", 24, 80, 500, 1, 30, 100, 50)


@pytest.fixture(scope="module")
def controlled(tmp_path_factory):
    return operate(tmp_path_factory.mktemp("state"), 2)


def test_the_account_matches_the_plants_true_cost_and_saving(controlled):
    site, record = controlled
    own = Plant(site, START, FLAWS)
    own.advance_to(record.end)
    (month,) = by_month(booked(site))
    assert (month.period, month.mode, month.days) == ("2027-01", "control", 2)
    assert month.cost == pytest.approx(record.cost, rel=0.01)
    assert month.saving_percent == pytest.approx(
        100 * compare(site, record, own.record()).fraction, abs=3
    )


def test_with_levels_alone_the_setpoints_stand_in_and_pushed_prices_are_recalled(tmp_path):
    site, record = operate(tmp_path, 1, "tariff.from_mqtt=true", signals={"level"})
    (day,) = by_day(booked(site))
    assert (day.cost, day.metered_percent) == (pytest.approx(record.cost, rel=0.01), 0)
    assert day.saving is not None


def test_in_advisory_mode_the_real_cost_is_the_one_without_the_controller(tmp_path):
    site, record = operate(tmp_path, 1, "control.mode=advisory")
    (entry,) = booked(site)
    assert entry.left_out and "the advice would have broken a limit" in entry.note
    (day,) = by_day([replace(entry, left_out=False)])
    assert day.mode == "advisory"
    assert day.cost == day.cost_without == pytest.approx(record.cost, rel=0.01)
    assert day.cost_with != pytest.approx(day.cost, rel=0.02)


def test_advice_is_one_plan_to_its_end_and_then_the_one_that_stood(site):
    def plan(hour, speed):
        command = {"on": True, "speed": speed, "changes": [{"minute": 30, "on": False, "speed": 0}]}
        starts = [(START + timedelta(hours=hour + n)).isoformat() for n in range(2)]
        return {"steps": [{"start": s, "pumps": {"lift": command}, "links": {}} for s in starts]}

    plans = [plan(hour, speed) for hour, speed in ((-1, 0.6), (0, 0.7), (1, 0.8), (2, 0.9))]
    found = list(advised_setpoints(site, plans, START))
    assert [s.speed for s in found] == [0.7, 0, 0.7, 0, 0.9, 0, 0.9, 0]
    assert [s.valid_from for s in found] == [START + timedelta(minutes=30 * n) for n in range(8)]


def test_a_month_adds_its_highest_peaks_and_leaves_out_days_not_compared():
    days = [DAY, replace(DAY, peak_cost=40, other_peak_cost=45), replace(DAY, other_cost=None)]
    (month,) = by_month(days)
    assert (month.cost, month.cost_with, month.cost_without, month.saving) == (280, 200, 250, 50)
    assert month.note.endswith("1.")


def test_the_command_works_out_unbooked_days_and_writes_nothing(controlled):
    folder = controlled[0].config.state.dir
    done = milops_rt("savings", folder / "cascade.toml", f"--set=state.dir='{folder}'", "--csv")
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert [row["period"] for row in rows] == ["2027-01-04", "2027-01-05", "2027-01"]
    savings = [float(row["saving"]) for row in rows]
    assert savings[0] + savings[1] == pytest.approx(savings[2], abs=0.02)
    assert not (folder / "account.json").exists()


async def test_the_daemon_books_keeps_and_shows_each_day(controlled, tmp_path):
    site, folder = controlled[0], shutil.copytree(controlled[0].config.state.dir, tmp_path / "s")
    accountant = Accountant(folder, lambda: site, SteppedClock(START + timedelta(days=2, hours=1)))
    async with asyncio.timeout(200):
        await race(accountant.run(), until(lambda: len(accountant.days) == 2))
    assert tuple(read_account(folder).days) == accountant.days
    assert next_day(site, folder, read_account(folder)) is None

    registry, (month,) = CollectorRegistry(), by_month(accountant.days)
    registry.register(AccountGauges(lambda: accountant.days))
    labels = {"period": "month", "mode": "control"}
    assert registry.get_sample_value("milops_account_saving", labels) == month.saving
    overview = Controller(site, NightPlanner(site)).overview(START)
    assert f"{abs(month.saving):.2f}" in render_page(site, overview, True, account=accountant.days)


def test_a_damaged_account_is_refused_and_kept(tmp_path):
    (tmp_path / "account.json").write_text("{")
    with pytest.raises(InputError, match="has not been changed"):
        read_account(tmp_path)


def test_each_demand_charge_counts_its_own_worst_day():
    parts = ({"site/maximum": 30, "site/peak": 0}, {"site/maximum": 20, "site/peak": 15})
    days = [replace(DAY, peak_cost=sum(p.values()), demand_costs=p) for p in parts]
    (month,) = by_month(days)
    assert (month.demand_cost, month.cost) == (45, 2 * DAY.cost + 45)
