"""Booking each finished day from the daemon's store. It never touches the controller."""

import copy
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import structlog

from milops_rt.control.age_watch import fits, settled_age
from milops_rt.control.state import layout
from milops_rt.errors import InputError
from milops_rt.guard.setpoints import Setpoint
from milops_rt.network.water_age import AgeState
from milops_rt.reporting.account import Mode
from milops_rt.reporting.record import Record
from milops_rt.savings.account_file import Account, OwnControls
from milops_rt.savings.agreement import agreement
from milops_rt.savings.day_entry import Bookkeeper, DayRuns
from milops_rt.savings.recorded_study import RetracedPlant
from milops_rt.savings.retracing import Retraced, retrace
from milops_rt.savings.stored_history import outages, stored_history
from milops_rt.simulation.stored import with_recorded_prices
from milops_rt.site.calendar import day_interval
from milops_rt.site.model import Site
from milops_rt.site.timeline import Series
from milops_rt.store.history import StoredDay, first_decision, last_write, plans_between, stored_day
from milops_rt.tariffs.bill import Billing
from milops_rt.tariffs.carbon import CarbonRate

Json = Mapping[str, Any]
_DAY = timedelta(days=1)

log = structlog.get_logger()


def next_day(site: Site, folder: Path, account: Account) -> date | None:
    """The first that the daemon ran on, that has ended and that is not booked."""
    since = day_interval(site, account.booked_to)[1] if account.booked_to else None
    first, last = first_decision(folder, since), last_write(folder)
    if first is None or last is None:
        return None
    day = first.astimezone(site.clock.zone).date()
    return day if last >= day_interval(site, day)[1] else None


def book(
    site: Site,
    folder: Path,
    account: Account,
    day: date,
    progress: Callable[[float], None] = lambda share: None,
) -> Account:
    """The account with that day added. The day is priced as the site was configured on it."""
    start, end = day_interval(site, day)
    stored = stored_day(folder, start, end)
    booked = replace(account, booked_to=day, own_controls=None)
    runs = DayRuns(day, "advisory" if stored.advisory else "control", stored.decisions)
    history, retraced = stored_history(stored, start, end), None
    with tempfile.TemporaryDirectory(prefix="milops-") as scratch:
        try:
            if history is None:
                raise InputError("Under an hour has levels.")
            then = with_recorded_prices(stored.site, folder, Path(scratch), (start - _DAY, end))
            then = _without_carbon_file(then)
            billing, age = _billing(then, stored), _carried(then, account, account.age, start)
            retraced = retrace(then, history, progress, age)
        except InputError as error:  # or no plan was made, or a pump's price file has gone
            log.warning("day_not_booked", day=day.isoformat(), detail=str(error))
            then, billing, runs = site, Billing(site), replace(runs, note=f"Not priced. {error}")
        else:
            other, note = _other_way(then, folder, account, booked, runs.mode, retraced)
            out, booked.age = outages(stored, history), age
            runs = replace(runs, real=retraced.record, other=other, note=note, out=out)
        keeper = Bookkeeper(then, billing, retraced, learns=then.config.control.learn)
        return replace(booked, days=keeper.enter(account.days, runs))


def _without_carbon_file(site: Site) -> Site:
    """It may have gone since, and the day's money does not depend on it."""
    carbon = site.config.carbon.model_copy(update={"file": None})
    return replace(site, config=site.config.model_copy(update={"carbon": carbon}))


def _billing(site: Site, stored: StoredDay) -> Billing:
    """With the carbon intensities that the daemon knew, where no file has them now."""
    billing, config = Billing(site), stored.site.config.carbon
    if config.file or config.feed:
        try:
            carbon = CarbonRate(stored.site)
        except InputError:
            carbon = CarbonRate(site)
        by_step = {
            site.step_start(problem.steps[0].start).timestamp(): intensities[0]
            for _, problem in stored.problems
            if (intensities := problem.circumstances.carbon_g_per_kwh)
        }
        rows = [(start_s, start_s + site.step_s, g) for start_s, g in sorted(by_step.items())]
        carbon.recall(Series.from_rows(rows))
        billing.prices.carbon = carbon
    return billing


def _carried(site: Site, account: Account, age: AgeState | None, start: datetime) -> AgeState:
    """Over days that were not recorded, the water is taken to have stayed as it was."""
    if age is None or not fits(site, age):
        return settled_age(site)
    last = max((day.day for day in account.days if day.hours), default=None)
    follows = last and day_interval(site, last)[1] >= start
    return replace(copy.deepcopy(age), followed_s=age.followed_s if follows else 0.0)


def _other_way(
    site: Site, folder: Path, account: Account, booked: Account, mode: Mode, retraced: Retraced
) -> tuple[Record | None, str]:
    """Or why there is none. It leaves in `booked` what the next day goes on from.

    The site's own controls carry on from their own levels. From the real ones each midnight, they
    would be judged on the tanks as the controller likes to leave them.
    """
    history, before = retraced.history, account.own_controls
    if objections := agreement(retraced).objections:
        return None, f"Not compared. {objections[0]}"
    goes_on = account.days and account.days[-1].mode == mode
    age = _carried(site, account, (goes_on and account.other_age) or account.age, history.start)
    if mode == "advisory":
        plans = plans_between(folder, history.start - timedelta(hours=2), history.end)
        if not (setpoints := list(advised_setpoints(site, plans, history.start))):
            return None, "Not compared. No plan was made."
        plant = RetracedPlant(site, retraced, age=age)
        plant.apply(setpoints)
        plant.advance_to(history.end)
    else:
        follows = before and (before.time, before.layout) == (history.start, layout(site))
        plant = RetracedPlant(site, retraced, before if follows else None, age=age)
        plant.advance_to(history.end)
        booked.own_controls = OwnControls(**vars(plant.position()), layout=layout(site))
    booked.other_age = plant.age()
    return plant.record(), ""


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
