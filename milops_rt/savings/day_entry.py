"""A day's entry in the account, from the two ways of running it: for the daemon and a backtest."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.control.decision import ControlState
from milops_rt.historian.history import INTERVAL_S
from milops_rt.limits.cover import PowerCut
from milops_rt.limits.wording import breach_json
from milops_rt.reporting.account import AccountDay, Mode, reported_mode
from milops_rt.reporting.day_detail import (
    STATES,
    BreachLine,
    DayDetail,
    PumpFigures,
    PumpHealth,
    RunDay,
)
from milops_rt.reporting.record import Record, Ticks
from milops_rt.reporting.saving import lifted_m3, stored_m3
from milops_rt.reporting.water import tank_figures
from milops_rt.savings.retracing import Retraced
from milops_rt.simulation.replay import least_cover_hours
from milops_rt.site.calendar import billing_period, day_interval
from milops_rt.site.ledger import MeterUse, Register, demand_costs, period_charges
from milops_rt.site.model import Site
from milops_rt.tariffs.bill import Billing, MeterBill, MeterTotals, RecordedPower, Totals
from milops_rt.wording import named

_DAYS_FOR_WATER_PRICE = 30
_LEAST_OUTAGE_S = 900
_LEAST_RUN_S = 3600  # for a day to tell a pump's health
_COUNTS_AS: Mapping[ControlState, str] = {
    "optimised": "control",
    "previous_plan": "fallback",
    "fallback": "fallback",
    "paused": "paused",
    "blind": "blind",
    "starting": "blind",
}

Decided = tuple[datetime, ControlState, bool]
"""When a decision began, its state, and whether it was only advice."""


@dataclass(frozen=True, eq=False)
class DayRuns:
    day: date
    mode: Mode
    decisions: Iterable[Decided]
    real: Record | None = None
    other: Record | None = None
    note: str = ""
    """Why either is missing."""
    out: Bools | None = None
    """By interval of the history and pump: it could not be run."""
    water_price: float | None = None
    """Of a m³ in the tanks. If None, it is the last month's mean cost of one, so that what one day
    is credited the next is charged."""
    notes: list[str] = field(default_factory=list)


class Bookkeeper:
    """`retraced` covers the days that it enters; it is None if they have no record."""

    def __init__(
        self, site: Site, billing: Billing, retraced: Retraced | None, *, learns: bool
    ) -> None:
        """With `learns`, the model in `retraced` is the day's own, and follows wear."""
        self._learns = learns
        self._site, self._billing, self._retraced = site, billing, retraced

    def enter(self, days: Sequence[AccountDay], runs: DayRuns) -> list[AccountDay]:
        """The days with one more, in order."""
        earlier = [day for day in days if day.day < runs.day]
        month = billing_period(self._site, day_interval(self._site, runs.day)[0])
        detail = DayDetail(_hours(self._site, runs))
        entry = AccountDay(runs.day, month, runs.mode, 0, 0, 0, 0, 0, note=runs.note, detail=detail)
        if runs.real:
            entry = self._recorded(entry, earlier, runs, runs.real)
        if runs.real and runs.other:
            entry = self._compared(entry, earlier, runs, runs.real, runs.other)
        entry = self._marked(entry, runs)
        earlier = [_without_bills(d) if d.billing_month == month else d for d in earlier]
        return [*earlier, self._billed(entry, earlier), *(d for d in days if d.day > runs.day)]

    def _recorded(
        self, entry: AccountDay, earlier: list[AccountDay], runs: DayRuns, real: Record
    ) -> AccountDay:
        assert self._retraced and entry.detail
        before = earlier[-1].detail if earlier else None
        run = self._run_day(real, before.real if before else None, runs.notes)
        detail = replace(
            entry.detail,
            real=run,
            health=dict(self._health(real)),
            age_doubts=real.age_doubts,
            notes=tuple(dict.fromkeys(runs.notes)),
        )
        return replace(
            entry,
            hours=float(real.durations_s.sum()) / 3600,
            cost=self._cost(real, run, entry.billing_month),
            energy_kwh=float(real.energy_kwh.sum()),
            metered_share=self._retraced.metered_share,
            detail=detail,
        )

    def _compared(
        self,
        entry: AccountDay,
        earlier: list[AccountDay],
        runs: DayRuns,
        real: Record,
        other: Record,
    ) -> AccountDay:
        assert entry.detail
        site, own = self._site, real if entry.mode == "advisory" else other
        entry = replace(entry, lifted_m3=lifted_m3(site, own), lifting_cost=float(own.costs.sum()))
        recent = (*earlier, entry)[-_DAYS_FOR_WATER_PRICE:]
        volume_m3 = sum(day.lifted_m3 for day in recent)
        mean = sum(day.lifting_cost for day in recent) / volume_m3 if volume_m3 > 0 else 0.0
        price = max(mean, 0.0) if runs.water_price is None else runs.water_price
        credit = price * (stored_m3(site, real) - stored_m3(site, other))
        before = earlier[-1].detail if earlier else None
        run = self._run_day(other, before.other if before else None, [])
        return replace(
            entry,
            other_cost=self._cost(other, run, entry.billing_month) + credit,
            detail=entry.detail and replace(entry.detail, other=run, storage_credit=credit),
        )

    def _marked(self, entry: AccountDay, runs: DayRuns) -> AccountDay:
        """A saving is left out if an outage or a breach may have made it. A loss always counts."""
        assert entry.detail
        pumps, real, other = self._site.network.pumps, runs.real, runs.other
        out = np.zeros((0, len(pumps)), dtype=bool) if runs.out is None else runs.out
        out = out & (out.sum(axis=0) * INTERVAL_S >= _LEAST_OUTAGE_S)
        hours = {p.id: s / 3600 for p, s in zip(pumps, out.sum(0) * INTERVAL_S, strict=True) if s}
        marks = [f"There was an outage of {named('pump', hours)}."] if hours else []
        if real and real.breaches:
            message = breach_json(self._site, real.breaches[0])["message"]
            marks.append(f"A limit was broken: {message}.")
        left_out = False
        if real and other and entry.other_cost is not None:
            is_advice = entry.mode == "advisory"
            saving = (entry.other_cost - entry.cost) * (-1 if is_advice else 1)
            if is_advice and other.breaches:
                message = breach_json(self._site, other.breaches[0])["message"]
                marks.append(f"Unrevised, the advice would have broken a limit: {message}.")
            ticks = _ticks(other)
            was_needed = bool(hours) and ticks.energy_kwh[out[self._intervals(ticks)]].any()
            is_worse = _breaks_more(other, real) if is_advice else _breaks_more(real, other)
            if left_out := bool(saving > 0 and (was_needed or is_worse)):
                marks.append(f"Its saving of {saving:,.2f} may come from that, and is left out.")
        note = " ".join(filter(None, [entry.note, *marks]))
        detail = replace(entry.detail, outage_hours=hours)
        return replace(entry, note=note, left_out=left_out, detail=detail)

    def _billed(self, entry: AccountDay, earlier: list[AccountDay]) -> AccountDay:
        """With both bills of the month so far. A day that is not counted is the same in both."""
        assert entry.detail
        days, month = [*earlier, entry], entry.billing_month
        mode = reported_mode([day for day in days if day.billing_month == month])
        real, other = Totals(), Totals()
        for day in days:
            if day.detail and (run := day.detail.real):
                counts = day.is_counted and (day.mode == mode or day.billing_month != month)
                _add(real, day.billing_month, run)
                _add(other, day.billing_month, (counts and day.detail.other) or run)
        bills, other_bills = (
            [bill for bill in self._billing.bills(totals) if bill.period == month]
            for totals in (real, other)
        )
        demand, other_demand = self._demand_costs(bills), self._demand_costs(other_bills)
        return replace(
            entry,
            peak_cost=sum(demand.values()),
            demand_costs=demand,
            other_peak_cost=sum(other_demand.values()),
            other_demand_costs=other_demand,
            detail=replace(entry.detail, bills=bills, other_bills=other_bills),
        )

    def _demand_costs(self, bills: Iterable[MeterBill]) -> dict[str, float]:
        with_tax = {meter.name: meter.with_tax for meter in self._site.meters}
        by_meter = (demand_costs(bill.demand, with_tax[bill.meter]) for bill in bills)
        return {label: cost for costs in by_meter for label, cost in costs.items()}

    def _cost(self, record: Record, run: RunDay, month: str) -> float:
        """Without demand charges, and with the day's share of the tiers."""
        registers = (
            Register(self._site, meter, MeterUse({month: run.meters[meter.name].use}))
            for meter in self._site.meters
            if meter.name in run.meters
        )
        charges = float(_ticks(record).rule_charges.sum()) + period_charges(registers)[1]
        return float(record.costs.sum()) + charges

    def _run_day(self, record: Record, before: RunDay | None, notes: list[str]) -> RunDay:
        assert self._retraced
        site, start = self._site, record.starts[0]
        totals, found = self._billing.count(self._power(_ticks(record)))
        notes += [note for note in found if "carbon" in note]
        breaches = (
            BreachLine(
                e.breach.kind,
                e.breach.subject,
                e.breach.time,
                e.seconds or None,
                breach_json(site, e.breach)["message"],
            )
            for e in record.episodes
        )
        factors = self._retraced.demand.demand_factors
        return RunDay(
            meters={name: part for name, periods in totals.items() for part in periods.values()},
            pumps=dict(self._pumps(record, before)),
            tanks=tank_figures(site, record, start, record.end),
            breaches=sorted(breaches, key=lambda line: line.start),
            cover_hours=round(least_cover_hours(site, self._power_cut, factors, record), 2),
        )

    def _pumps(self, record: Record, before: RunDay | None) -> Iterator[tuple[str, PumpFigures]]:
        """A simulation counts a start for each pump that is running as it begins."""
        assert self._retraced
        on, begins = _ticks(record).energy_kwh > 0, record.starts[0] == self._retraced.history.start
        for n, pump in enumerate(self._site.network.pumps):
            was_off = before and pump.id in before.pumps and not before.pumps[pump.id].ends_on
            ran_on = begins and on[0, n] and record.pump_starts[0, n] and not was_off
            figures = PumpFigures(
                hours=round(float(record.running_s[:, n].sum()) / 3600, 3),
                starts=round(record.pump_starts[:, n].sum()) - bool(ran_on),
                energy_kwh=round(float(record.energy_kwh[:, n].sum()), 3),
                pumped_m3=round(float(record.pumped_m3[:, n].sum()), 2),
                ends_on=bool(on[-1, n]),
            )
            yield pump.id, figures

    def _power(self, ticks: Ticks) -> RecordedPower:
        """A meter's own record shows what else it fed, which is the same however pumps are run."""
        assert self._retraced
        history, power, rows = self._retraced.history, ticks.power, self._intervals(ticks)
        added_kw = power.pumps_kw - _ticks(self._retraced.record).power.pumps_kw[rows]
        meters_kw: dict[tuple[str, str], Floats] = {}
        for meter in self._site.meters:
            read_kw, load_kw = (
                history.columns(signal, [meter.name])[rows, 0]
                for signal in ("meter_power", "meter_load")
            )
            meters_kw["meter_power", meter.name] = read_kw + added_kw[:, list(meter.pumps)].sum(1)
            meters_kw["meter_load", meter.name] = load_kw
        return replace(power, meters_kw=meters_kw)

    def _health(self, day: Record) -> Iterator[tuple[str, PumpHealth]]:
        """The model's, as it was learned; and its efficiency as the power meter corrects it."""
        assert self._retraced
        retraced, rows = self._retraced, np.unique(self._intervals(_ticks(day)))
        for n, pump in enumerate(retraced.districts.network.pumps):
            metered_kwh, modelled_kwh = (
                retraced.metered_kwh[rows, n],
                retraced.modelled_kwh[rows, n],
            )
            seen, efficiency = (metered_kwh > 0) & (modelled_kwh > 0), None
            if seen.sum() * INTERVAL_S >= _LEAST_RUN_S:
                ratio = float(np.median(modelled_kwh[seen] / metered_kwh[seen]))
                fitted = retraced.districts.setup.power_kw.get(pump.id)
                best = (
                    1 / np.abs(fitted).sum() if fitted else max(e for _, e in pump.efficiency_curve)
                )
                efficiency = float(f"{ratio * best:.5g}")
            ran = (modelled_kwh > 0).sum() * INTERVAL_S >= _LEAST_RUN_S
            is_learned = ran and self._learns
            head_m = max((head_m for _, head_m in pump.head_curve), default=None)
            yield pump.id, PumpHealth(head_m if is_learned else None, efficiency)

    def _intervals(self, ticks: Ticks) -> Ints:
        """The history's, for each tick."""
        assert self._retraced
        return (ticks.edges_s[:-1] - int(self._retraced.history.start.timestamp())) // INTERVAL_S

    @cached_property
    def _power_cut(self) -> PowerCut:
        assert self._retraced
        return PowerCut(self._retraced.districts)


