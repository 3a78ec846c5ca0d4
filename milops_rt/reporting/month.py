"""The month's report, as tables that its HTML, CSV and JSON all show.

Every figure is rounded before it is added, so each total is the sum of the lines above it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import combinations, groupby
from typing import Any, Literal, TypeVar

import numpy as np

from milops_rt.errors import InputError, suggest
from milops_rt.limits.wording import local_time
from milops_rt.network.water_age import MEAN_DAYS
from milops_rt.reporting.account import AccountDay, AccountLine, Mode, month_lines, reported_mode
from milops_rt.reporting.backtest_result import BacktestResult
from milops_rt.reporting.day_detail import STATES, DayDetail, PumpFigures, RunDay
from milops_rt.reporting.replay_result import caveats
from milops_rt.site.calendar import day_interval
from milops_rt.site.model import Site
from milops_rt.tariffs.bill import MeterBill
from milops_rt.wording import counted, named

T = TypeVar("T")
Row = dict[str, Any]
Source = Literal["account", "backtest"]
_LEAST_DAYS_FOR_TREND = 7
_SIDES = ("with", "without")


@dataclass(frozen=True)
class ReportColumn:
    key: str
    heading: str
    decimals: int | None = None
    """None for words."""
    adds_up: bool = False
    side: str = ""
    """Where a figure has a column with the controller, and one without."""


@dataclass(frozen=True)
class ReportTable:
    key: str
    title: str
    columns: tuple[ReportColumn, ...]
    lines: list[Row]
    note: str = ""

    @classmethod
    def of(
        cls, key: str, title: str, columns: list[ReportColumn], rows: Iterable[Row], note: str = ""
    ) -> "ReportTable":
        lines = [{c.key: _rounded(row.get(c.key), c.decimals) for c in columns} for row in rows]
        return cls(key, title, tuple(columns), lines, note)

    @property
    def total(self) -> Row:
        """Empty if nothing adds up."""
        total = {}
        for column in (column for column in self.columns if column.adds_up):
            values = [line[column.key] for line in self.lines if line[column.key] is not None]
            total[column.key] = _rounded(sum(values), column.decimals) if values else None
        return total


@dataclass(frozen=True)
class MonthReport:
    period: str
    source: Source
    mode: Mode
    start: datetime
    end: datetime
    summary: Row
    notes: list[str]
    tables: dict[str, ReportTable]
    days: list[AccountDay]


def month_report(
    site: Site, account: Sequence[AccountDay], period: str | None = None
) -> MonthReport:
    """Of one billing period, by default the last."""
    periods = list(dict.fromkeys(day.billing_month for day in account))
    if not periods:
        raise InputError("No day is booked yet. The first is booked once it has ended.")
    if (period := period or periods[-1]) not in periods:
        raise InputError(f"No day of the month {period!r} is booked. {suggest(period, periods)}")
    return _Month(site, [day for day in account if day.billing_month == period], "account").report()


def backtest_months(site: Site, result: BacktestResult) -> list[MonthReport]:
    """One for each billing period. A day's own marks stand in for the caveats on breaches."""
    assert result.replay
    doubts = [
        line for line in caveats(site, result.replay) if not line.startswith(("Breach", "And"))
    ]
    if span := result.range_percent:
        doubts.append(f"The whole backtest's saving ranges from {span[0]:.1f}% to {span[1]:.1f}%.")
    months = groupby(result.days, lambda day: day.billing_month)
    reports = (_Month(site, list(days), "backtest").report() for _, days in months)
    return [replace(report, notes=[*report.notes, *doubts]) for report in reports]


