"""The daemon's account of what each day cost, and what it saved."""

import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal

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
    """The month's demand charge, if this day's peak were its highest."""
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


@dataclass(frozen=True)
class AccountLine:
    """A day or a month. Only the days that could be compared count towards the saving."""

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

    @property
    def saving(self) -> float | None:
        if self.cost_without is None or self.cost_with is None:
            return None
        return self.cost_without - self.cost_with

    @property
    def saving_percent(self) -> float | None:
        if self.saving is None or not self.cost_without or self.cost_without < 0:
            return None
        return 100 * self.saving / self.cost_without


def by_day(days: Sequence[AccountDay]) -> list[AccountLine]:
    return [_line(day.day.isoformat(), [day], day.note, peak_share=0) for day in days]


def by_month(days: Sequence[AccountDay]) -> list[AccountLine]:
    """With the demand charge. A month with both modes has a line for each, which share it."""
    months: dict[tuple[str, Mode], list[AccountDay]] = defaultdict(list)
    for day in days:
        months[day.billing_month, day.mode].append(day)
    lines = []
    for (month, _), own in months.items():
        left_out = sum(day.other_cost is None for day in own)
        note = f"Days that could not be compared: {left_out}." if left_out else ""
        share = len(own) / sum(day.billing_month == month for day in days)
        lines.append(_line(month, own, note, peak_share=share))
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
    parts = {"energy_cost": line.cost - line.demand_cost, "demand_cost": line.demand_cost}
    return {"period": line.period, "mode": line.mode, **rounded, "note": line.note} | {
        name: round(value, 2) for name, value in parts.items()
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


def _line(period: str, days: list[AccountDay], note: str, *, peak_share: float) -> AccountLine:
    compared = [day for day in days if day.other_cost is not None]
    costs: list[float | None] = [None, None]
    if compared:
        real = sum(day.cost for day in compared) + peak_share * _month(compared)
        other = sum(day.other_cost or 0.0 for day in compared)
        other += peak_share * _month(compared, other=True)
        costs = [other, real] if days[0].mode == "control" else [real, other]
    energy_kwh = sum(day.energy_kwh for day in days)
    metered_kwh = sum(day.energy_kwh * day.metered_share for day in days)
    return AccountLine(
        period,
        days[0].mode,
        sum(day.hours for day in days) / 24,
        sum(day.cost for day in days) + peak_share * _month(days),
        energy_kwh,
        100 * metered_kwh / energy_kwh if energy_kwh else 0.0,
        costs[0],
        costs[1],
        note,
        peak_share * _month(days),
    )


def _month(days: list[AccountDay], *, other: bool = False) -> float:
    """Each demand charge as on its own worst day. Older days have only their sum."""
    parts = [day.other_demand_costs if other else day.demand_costs for day in days]
    sums = [day.other_peak_cost if other else day.peak_cost for day in days]
    labels = {label for part in parts for label in part}
    return max(*sums, sum(max(part.get(label, 0.0) for part in parts) for label in labels))
