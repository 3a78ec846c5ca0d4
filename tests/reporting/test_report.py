import csv
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.reporting.axes import TimeAxis
from milops_rt.reporting.charts import line_chart
from milops_rt.reporting.network_map import WIDTH, draw_map
from milops_rt.reporting.record import plan_record
from milops_rt.reporting.replay_csv import write_replay_csv
from milops_rt.reporting.replay_result import ReplayCycle, ReplayResult
from milops_rt.reporting.report import write_plan_report, write_replay_report
from milops_rt.reporting.saving import compare
from milops_rt.site.binding import load_site
from tests.support.browser import evaluate
from tests.support.replaying import HOUR, plan_of, town


def result_of(site, record, baseline):
    cycles = tuple(
        ReplayCycle(start, "step", "optimised", 0.25, "highs") for start in record.starts
    )
    saving = compare(site, record, baseline)
    return ReplayResult(record, baseline, "level rules", saving, cycles, ("<img src=/note>",))


@pytest.fixture(scope="module")
def big_result(big_site, big_schedule):
    runs = (plan_of(big_site, commands) for commands in (big_schedule, [[1] * 11] * 24))
    return result_of(big_site, *(plan_record(big_site, plan) for plan in runs))


def test_the_report_is_whole_in_one_file_and_ids_stay_text(big_site, big_result, tmp_path):
    write_replay_report(big_site, big_result, tmp_path / "report.html")
    seen, fetched = evaluate(
        (tmp_path / "report.html").read_text("utf-8"),
        """{
            sections: all("section[id]").filter(e => box(e).height > 40).map(e => e.id),
            pumps: all("#pumps tbody td:first-child").map(e => e.textContent),
            tanks: all("#levels .id").map(e => e.textContent),
            labels: all("#map text").map(e => e.textContent),
            lines: all("#levels .plot .measured, #levels .plot .baseline").map(e => box(e).width),
            injected: all("img, [onclick]").length + all("script").length - 1,
            overflow: document.documentElement.scrollWidth - innerWidth,
            text: document.body.innerText,
        }""",
    )
    assert seen["sections"] == (
        [
            "caveats",
            "breaches",
            "saving",
            "schedule",
            "levels",
            "pumps",
            "pressures",
            "latency",
            "map",
            "notes",
        ]
    )
    assert seen["pumps"] == list(big_site.commanded)
    assert seen["tanks"] == [tank.id for tank in big_site.tanks]
    assert {"<b>source", "<img/src=/x>", "007"} <= set(seen["labels"])
    assert len(seen["lines"]) == 14
    assert min(seen["lines"]) > 900
    assert (seen["injected"], fetched) == (0, ["/"])
    assert seen["overflow"] <= 0
    assert f"{big_result.baseline.cost:.2f}" in seen["text"]


def test_a_plans_report_names_its_breaches_in_the_files_units(net3_toml, tmp_path):
    site = load_site(net3_toml)
    write_plan_report(site, plan_of(site, [[0, 0, 0]] * 24), tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text("utf-8")
    for expected in ("Limits breached", "tank 1 runs empty", "Lowest pressures (psi)", "32.10 ft"):
        assert expected in page
    assert "Saving" not in page
    assert not re.search(r"\b(nan|inf)\b|https?:", page)


def test_a_long_replay_is_also_shown_week_by_week(two_pumps, tmp_path):
    site = two_pumps()
    day = plan_record(site, plan_of(site, [[0.85, 0]] * 24))
    by_step = {
        name: np.concatenate([value] * 20)
        for name, value in vars(day).items()
        if isinstance(value, np.ndarray) and len(value) == 24
    }
    record = replace(day, starts=tuple(day.starts[0] + n * HOUR for n in range(480)), **by_step)
    write_replay_report(site, result_of(site, record, record), tmp_path / "report.html")
    weeks = re.findall(r"<summary>From Mon (\d+)", (tmp_path / "report.html").read_text("utf-8"))
    assert weeks == ["04", "11", "18"]


def test_no_cell_of_the_csv_is_an_id_on_its_own(big_site, big_result, tmp_path):
    write_replay_csv(big_site, big_result, tmp_path / "steps.csv")
    headings, *rows = csv.reader((tmp_path / "steps.csv").read_text("utf-8-sig").splitlines())
    assert {"pump =1+1 speed", "tank 007 level (m)"} <= set(headings)
    assert all(heading[0].isalpha() for heading in headings)
    table = np.array([row[1:] for row in rows], dtype=float)
    assert table[:, 0].sum() == pytest.approx(big_result.record.cost)


def test_draining_the_tank_is_no_saving(site_from_text):
    site = site_from_text(town(["p"], ["t"]))
    short, full = (
        plan_record(site, plan_of(site, [[hour % every == 0] for hour in range(24)]))
        for every in (4, 3)
    )
    saving = compare(site, short, full)
    assert saving.cost < 0.8 * saving.baseline_cost
    assert saving.extra_water_m3 < 0
    assert saving.fraction == pytest.approx(0, abs=0.02)


def test_a_long_line_keeps_its_extremes():
    times = [datetime(2022, 1, 1, tzinfo=UTC) + n * HOUR for n in range(9000)]
    values = np.zeros(9000)
    values[[4321, 7001]] = -1, 1
    chart = line_chart(TimeAxis(times[0], times[-1], UTC), times, {"measured": values})
    ys = np.array(chart.shapes[0].path[1:].split(), dtype=float)[1::2]
    assert len(ys) <= 2002
    assert [ys.min(), ys.max()] == pytest.approx(chart.values.y([1, -1]), abs=0.1)


def test_ticks_follow_the_local_clock_across_its_change():
    start = datetime(2022, 10, 29, 22, tzinfo=UTC)
    axis = TimeAxis(start, start + timedelta(hours=25), ZoneInfo("Europe/Paris"), most_ticks=5)
    assert [(tick.label, tick.percent) for tick in axis.ticks] == (
        [("Sun 30", 0), ("06:00", 28), ("12:00", 52), ("18:00", 76)]
    )


@pytest.mark.parametrize("known", ["", "[COORDINATES]\nsource 0 0\nt 5 5\n"])
def test_nodes_without_coordinates_are_still_mapped(site_from_text, known):
    site = site_from_text(town(["a", "b"], ["s", "t"], coordinates=False) + known)
    drawn = draw_map(site.network, ["j0"], [])
    assert drawn.schematic == (not known)
    assert {"source", "t"} <= {label.text for label in drawn.labels}
    assert all(0 < label.x < WIDTH and 0 < label.y < drawn.height for label in drawn.labels)


def test_a_report_that_cannot_be_written_says_why(two_pumps, tmp_path):
    site = two_pumps("horizon.hours=2")
    with pytest.raises(InputError, match="is a folder"):
        write_plan_report(site, plan_of(site, [[0.85, 0]] * 2), tmp_path)
