"""A wall clock that steps. One that is wrong must cost nothing once it has been corrected.

A leap ahead cannot be told from a long stop, nor a step back from a correction. So the new time is
believed, and what it puts at risk is kept for a week, in case the clock comes back.
"""

import copy
from dataclasses import fields, is_dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Literal, TypeVar, cast, get_args

from milops_rt.control.state import ClockLeap, ControllerState
from milops_rt.site.model import Site
from milops_rt.telemetry.orders import Override

T = TypeVar("T")
Caller = Literal["observe", "order", "poll", "decide"]

_LEAST_STEP, _LEAST_LEAP = timedelta(seconds=30), timedelta(minutes=10)
_DAY, _KEPT, _MOST_LEAPS = timedelta(days=1), timedelta(days=7), 4


class ClockWatch:
    """Threads overtake one another, so each kind of call is compared with its own last time."""

    def __init__(self, time: datetime | None = None) -> None:
        self._marks: dict[Caller, datetime] = dict.fromkeys(get_args(Caller), time) if time else {}

    @property
    def latest(self) -> datetime | None:
        return max(self._marks.values(), default=None)

    def stepped_from(self, caller: Caller, now: datetime) -> datetime | None:
        """What the clock showed before, if it has just been set back or has left a gap."""
        latest, is_back = self.latest, self._marks.get(caller, now) - now > _LEAST_STEP
        if is_back:
            self._marks = {}
        self._marks[caller] = now
        return latest if is_back or (latest and now - latest >= _LEAST_LEAP) else None


def after_step(
    site: Site, memory: ControllerState, was: datetime, now: datetime
) -> ControllerState:
    """`memory` itself after a leap ahead, which is taken for a stop. Else all ages are kept."""
    was, now = was.replace(microsecond=0), now.replace(microsecond=0)
    step = timedelta(seconds=site.step_s)
    leaps = [leap for leap in memory.leaps if was - leap.resumed < _KEPT]
    undone = [leap for leap in leaps if _is_undone(site, leap, was, now)]
    if leap := min(undone, key=lambda leap: abs(was - leap.offset - now), default=None):
        is_still_off = now - (was - leap.offset) > step  # after a stop, or wrong once more
        leaps = leaps[: leaps.index(leap) + is_still_off]
        memory = _corrected(site, memory, leap, was, now)
    elif was <= now <= was + step:  # as between two lines of `drive`
        memory.leaps = leaps
        return memory
    else:
        if abs(now - was) >= _LEAST_LEAP:
            leaps.append(_leap(memory, was, keeps_spells=abs(now - was) > _DAY))
        if now < was:
            memory = _set_back(site, memory, was, now)
    memory.leaps = [
        replace(leap, offset=leap.offset + (now - was), resumed=now)
        for leap in leaps[-_MOST_LEAPS:]
    ]
    return memory


def _leap(memory: ControllerState, was: datetime, keeps_spells: bool) -> ClockLeap:
    orders, usage, pasts = copy.deepcopy((memory.overrides, memory.usage, memory.pasts))
    spells = memory.learned.spells if keeps_spells else ""
    return ClockLeap(
        was, timedelta(0), was, orders, usage, pasts, memory.day, memory.cost_today, spells
    )


def _is_undone(site: Site, leap: ClockLeap, was: datetime, now: datetime) -> bool:
    """The true time is no earlier than the clock would show, and later by any stops meanwhile."""
    unleapt = was - leap.offset
    if now < unleapt - min(timedelta(seconds=site.step_s), abs(leap.offset) / 2):
        return False
    if unleapt > was:
        return now > was
    return was - now >= _LEAST_LEAP and (now < leap.resumed or now - unleapt < was - now)


def _set_back(site: Site, memory: ControllerState, was: datetime, now: datetime) -> ControllerState:
    """Orders and setpoints name times on the clock, and keep them. Orders that have ended come back
    only after a small step, since a large one may be the error."""
    moved = _moved(replace(memory, leaps=[]), now - was)
    ended_by = now if (was - now).total_seconds() <= site.step_s else was
    moved.overrides = [_begun(o, was, now) for o in memory.overrides if o.until > ended_by]
    begun = {setpoint.plan_id for setpoint in memory.setpoints if setpoint.valid_from <= now}
    moved.setpoints = [setpoint for setpoint in memory.setpoints if setpoint.plan_id in begun]
    moved.ledger = None
    return moved


def _begun(order: Override, was: datetime, now: datetime) -> Override:
    return replace(order, start=min(order.start, now)) if order.start <= was else order


def _corrected(
    site: Site, memory: ControllerState, leap: ClockLeap, was: datetime, now: datetime
) -> ControllerState:
    """What was known before the leap, with what has happened since."""
    moved, by = _set_back(site, memory, was, now), now - was
    earlier = {replace(order, start=now) for order in leap.orders}
    since = [order for order in memory.overrides if replace(order, start=now) not in earlier]
    since = [_moved(o, by) if o.is_timed else _begun(o, was, now) for o in since]
    moved.overrides = [order for order in (*leap.orders, *since) if order.until > now]
    moved.usage = copy.deepcopy(leap.usage)
    for pump, before in leap.pasts.items():
        if past := moved.pasts.get(pump):
            unleapt = {start: start - by - leap.offset for start in past.starts}
            new = [s for s, at in unleapt.items() if at >= leap.before and at not in before.starts]
            past.starts = [*before.starts, *new]
            if past.switched_at and past.switched_at - by - leap.offset < leap.before:
                past.switched_at = before.switched_at
    if memory.day != leap.day == now.astimezone(site.clock.zone).date():
        moved.day, moved.cost_today = leap.day, leap.cost_today + memory.cost_today
    moved.learned.rows, moved.learned.spells = [], leap.spells or memory.learned.spells
    return moved


def _moved(value: T, by: timedelta) -> T:
    moved: Any = value
    if isinstance(value, datetime):
        moved = value + by
    elif isinstance(value, list | tuple):
        moved = type(value)(_moved(item, by) for item in value)
    elif isinstance(value, dict):
        moved = {key: _moved(item, by) for key, item in value.items()}
    elif is_dataclass(value) and not isinstance(value, type):
        parts = {part.name: _moved(getattr(value, part.name), by) for part in fields(value)}
        moved = replace(value, **parts)
    return cast(T, moved)
