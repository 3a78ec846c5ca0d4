"""The daemon's account of what each day cost, and what it saved."""

import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Literal

from milops_rt.reporting.day_detail import DayDetail

Mode = Literal["control", "advisory"]


@dataclass(frozen=True)
class AccountDay:
    """One local day, beside the other way of running it: the site's own controls if the daemon
    was in control, and its advice if it was not. Stored as JSON, so a new field needs a default."""

    day: date
    billing_month: str
    mode: Mode
    hours: float
    cost: float
    """Without the demand charge, which belongs to the month."""
    energy_kwh: float
    metered_share: float
    peak_cost: float
    """The month's demand charges so far. Without `detail`, as if this day's peaks were highest."""
    other_cost: float | None = None
    """Corrected to the stored water that the real day left. None if it could not be compared."""
    other_peak_cost: float = 0.0
    lifted_m3: float = 0.0
    lifting_cost: float = 0.0
    """Both without the controller. They value stored water."""
    note: str = ""
    demand_costs: dict[str, float] = field(default_factory=dict)
    other_demand_costs: dict[str, float] = field(default_factory=dict)
    """The parts of each peak cost, which may be highest on different days."""
    left_out: bool = False
    """Its saving may have come from an outage or a breach."""
    detail: DayDetail | None = None

    @property
    def is_counted(self) -> bool:
        return self.other_cost is not None and not self.left_out


@dataclass(frozen=True)
class AccountLine:
    """A day or a month. Only counted days make up the saving. Money is in whole cents."""

    period: str
    mode: Mode
    days: float
    cost: float
    energy_kwh: float
    metered_percent: float
    cost_without: float | None
    """Under the site's own operation."""
    cost_with: float | None
    """Under the controller."""
    note: str
    demand_cost: float = 0.0
    """The part of `cost` that is demand charges."""
    uncounted_cost: float = 0.0
    """The part of it that is of days that are not counted."""
    energy_kwh_without: float | None = None
    energy_kwh_with: float | None = None

    @property
    def saving(self) -> float | None:
        if self.cost_without is None or self.cost_with is None:
            return None
        return round(self.cost_without - self.cost_with, 2)

    @property
    def saving_percent(self) -> float | None:
        if self.saving is None or not self.cost_without or self.cost_without < 0:
            return None
        return 100 * self.saving / self.cost_without


def reported_mode(month: Sequence[AccountDay]) -> Mode:
    """What was saved comes before what might have been."""
    return "control" if any(d.mode == "control" and d.hours for d in month) else month[-1].mode


def by_day(days: Sequence[AccountDay]) -> list[AccountLine]:
    return [_line(day.day.isoformat(), [day], day.note) for day in days]


def by_month(days: Sequence[AccountDay]) -> list[AccountLine]:
    """With the demand charge. A month with both modes has a line for each, which share it."""
    months: dict[str, list[AccountDay]] = defaultdict(list)
    for day in days:
        months[day.billing_month].append(day)
    lines = []
    for period, month in months.items():
        real, other = _demand_costs(month)
        for mode in dict.fromkeys(day.mode for day in month):
            own = [day for day in month if day.mode == mode]
            counts = {
                "that could not be compared": sum(day.other_cost is None for day in own),
                "left out for an outage or a breach": sum(day.left_out for day in own),
            }
            note = " ".join(f"Days {why}: {count}." for why, count in counts.items() if count)
            share = round(real * len(own) / len(month), 2)
            extra = other - real if mode == reported_mode(month) else 0.0
            lines.append(_line(period, own, note, (share, round(share + extra, 2))))
    return lines


def month_lines(month: Sequence[AccountDay]) -> list[AccountLine]:
    """Its days and then its demand charges, which add up to its saving."""
    mode, lines = reported_mode(month), []
    for day, line in zip(month, by_day(month), strict=True):
        if day.mode != mode and line.saving is not None:
            note = f"Advisory: following the advice would have saved {line.saving:,.2f}. {day.note}"
            line = _line(line.period, [replace(day, other_cost=None)], note.strip())
        lines.append(line)
    real, other = _demand_costs(month)
    if real or other:
        is_counted = any(line.saving is not None for line in lines)
        without, with_it = _sides(mode, real, other) if is_counted else (None, None)
        line = AccountLine("Demand charges", mode, 0, real, 0, 0, without, with_it, "", real)
        lines.append(line)
    return lines