class _Month:
    def __init__(self, site: Site, days: list[AccountDay], source: Source) -> None:
        self._site, self._days, self._source = site, days, source
        self._mode, self._details = reported_mode(days), [d.detail for d in days if d.detail]
        self._start = day_interval(site, days[0].day)[0]
        self._end = day_interval(site, days[-1].day)[1]
        self._counted = [day for day in days if day.is_counted and day.mode == self._mode]
        last = self._details[-1] if self._details else DayDetail({})
        self._bills = self._sides(last.bills, last.other_bills)

    def report(self) -> MonthReport:
        bill, days = self._bill(), self._day_table()
        made = [bill, self._saving(bill, days), self._carbon(), days, self._hours()]
        made += [self._breaches(), self._outages(), self._tanks(), self._pumps()]
        tables = {table.key: table for table in made}
        covers = [
            min((run.cover_hours for run in runs), default=None) for runs in self._runs(self._pair)
        ]
        saving, without = days.total["saving"], days.total["cost_without"]
        summary = {
            "saving": saving,
            "saving_percent": round(100 * saving / without, 2) if without and without > 0 else None,
            "days_counted": len(self._counted),
            "days_left_out": sum(day.left_out for day in self._days),
            "least_cover_hours_with": covers[0],
            "least_cover_hours_without": covers[1],
            "water_age_settled": not self._age_doubts(),
        }
        span, notes = (self._start, self._end), list(self._notes())
        period = self._days[0].billing_month
        return MonthReport(
            period, self._source, self._mode, *span, summary, notes, tables, self._days
        )

    def _sides(self, real: T, other: T) -> tuple[T, T]:
        """With the controller, and without."""
        return (real, other) if self._mode == "control" else (other, real)

    def _pair(self, day: AccountDay, detail: DayDetail) -> bool:
        return day.mode == self._mode and detail.other is not None

    def _runs(
        self, is_compared: Callable[[AccountDay, DayDetail], bool]
    ) -> tuple[list[RunDay], list[RunDay]]:
        """A day that is not compared is the same on both sides."""
        real, other = [], []
        for day in self._days:
            if day.detail and day.detail.real:
                real.append(day.detail.real)
                other.append((is_compared(day, day.detail) and day.detail.other) or real[-1])
        return self._sides(real, other)

    def _bill(self) -> ReportTable:
        rows: dict[tuple[str, str], Row] = {}
        for side, bills in zip(_SIDES, self._bills, strict=True):
            for bill in bills:
                for line, unit, quantity, cost in _bill_lines(bill):
                    row = rows.setdefault((bill.meter, line), {"meter": bill.meter, "line": line})
                    row |= {"unit": unit, f"quantity_{side}": quantity, f"cost_{side}": cost}
        if older := [day for day in self._days if day.detail is None]:
            real = sum(round(day.cost, 2) for day in older)
            saved = sum(
                day.other_cost - day.cost
                for day in older
                if day.other_cost is not None and day in self._counted
            )
            costs = zip(("cost_with", "cost_without"), self._sides(real, real + saved), strict=True)
            rows["", ""] = {
                "line": f"Energy of {counted(len(older), 'day')} not itemised",
                **dict(costs),
            }
        used = [
            row | {"difference": _less(row.get("cost_without", 0), row.get("cost_with", 0), 2)}
            for row in rows.values()
            if any(
                row.get(f"{figure}_{side}") for figure in ("cost", "quantity") for side in _SIDES
            )
        ]
        columns = [ReportColumn("meter", "Meter"), ReportColumn("line", "Line")]
        columns += [*_both("quantity", "Quantity", 1), ReportColumn("unit", "")]
        columns += [
            *_both("cost", "Cost", 2, True),
            ReportColumn("difference", "Difference", 2, True),
        ]
        note = "A day that is not counted is billed on both sides as it really ran."
        return ReportTable.of(
            "bill", "The bill, with and without the controller", columns, used, note
        )

    def _saving(self, bill: ReportTable, days: ReportTable) -> ReportTable:
        credit = sum(day.detail.storage_credit for day in self._counted if day.detail)
        amounts = {
            "Difference between the bills": bill.total["difference"] or 0.0,
            "Water left in the tanks": round(self._sides(credit, -credit)[0], 2),
        }
        if rest := round((days.total["saving"] or 0.0) - sum(amounts.values()), 2):
            amounts["Water bought, tiers and rounding"] = rest
        columns = [ReportColumn("line", ""), ReportColumn("amount", "Saving", 2, True)]
        rows = ({"line": line, "amount": amount} for line, amount in amounts.items())
        return ReportTable.of("saving", "From the bills to the saving", columns, rows)

    def _carbon(self) -> ReportTable:
        rows: dict[str, Row] = defaultdict(dict)
        for side, bills in zip(_SIDES, self._bills, strict=True):
            for bill in (bill for bill in bills if bill.carbon_kg is not None):
                rows[bill.meter] |= {
                    "meter": bill.meter,
                    f"tonnes_{side}": (bill.carbon_kg or 0) / 1000,
                }
        lines = [
            row | {"tonnes_saved": _less(row.get("tonnes_without"), row.get("tonnes_with"), 3)}
            for row in rows.values()
            if any(row.get(f"tonnes_{side}") for side in _SIDES)
        ]
        columns = [ReportColumn("meter", "Meter"), *_both("tonnes", "Tonnes", 3, True)]
        columns.append(ReportColumn("tonnes_saved", "Saved", 3, True))
        config, note = self._site.config.carbon, ""
        if config.price_per_tonne:
            note = f"Plans weigh a tonne at {config.price_per_tonne:g}. No cost here includes that."
        if config.is_set and not rows:
            note = "No carbon intensity is known for some of these days."
        return ReportTable.of("carbon", "Carbon (CO₂e)", columns, lines, note)

    def _day_table(self) -> ReportTable:
        columns = [ReportColumn("period", "Day"), ReportColumn("cost", "Cost", 2, True)]
        columns += [
            *_both("cost", "Counted cost", 2, True),
            ReportColumn("saving", "Saving", 2, True),
        ]
        columns += [ReportColumn("saving_percent", "%", 1), *_both("energy_kwh", "kWh", 0, True)]
        columns.append(ReportColumn("note", "Note"))
        note = "The other way of running each day is simulated, and corrected for stored water."
        rows = map(_day_row, month_lines(self._days))
        return ReportTable.of("days", "Day by day", columns, rows, note)

    def _hours(self) -> ReportTable:
        hours = {s: round(sum(d.hours.get(s, 0.0) for d in self._details), 1) for s in STATES}
        whole = (self._end - self._start).total_seconds() / 3600
        older = [day_interval(self._site, day.day) for day in self._days if day.detail is None]
        if older:
            hours["not itemised"] = sum(
                (end - start).total_seconds() / 3600 for start, end in older
            )
        hours["not running"] = max(whole - sum(hours.values()), 0.0)
        columns = [ReportColumn("state", "State"), ReportColumn("hours", "Hours", 1, True)]
        rows = ({"state": state, "hours": value} for state, value in hours.items())
        note = "Fallback is an earlier plan or the level rules. Blind is without a usable level."
        return ReportTable.of("hours", "Hours in each state", columns, rows, note)

    def _breaches(self) -> ReportTable:
        rows = (
            {
                "start": local_time(self._site, line.start),
                "minutes": line.seconds and line.seconds / 60,
                **{"kind": line.kind, "id": line.id, "message": line.message},
            }
            for detail in self._details
            for line in (detail.real.breaches if detail.real else ())
        )
        columns = [ReportColumn("start", "From"), ReportColumn("minutes", "Minutes", 0, True)]
        columns += [ReportColumn("kind", "Kind"), ReportColumn("id", "ID")]
        columns.append(ReportColumn("message", "At its worst"))
        others = [
            line
            for day in self._days
            if day.detail and day.detail.other and day.mode == self._mode
            for line in day.detail.other.breaches
        ]
        other = "without the controller" if self._mode == "control" else "under the advice"
        minutes = sum(line.seconds or 0 for line in others) / 60
        note = "One that passes midnight has a line for each day. Pressures are the model's. "
        note += f"{'Recorded' if self._source == 'backtest' else 'Simulated'} {other}: "
        note += f"{len(others)}, for {minutes:,.0f} minutes" if others else "none"
        return ReportTable.of("breaches", "Breaches", columns, rows, f"{note}.")

    def _outages(self) -> ReportTable:
        rows = (
            {"day": day.day.isoformat(), "pump": pump, "hours": hours}
            for day in self._days
            for pump, hours in (day.detail.outage_hours if day.detail else {}).items()
        )
        columns = [ReportColumn("day", "Day"), ReportColumn("pump", "Pump")]
        columns.append(ReportColumn("hours", "Hours", 1, True))
        return ReportTable.of("outages", "Pump outages", columns, rows)

    def _tanks(self) -> ReportTable:
        rows: dict[str, Row] = defaultdict(dict)
        is_compared = any(self._pair(day, day.detail) for day in self._days if day.detail)
        real_side = self._sides(*_SIDES)[0]
        for side, runs in zip(_SIDES, self._runs(self._pair), strict=True):
            for tank in dict.fromkeys(t for run in runs for t in run.tanks):
                if is_compared or side == real_side:
                    own = [run.tanks[tank] for run in runs if tank in run.tanks]
                    rows[tank] |= {
                        "tank": tank,
                        "max_age_hours": self._site.config.tank(tank).max_age_hours,
                        f"age_hours_{side}": np.mean([f.age_h for f in own]),
                        f"latest_age_hours_{side}": np.mean([f.age_h for f in own[-MEAN_DAYS:]]),
                        f"turnover_percent_{side}": 100 * np.mean([f.turnover for f in own]),
                    }
        columns = [ReportColumn("tank", "Tank"), *_both("age_hours", "Mean age (h)", 1)]
        columns += _both("latest_age_hours", "Last three days (h)", 1)
        columns += [ReportColumn("max_age_hours", "Ceiling (h)", 1)]
        columns += _both("turnover_percent", "Turnover (% a day)", 1)
        note = "Age is simulated, from 0 at the sources. Turnover is inflow over mean volume."
        return ReportTable.of("tanks", "Water age", columns, rows.values(), note)

    def _pumps(self) -> ReportTable:
        rows: dict[str, Row] = defaultdict(dict)
        for side, runs in zip(_SIDES, self._runs(lambda day, _: day in self._counted), strict=True):
            for pump in dict.fromkeys(p for run in runs for p in run.pumps):
                own = [run.pumps[pump] for run in runs if pump in run.pumps]
                rows[pump] |= {f"{name}_{side}": value for name, value in _duty(own).items()}
        for pump, row in rows.items():
            row |= {"pump": pump, "head_trend_percent": self._trend(pump, "head_m")}
            row["efficiency_trend_percent"] = self._trend(pump, "efficiency")
        columns = [ReportColumn("pump", "Pump"), *_both("hours", "Hours", 1, True)]
        columns += [*_both("starts", "Starts", 0, True), *_both("energy_kwh", "kWh", 0, True)]
        columns += _both("kwh_per_m3", "kWh per m³", 3)
        columns += [ReportColumn("head_trend_percent", "Head trend (%)", 1)]
        columns += [ReportColumn("efficiency_trend_percent", "Efficiency trend (%)", 1)]
        note = (
            "A trend is the change in 30 days, and a fall is wear. It needs a week of running: for "
            "the head with a model that learns, and for the efficiency with a power meter. A few "
            "percent either way may be the model still learning."
        )
        return ReportTable.of("pumps", "Pumps", columns, rows.values(), note)

    def _trend(self, pump: str, figure: str) -> float | None:
        """The median slope between any two days, which the model's first learning does not tilt."""
        points = [
            (day.day.toordinal(), value)
            for day in self._days
            if day.detail and (value := getattr(day.detail.health.get(pump), figure, None))
        ]
        if len(points) < _LEAST_DAYS_FOR_TREND:
            return None
        slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in combinations(points, 2)]
        return float(100 * 30 * np.median(slopes) / np.median([value for _, value in points]))

    def _age_doubts(self) -> tuple[str, ...]:
        return next((d.age_doubts for d in reversed(self._details) if d.real), ())

    def _notes(self) -> Iterator[str]:
        days, site = self._days, self._site
        if self._source == "backtest":
            yield "This is a backtest: the controller is simulated, and the other side is recorded."
        if self._mode == "advisory":
            yield "The controller only advised. Its side shows what the advice would have done."
        elif advised := sum(day.mode == "advisory" for day in days):
            yield f"Not counted, because the controller only advised: {counted(advised, 'day')}."
        for why, own in (
            ("Left out, for an outage or a breach", [d for d in days if d.left_out]),
            ("Not compared", [day for day in days if day.other_cost is None]),
        ):
            if own:
                yield f"{why}: {', '.join(f'{day.day:%d %b}' for day in own)}."
        if older := len(days) - len(self._details):
            yield f"Only costs were kept of the first {counted(older, 'day')}, and no breaches."
        if (share := min((bill.recorded_share for bill in self._bills[0]), default=1.0)) < 0.995:
            yield f"The bill covers {share:.0%} of the month, with its monthly charges in full."
        own_day = site.config.tariff.billing_day
        if apart := [m.name for m in site.meters if m.config.billing_day != own_day]:
            yield f"These days are billed as one period at {named('meter', apart)} too."
        energy_kwh = sum(day.energy_kwh for day in days)
        metered = sum(day.energy_kwh * day.metered_share for day in days) / (energy_kwh or 1.0)
        if energy_kwh and metered < 0.95:
            yield f"{1 - metered:.0%} of the pumps' energy is the model's, and not a meter's."
        yield from self._age_doubts()
        for day in days:
            yield from (f"{day.day:%d %b}: {n}" for n in (day.detail.notes if day.detail else ()))