def _ticks(record: Record) -> Ticks:
    assert record.ticks
    return record.ticks


def _hours(site: Site, runs: DayRuns) -> dict[str, float]:
    """Each decision holds to the end of its step, unless a later one takes over."""
    start, end = day_interval(site, runs.day)
    states = np.full(round((end - start).total_seconds()), -1)
    for began, state, is_advice in runs.decisions:
        name = _COUNTS_AS[state]
        name = "advisory" if is_advice and name in ("control", "fallback") else name
        first_s = round((began - start).total_seconds())
        last_s = round((site.step_start(began) - start).total_seconds()) + site.step_s
        states[max(first_s, 0) : max(last_s, 0)] = STATES.index(name)
    return {name: round(int((states == n).sum()) / 3600, 4) for n, name in enumerate(STATES)}


def _breaks_more(run: Record, other: Record) -> bool:
    """Some limit is broken for longer than in the other run, by more than one reading's time."""
    seconds = Counter[tuple[str, str]]()
    for sign, record in ((1, run), (-1, other)):
        for episode in record.episodes:
            breach = episode.breach
            place = breach.area.place if breach.area else breach.subject
            seconds[breach.kind, place] += sign * round(episode.seconds or 2 * INTERVAL_S)
    return max(seconds.values(), default=0) > INTERVAL_S


def _add(totals: Totals, month: str, run: RunDay) -> None:
    for meter, part in run.meters.items():
        so_far: MeterTotals | None = totals.setdefault(meter, {}).get(month)
        totals[meter][month] = so_far + part if so_far else part


def _without_bills(day: AccountDay) -> AccountDay:
    return replace(day, detail=day.detail and replace(day.detail, bills=[], other_bills=[]))
