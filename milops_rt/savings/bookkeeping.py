"""Booking each finished day from the daemon's store. It never touches the controller."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path

import structlog

from milops_rt.control.state import layout
from milops_rt.errors import InputError
from milops_rt.reporting.account import AccountDay
from milops_rt.reporting.record import Record
from milops_rt.reporting.saving import lifted_m3, stored_m3
from milops_rt.savings.account_file import Account, OwnControls
from milops_rt.savings.advice import advised_setpoints
from milops_rt.savings.agreement import agreement
from milops_rt.savings.recorded_study import RetracedPlant
from milops_rt.savings.retracing import Retraced, retrace
from milops_rt.savings.stored_history import stored_history
from milops_rt.simulation.stored import with_recorded_prices
from milops_rt.site.calendar import billing_period
from milops_rt.site.model import Site
from milops_rt.store.history import first_decision, last_write, plans_between, stored_day

log = structlog.get_logger()

_DAY = timedelta(days=1)
_DAYS_FOR_WATER_PRICE = 30
_TANK_BREACHES = ("empty", "low", "high", "full")


def next_day(site: Site, folder: Path, account: Account) -> date | None:
    """The first that the daemon ran on, that has ended and that is not booked."""
    since = _midnight(site, account.booked_to + _DAY) if account.booked_to else None
    first, last = first_decision(folder, since), last_write(folder)
    if first is None or last is None:
        return None
    day = first.astimezone(site.clock.zone).date()
    return day if last >= _midnight(site, day + _DAY) else None


def book(
    site: Site,
    folder: Path,
    account: Account,
    day: date,
    progress: Callable[[float], None] = lambda share: None,
) -> Account:
    """The account with that day added. The day is priced as the site was configured on it."""
    start, end = _midnight(site, day), _midnight(site, day + _DAY)
    stored = stored_day(folder, start, end)
    site, booked = stored.site, replace(account, booked_to=day, own_controls=None)
    if (history := stored_history(stored, start, end)) is None:
        return booked
    with tempfile.TemporaryDirectory(prefix="milops-") as scratch:
        try:
            if site.config.tariff.file or site.config.tariff.from_mqtt:
                site = with_recorded_prices(site, folder, Path(scratch), (start - _DAY, end))
            retraced = retrace(site, history, progress)
        except InputError as error:  # no plan was made, or a pump's price file has gone
            log.warning("day_not_booked", day=day.isoformat(), detail=str(error))
            return booked
        entry = _entry(site, day, stored.advisory, retraced)
        if objections := agreement(retraced).objections:
            entry = replace(entry, note=f"Not compared. {objections[0]}")
        elif stored.advisory:
            entry = _against_advice(site, folder, account, entry, retraced)
        else:
            plant = _own_controls(site, account, retraced)
            booked.own_controls = OwnControls(**vars(plant.position()), layout=layout(site))
            entry = _compared(site, account, entry, retraced.record, plant.record())
    return replace(booked, days=[*account.days, entry])


def _entry(site: Site, day: date, advisory: bool, retraced: Retraced) -> AccountDay:
    record = retraced.record
    return AccountDay(
        day=day,
        billing_month=billing_period(site, record.starts[0]),
        mode="advisory" if advisory else "control",
        hours=float(record.durations_s.sum()) / 3600,
        cost=record.cost - record.peak_cost,
        energy_kwh=float(record.energy_kwh.sum()),
        metered_share=retraced.metered_share,
        peak_cost=record.peak_cost,
    )


def _own_controls(site: Site, account: Account, retraced: Retraced) -> RetracedPlant:
    """They carry on from their own levels. From the real ones each midnight, they would be
    judged on the tanks as the controller likes to leave them."""
    before = account.own_controls
    follows = before and (before.time, before.layout) == (retraced.history.start, layout(site))
    plant = RetracedPlant(site, retraced, before if follows else None)
    plant.advance_to(retraced.history.end)
    return plant


def _against_advice(
    site: Site, folder: Path, account: Account, entry: AccountDay, retraced: Retraced
) -> AccountDay:
    history = retraced.history
    plans = plans_between(folder, history.start - timedelta(hours=2), history.end)
    setpoints = list(advised_setpoints(site, plans, history.start))
    if not setpoints:
        return replace(entry, note="Not compared. No plan was made.")
    plant = RetracedPlant(site, retraced)
    plant.apply(setpoints)
    plant.advance_to(history.end)
    advised = plant.record()
    entry = _compared(site, account, entry, retraced.record, advised)
    for breach in advised.breaches:
        if breach.kind in _TANK_BREACHES:
            note = f"Unrevised, the advice would have taken tank {breach.subject} out of its band."
            return replace(entry, note=note)
    return entry


def _compared(
    site: Site, account: Account, entry: AccountDay, real: Record, other: Record
) -> AccountDay:
    """Stored water is valued at the last month's mean cost of a m³, so that what one day is
    credited the next is charged."""
    own = real if entry.mode == "advisory" else other
    entry = replace(entry, lifted_m3=lifted_m3(site, own), lifting_cost=float(own.costs.sum()))
    recent = (*account.days, entry)[-_DAYS_FOR_WATER_PRICE:]
    volume_m3 = sum(day.lifted_m3 for day in recent)
    price = sum(day.lifting_cost for day in recent) / volume_m3 if volume_m3 > 0 else 0.0
    short_m3 = stored_m3(site, real) - stored_m3(site, other)
    cost = other.cost - other.peak_cost + short_m3 * max(price, 0.0)
    return replace(entry, other_cost=cost, other_peak_cost=other.peak_cost)


def _midnight(site: Site, day: date) -> datetime:
    return datetime.combine(day, time(), site.clock.zone).astimezone(UTC)
