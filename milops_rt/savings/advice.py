"""The setpoints that following the daemon's advice would have meant."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any

from milops_rt.guard.setpoints import Setpoint
from milops_rt.site.model import Site

Json = Mapping[str, Any]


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
