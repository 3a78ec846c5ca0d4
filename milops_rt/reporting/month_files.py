"""The month's report as HTML, CSV or JSON. The HTML is one file, with no script or asset."""

import csv
import io
import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from milops_rt.errors import InputError
from milops_rt.limits.wording import local_time
from milops_rt.reporting import charts
from milops_rt.reporting.axes import TimeAxis
from milops_rt.reporting.month import MonthReport, ReportColumn
from milops_rt.reporting.pages import render
from milops_rt.reporting.writing import as_text, write_text
from milops_rt.site.calendar import day_interval
from milops_rt.site.model import Site

FORMS = {"html": "text/html", "csv": "text/csv", "json": "application/json"}
_TIMES = ("period", "day", "start")
_MOST_CHARTS = 12


def form_of(path: Path) -> str:
    if (form := path.suffix.lower().removeprefix(".")) not in FORMS:
        raise InputError(f"{path}: end the report's name with .html, .csv or .json.")
    return form


def write_months(site: Site, months: Sequence[MonthReport], path: Path) -> None:
    write_text(path, months_text(site, months, form_of(path)))


def months_text(site: Site, months: Sequence[MonthReport], form: str) -> str:
    if form == "html":
        drawn = [(_cost_chart(site, month), _age_charts(site, month)) for month in months]
        return render("month.html", site, months=months, drawn=drawn, moment=datetime.fromisoformat)
    if form == "csv":
        return _csv(months)
    document = {"months": [_json(site, month) for month in months]}
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def _json(site: Site, month: MonthReport) -> dict[str, Any]:
    return {
        **{"period": month.period, "source": month.source, "mode": month.mode},
        **{"start": local_time(site, month.start), "end": local_time(site, month.end)},
        **{"summary": month.summary, "notes": month.notes},
        **{key: {"lines": t.lines, "total": t.total} for key, t in month.tables.items()},
    }


def _csv(months: Sequence[MonthReport]) -> str:
    """One table under the other, each with its headings. The mark makes Excel read accents."""

    def cell(column: ReportColumn, value: Any) -> Any:
        return as_text(value) if isinstance(value, str) and column.key not in _TIMES else value

    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for month in months:
        summary = {"source": month.source, "mode": month.mode, **month.summary}
        writer.writerow(["month", "table", "figure", "value"])
        writer.writerows([month.period, "summary", *figure] for figure in summary.items())
        writer.writerows([month.period, "summary", "note", as_text(note)] for note in month.notes)
        for key, table in month.tables.items():
            writer.writerows([[], ["month", "table", *(column.key for column in table.columns)]])
            total = [{table.columns[0].key: "Total", **table.total}] if table.total else []
            for line in (*table.lines, *total) if table.lines else ():
                writer.writerow(
                    [month.period, key, *(cell(c, line.get(c.key)) for c in table.columns)]
                )
        writer.writerow([])
    return "\ufeff" + text.getvalue()


def _axis(site: Site, month: MonthReport, most_ticks: int) -> TimeAxis:
    return TimeAxis(month.start, month.end, site.clock.zone, most_ticks=most_ticks)


def _cost_chart(site: Site, month: MonthReport) -> charts.Chart | None:
    lines = {line["period"]: line for line in month.tables["days"].lines}
    first, last = month.days[0].day, month.days[-1].day
    dates = [first + timedelta(days) for days in range((last - first).days + 1)]
    costs = {
        style: np.array([lines.get(day.isoformat(), {}).get(key) or 0.0 for day in dates])
        for style, key in (("running", "cost_with"), ("baseline-bar", "cost_without"))
    }
    if len(dates) < 3 or not costs["running"].any():
        return None
    edges = [*(day_interval(site, day)[0] for day in dates), month.end]
    return charts.bar_chart(_axis(site, month, 8), edges, costs)


def _age_charts(site: Site, month: MonthReport) -> dict[str, charts.Chart]:
    """Each day's mean, for the tanks with a ceiling and then for the oldest."""
    styles = ("measured", "baseline")[:: 1 if month.mode == "control" else -1]
    lines = sorted(
        month.tables["tanks"].lines,
        key=lambda line: (not line["max_age_hours"], -(line["age_hours_with"] or 0)),
    )
    drawn = {}
    for line in (line for line in month.tables["tanks"].lines if line in lines[:_MOST_CHARTS]):
        tank, points = line["tank"], {}
        for day in month.days:
            runs = (day.detail.real, day.detail.other) if day.detail else ()
            if day.mode == month.mode and runs and all(run and tank in run.tanks for run in runs):
                noon = day_interval(site, day.day)[0] + timedelta(hours=12)
                points[noon] = [run.tanks[tank].age_h for run in runs if run]
        if len(points) > 2:
            ages_h = dict(zip(styles, np.array(list(points.values())).T, strict=True))
            if ceiling_h := line["max_age_hours"]:
                ages_h["ceiling"] = np.full(len(points), ceiling_h)
            drawn[tank] = charts.line_chart(_axis(site, month, 4), list(points), ages_h)
    return drawn
