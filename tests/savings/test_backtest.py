"""The controller against the recorded days."""

import json
import re
from datetime import timedelta

import pytest

from milops_rt.config.tariffs import PLACEHOLDER_PRICES
from milops_rt.historian.loading import chosen_days
from milops_rt.reporting.backtest_result import backtest_json
from milops_rt.reporting.month import backtest_months
from milops_rt.reporting.month_files import months_text
from milops_rt.reporting.saving import compare
from milops_rt.savings.backtest import backtest
from milops_rt.savings.fitted import fit
from milops_rt.savings.recorded_study import RetracedPlant
from tests.support.command import milops_rt
from tests.support.histories import START, NightPlanner, cascade_toml, recorded


@pytest.fixture
def short_sighted(site_from_text, site):
    settings = ['tanks."*".min_level=0.5', 'tanks."*".final_level=0.5', "horizon.hours=2"]
    return site_from_text(
        site.network.text, *settings, "tariff.peak_price_per_kw=0.5", "control.learn=false"
    )


def test_the_sites_own_controls_save_nothing_against_their_own_record(site, history):
    retraced = fit(site, history()).retraced
    plant = RetracedPlant(site, retraced)
    plant.advance_to(retraced.history.end)
    assert compare(site, plant.record(), retraced.record).fraction == pytest.approx(0, abs=0.02)


def test_the_saving_adds_up_lies_in_its_range_and_is_the_reports(short_sighted, history):
    site = short_sighted
    days = chosen_days(site, history(), None, 2)
    result = backtest(site, days, planner=NightPlanner(site), books_days=True)
    found = backtest_json(site, result)
    low, high = found["saving_range_percent"]
    assert 0 < low < found["saving_percent"] < high < low + 15
    assert found["recorded_cost"] - found["cost"] == pytest.approx(found["saving"], abs=1e-3)
    assert sum(found["saving_split"].values()) == pytest.approx(found["saving"], abs=1e-3)
    assert found["saving_split"]["tariff"] > 0.5 * found["saving"]
    assert found["saving_split"]["other"] == 0
    (month,) = backtest_months(site, result)
    assert month.summary["saving"] == pytest.approx(found["saving"], abs=0.03)
    assert month.tables["bill"].total["cost_without"] == pytest.approx(
        found["recorded_cost"], abs=0.02
    )
    assert found["water_age_hours"].keys() == {"low", "high"}
    assert found["water_age_hours"] != pytest.approx(found["baseline_water_age_hours"], rel=0.02)
    assert "This is a backtest" in months_text(site, [month], "html")


def test_the_first_plan_knows_nothing_of_the_history(short_sighted, history):
    site, planner = short_sighted, NightPlanner(short_sighted, stop_after=1)
    with pytest.raises(KeyboardInterrupt):
        backtest(site, chosen_days(site, history(), None, 1), planner=planner)
    assert {factor for p in planner.problems[0].periods for factor in p.demand_factors} <= {1.0}


def test_an_interrupted_backtest_resumes(short_sighted, history, tmp_path):
    site, file = short_sighted, tmp_path / "progress.json"
    day = chosen_days(site, history(), START + timedelta(days=1), 0.5)
    with pytest.raises(KeyboardInterrupt):
        backtest(site, day, resume=file, planner=NightPlanner(site, stop_after=5))
    whole, rest = NightPlanner(site), NightPlanner(site)
    resumed = backtest(site, day, resume=file, planner=rest).replay.record
    assert resumed.cost == pytest.approx(
        backtest(site, day, planner=whole).replay.record.cost, 1e-3
    )
    assert len(rest.problems) < len(whole.problems)


def test_the_command_leads_with_what_spoils_the_saving_and_then_gives_it(tmp_path):
    export, page = recorded().write(tmp_path / "a.csv"), tmp_path / "a.html"
    options = ["--days=0.25", "--set=horizon.hours=6", "--set=solver.time_limit_s=5"]
    options += [f"--set=tariff.hourly={list(PLACEHOLDER_PRICES)}", "--set=tanks.low.min_level=2.3"]
    options += ["--month-report", tmp_path / "month.csv"]
    done = milops_rt(
        "backtest", cascade_toml(tmp_path), "--history", export, "--report", page, *options
    )
    lead, saving = done.stdout.split("\nSaving: ")
    assert re.match(r"Breach for \d+ min from .*tank low falls.*baseline has it too for", lead)
    assert "placeholder" in lead and "range" in saving.splitlines()[0]
    assert "still the placeholder" in page.read_text(encoding="utf-8").split('class="tiles"')[0]
    assert "Where the saving comes from" in page.read_text(encoding="utf-8")
    assert "still the placeholder" in (tmp_path / "month.csv").read_text(encoding="utf-8")


def test_a_model_that_cannot_follow_the_record_claims_nothing(tmp_path):
    rows = [row | {"pump/lift/status": 1 - row["pump/lift/status"]} for row in recorded().rows]
    export = recorded().write(tmp_path / "a.csv", rows=rows[:576], without=["flow", "power"])
    options = ["--history", export, "--json", "--report", tmp_path / "a.html"]
    done = milops_rt("backtest", cascade_toml(tmp_path), *options)
    found = json.loads(done.stdout)
    assert (done.returncode, found["status"]) == (1, "no_claim")
    assert found["cost"] is found["saving_percent"] is found["saving_range_percent"] is None
    assert "No saving is claimed" in (tmp_path / "a.html").read_text(encoding="utf-8")
