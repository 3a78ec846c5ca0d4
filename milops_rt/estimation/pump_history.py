"""Each pump's starts, stops and running hours."""

import math
from datetime import datetime, timedelta

from milops_rt.estimation.state import PumpPast
from milops_rt.site.problem import PumpHistory

_DAY = timedelta(hours=24)


def note_state(pasts: dict[str, PumpPast], pump: str, on: bool, time: datetime) -> None:
    """A pump is found on or off. When it got into the first state seen is not known."""
    past = pasts.setdefault(pump, PumpPast(on))
    if on != past.on:
        past.on, past.switched_at = on, time
        past.starts = [start for start in past.starts if time - start < _DAY] + [time] * on


def history_at(past: PumpPast | None, time: datetime) -> PumpHistory:
    if past is None:
        return PumpHistory()

    def ago_s(moment: datetime) -> float:
        return max((time - moment).total_seconds(), 0.0)

    return PumpHistory(
        on=past.on,
        unchanged_for_s=math.inf if past.switched_at is None else ago_s(past.switched_at),
        starts_ago_s=tuple(ago_s(start) for start in past.starts if time - start < _DAY),
        running_s=past.running_s,
    )