def _both(key: str, heading: str, decimals: int, adds_up: bool = False) -> list[ReportColumn]:
    return [ReportColumn(f"{key}_{side}", heading, decimals, adds_up, side) for side in _SIDES]


def _rounded(value: Any, decimals: int | None) -> Any:
    if value is None or decimals is None:
        return value
    return round(float(value), decimals) + 0.0 if decimals else round(float(value))


def _less(a: float | None, b: float | None, decimals: int) -> float | None:
    return None if a is None or b is None else round(a, decimals) - round(b, decimals)


def _bill_lines(bill: MeterBill) -> Iterator[tuple[str, str, float | None, float]]:
    yield "Energy", "kWh", bill.energy_kwh, bill.energy
    yield from ((f"Demand: {line.name}", "kW", line.billed_kw, line.cost) for line in bill.demand)
    yield "Standing charge", "", None, bill.fixed
    yield "Tax", "", None, bill.tax
    yield "Export", "kWh", bill.export_kwh, bill.export


def _day_row(line: AccountLine) -> Row:
    return vars(line) | {"saving": line.saving, "saving_percent": line.saving_percent}


def _duty(days: list[PumpFigures]) -> Row:
    energy_kwh, volume_m3 = sum(d.energy_kwh for d in days), sum(d.pumped_m3 for d in days)
    return {
        "hours": sum(day.hours for day in days),
        "starts": sum(day.starts for day in days),
        "energy_kwh": energy_kwh,
        "kwh_per_m3": energy_kwh / volume_m3 if volume_m3 >= 1 else None,
    }
