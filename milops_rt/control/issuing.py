"""From a choice to setpoints."""

from collections.abc import Iterator
from datetime import datetime

from milops_rt.control.ladder import Choice
from milops_rt.control.messages import Setpoint
from milops_rt.control.situation import Situation


def setpoints_for(
    situation: Situation, choice: Choice, plan_id: str, start: datetime, until: datetime
) -> Iterator[Setpoint]:
    """A pump that is barred is told to stop, also if it became so while the plan was made."""
    site, commands = situation.site, choice.commands.tolist()
    for pump, speed in zip(site.pumps, commands, strict=False):
        speed = 0.0 if situation.barred(pump.id, start, until) else speed
        yield Setpoint("pump", pump.id, speed > 0, speed, start, until, plan_id, choice.source)
    for link, state in zip(site.links, commands[len(site.pumps) :], strict=True):
        yield Setpoint("link", link, state > 0, 0.0, start, until, plan_id, choice.source)


def may_begin_early(situation: Situation, choice: Choice, now: datetime, start: datetime) -> bool:
    """Whether the next step's commands may take effect now, in the last moments of this one."""
    for pump, speed in zip(situation.site.pumps, choice.commands.tolist(), strict=False):
        on, past = speed > 0, situation.memory.pasts.get(pump.id)
        if situation.barred(pump.id, now, start):
            allowed = not on
        elif situation.overrides.ordered(pump.id, now, start):
            allowed = on
        else:
            allowed = not pump.restricts_switching or past is None or past.on == on
        if not allowed:
            return False
    return True