def line_json(line: AccountLine) -> dict[str, Any]:
    figures = {
        "days": line.days,
        "cost": line.cost,
        "energy_kwh": line.energy_kwh,
        "metered_percent": line.metered_percent,
        "cost_without_controller": line.cost_without,
        "cost_with_controller": line.cost_with,
        "saving": line.saving,
        "saving_percent": line.saving_percent,
    }
    rounded = {name: None if value is None else round(value, 2) for name, value in figures.items()}
    parts = {
        "energy_cost": line.cost - line.demand_cost,
        "demand_cost": line.demand_cost,
        "uncounted_cost": line.uncounted_cost,
        "energy_kwh_without_controller": line.energy_kwh_without,
        "energy_kwh_with_controller": line.energy_kwh_with,
    }
    return {"period": line.period, "mode": line.mode, **rounded, "note": line.note} | {
        name: value and round(value, 2) for name, value in parts.items()
    }


def account_csv(days: Sequence[AccountDay]) -> str:
    """The days, then the months. An ID appears only inside a note, after a word."""
    text = io.StringIO()
    rows = [{"kind": "day", **line_json(line)} for line in by_day(days)]
    rows += [{"kind": "month", **line_json(line)} for line in by_month(days)]
    blank = AccountLine("", "control", 0, 0, 0, 0, None, None, "")
    writer = csv.DictWriter(text, ["kind", *line_json(blank)], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _sides(mode: Mode, real: float, other: float) -> tuple[float, float]:
    """Without the controller, and with it."""
    return (other, real) if mode == "control" else (real, other)


def _line(
    period: str, days: list[AccountDay], note: str, demand: tuple[float, float] = (0.0, 0.0)
) -> AccountLine:
    mode, counted = days[0].mode, [day for day in days if day.is_counted]
    cost = round(sum(round(day.cost, 2) for day in days) + demand[0], 2)
    energy_kwh = sum(day.energy_kwh for day in days)
    metered_kwh = sum(day.energy_kwh * day.metered_share for day in days)
    metered_percent = 100 * metered_kwh / energy_kwh if energy_kwh else 0.0
    length = sum(day.hours for day in days) / 24
    figures = (period, mode, length, cost, energy_kwh, metered_percent)
    if not counted:
        return AccountLine(*figures, None, None, note, demand[0], cost)
    real = round(sum(round(day.cost, 2) for day in counted) + demand[0], 2)
    other = round(sum(round(day.other_cost or 0.0, 2) for day in counted) + demand[1], 2)
    line = AccountLine(*figures, *_sides(mode, real, other), note, demand[0], round(cost - real, 2))
    others_kwh = [day.detail.other.energy_kwh for day in counted if day.detail and day.detail.other]
    if len(others_kwh) < len(counted):
        return line
    without, with_it = _sides(mode, sum(day.energy_kwh for day in counted), sum(others_kwh))
    return replace(line, energy_kwh_without=without, energy_kwh_with=with_it)


def _demand_costs(month: Sequence[AccountDay]) -> tuple[float, float]:
    """As the month was run, and the other way. A day that is not counted sets peaks in both."""
    if all(day.detail for day in month):
        return round(month[-1].peak_cost, 2), round(month[-1].other_peak_cost, 2)
    mode = reported_mode(month)
    real = [(day.peak_cost, day.demand_costs) for day in month]
    other = [
        (day.other_peak_cost, day.other_demand_costs)
        if day.is_counted and day.mode == mode
        else own
        for day, own in zip(month, real, strict=True)
    ]
    return _highest(real), _highest(other)


def _highest(days: list[tuple[float, dict[str, float]]]) -> float:
    """Each demand charge as on its own worst day. Older days have only their sum."""
    labels = {label for _, parts in days for label in parts}
    each = sum(max(parts.get(label, 0.0) for _, parts in days) for label in labels)
    return round(max(each, *(total for total, _ in days)), 2)
