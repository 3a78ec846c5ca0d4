"""The controller at one moment, as operators see it."""

from datetime import datetime

from milops_rt.control.agenda import Agenda
from milops_rt.control.messages import Alarm, ControlState, Overview
from milops_rt.control.situation import Situation
from milops_rt.planning.plan_json import local_time

_PLANNED: tuple[ControlState, ...] = ("optimised", "previous_plan", "fallback")


def make_overview(
    situation: Situation, agenda: Agenda, alarms: tuple[Alarm, ...], now: datetime
) -> Overview:
    site, memory, covering = situation.site, situation.memory, agenda.covering(now)
    decision = agenda.latest.decision if agenda.latest else None
    state, reason = (decision.state, decision.reason) if decision else idle(situation, agenda, now)
    running = {pump.id: situation.telemetry.running(pump.id, now) for pump in site.network.pumps}
    today = now.astimezone(site.clock.zone).date()
    return Overview(
        time=now,
        state=state,
        reason=reason,
        decision=decision,
        alarms=alarms,
        overrides=situation.overrides.standing(now),
        levels=situation.levels.known(now),
        level_history={tank: tuple(points) for tank, points in memory.level_history.items()},
        pumps_running={pump: on for pump, on in running.items() if on is not None},
        telemetry_age_s=situation.telemetry.ages_s(now),
        cost_today=memory.cost_today if memory.day == today else 0.0,
        setpoints=tuple(situation.setpoints.in_force(now).values()),
        ready=covering is not None and covering.decision.state in _PLANNED,
        running_hours={pump: past.running_s / 3600 for pump, past in memory.pasts.items()},
    )


def idle(situation: Situation, agenda: Agenda, moment: datetime) -> tuple[ControlState, str]:
    """Why there is no plan."""
    if pause := situation.overrides.pause(moment):
        return "paused", f"paused by an operator until {local_time(situation.site, pause.until)}"
    missing = ", ".join(situation.levels.missing(moment))
    if not missing:
        return "starting", "making a plan"
    if agenda.has_planned:
        return "blind", f"no usable level for tank {missing}; the PLCs' local control takes over"
    return "starting", f"waiting for the level of tank {missing}"
