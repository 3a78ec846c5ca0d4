"""Booking each finished day from the daemon's store. It never touches the controller."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from milops_rt.arrays import Floats
from milops_rt.control.state import layout
from milops_rt.errors import InputError
from milops_rt.guard.setpoints import Setpoint
from milops_rt.historian.history import INTERVAL_S, History, from_samples
from milops_rt.limits.breaches import unsafe
from milops_rt.limits.wording import breach_json
from milops_rt.reporting.account import AccountDay
from milops_rt.reporting.record import Record
from milops_rt.reporting.saving import lifted_m3, stored_m3
from milops_rt.savings.account_file import Account, OwnControls
from milops_rt.savings.agreement import agreement
from milops_rt.savings.recorded_study import RetracedPlant
from milops_rt.savings.retracing import Retraced, retrace
from milops_rt.simulation.stored import with_recorded_prices
from milops_rt.site.calendar import billing_period
from milops_rt.site.model import Site
from milops_rt.store.history import StoredDay, first_decision, last_write, plans_between, stored_day
from milops_rt.telemetry.tags import TagKey

Json = Mapping[str, Any]
_LEAST_S = 3600


_DAY = timedelta(days=1)
_DAYS_FOR_WATER_PRICE = 30

log = structlog.get_logger()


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
        demand_costs=dict(record.demand_costs),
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
    for breach in unsafe(advised.breaches):  # the worst comes first
        message = breach_json(site, breach)["message"]
        return replace(entry, note=f"Unrevised, the advice would have broken a limit: {message}.")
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
    return replace(
        entry,
        other_cost=cost,
        other_peak_cost=other.peak_cost,
        other_demand_costs=dict(other.demand_costs),
    )


def _midnight(site: Site, day: date) -> datetime:
    return datetime.combine(day, time(), site.clock.zone).astimezone(UTC)


def advised_setpoints(site: Site, plans: Iterable[Json], start: datetime) -> Iterator[Setpoint]:
    """The plan that stood at `start`, followed to its end, then the one that stood then.

    Each hour's newer plan is no use: it starts from the levels that the operators brought about,
    and not from those that the advice would have.
    """
    waiting, reached = [plan["steps"] for plan in plans], start
    while waiting:
        begun = [steps for steps in waiting if _start(steps[0]) <= reached] or waiting[:1]
        steps, waiting = begun[-1], waiting[len(begun) :]
        for step in steps:
            ends = site.step_start(_start(step)) + timedelta(seconds=site.step_s)
            if ends > reached:
                yield from _setpoints(step, ends)
                reached = ends


def _setpoints(step: Json, ends: datetime) -> Iterator[Setpoint]:
    for subject, command in (step["pumps"] | step["links"]).items():
        for change in (command, *command.get("changes", ())):
            since = _start(step) + timedelta(minutes=change.get("minute", 0))
            on = change.get("on", change.get("open"))
            speed = float(change.get("speed", change.get("setting", on)))
            if "on" in change:
                yield Setpoint("pump", subject, on, speed, since, ends, "advice", "optimised")
            else:
                yield Setpoint("link", subject, on, speed, since, ends, "advice", "optimised")


def _start(step: Json) -> datetime:
    return datetime.fromisoformat(step["start"])


def stored_history(day: StoredDay, start: datetime, end: datetime) -> History | None:
    """Of the part of the day with levels; None if that is under an hour. A link that reports no
    status or speed is taken to have followed its setpoints."""
    site = day.site
    samples = _commanded(day.setpoints) | day.samples
    for pump in site.network.pumps:  # a meter is a better witness than a setpoint
        metered = {("pump_flow", pump.id), ("pump_power", pump.id)} & day.samples.keys()
        if metered and ("pump_status", pump.id) not in day.samples:
            samples.pop(("pump_status", pump.id), None)
    first_s, last_s = start.timestamp(), end.timestamp()
    for tank in site.tanks:
        times_s = [
            t for t, _ in samples.get(("level", tank.id), ()) if t >= start.timestamp() - 900
        ]
        first_s = max(first_s, times_s[0] - 60 if times_s else first_s)
    heard_s = [rows[-1][0] for key, rows in day.samples.items() if key[0] == "level"]
    last_s = min(last_s, max(heard_s, default=last_s) + INTERVAL_S)
    first = site.step_start(datetime.fromtimestamp(first_s + site.step_s - 1, UTC))
    if last_s - first.timestamp() < _LEAST_S:
        return None
    tanks = {tank.id for tank in site.tanks}
    columns = (
        (key, np.array(rows)[:, 0].astype(np.int64), np.array(rows)[:, 1])
        for key, rows in samples.items()
        if key[0] != "level" or key[1] in tanks
    )
    history = from_samples(site, "the store", first, datetime.fromtimestamp(last_s, UTC), columns)
    settings = {valve: _settings(day.setpoints, valve, history) for valve in site.valve_settings}
    return replace(history, settings=settings)


def _settings(setpoints: Iterable[Setpoint], valve: str, history: History) -> Floats:
    middles_s = history.start.timestamp() + INTERVAL_S * (np.arange(history.count) + 0.5)
    settings = np.full(history.count, np.nan)
    for setpoint in setpoints:
        if (setpoint.kind, setpoint.subject) == ("link", valve):
            settings[middles_s >= setpoint.valid_from.timestamp()] = setpoint.command
            settings[middles_s >= setpoint.valid_until.timestamp()] = np.nan
    return settings


def _commanded(setpoints: Iterable[Setpoint]) -> dict[TagKey, list[tuple[float, float]]]:
    """Each takes over from the link's earlier ones, and leaves its state unknown at its end."""
    samples: dict[TagKey, list[tuple[float, float]]] = defaultdict(list)
    for setpoint in setpoints:
        link, from_s = setpoint.subject, setpoint.valid_from.timestamp()
        values: dict[TagKey, float] = {("link_status", link): setpoint.on}
        if setpoint.kind == "pump":
            values = {("pump_status", link): setpoint.on, ("pump_speed", link): setpoint.speed}
        for key, value in values.items():
            rows = samples[key]
            while rows and rows[-1][0] >= from_s:
                rows.pop()
            rows += [(from_s, float(value)), (setpoint.valid_until.timestamp(), np.nan)]
    return dict(samples)
