"""What an operator should know now. Each alarm stands for as long as its cause does."""

from collections.abc import Iterator
from datetime import datetime, timedelta

import structlog

from milops_rt.control.ladder import holds, worst_breach
from milops_rt.control.messages import Alarm
from milops_rt.control.situation import Situation
from milops_rt.control.triggers import Standing
from milops_rt.planning.plan_json import local_time

_LATE = timedelta(minutes=2)
_OUTSIDE = 0.005  # of a tank's height; plans run along the edge of the band
_FAULTS = {
    "tripped": ("pump_tripped", "stopped by itself; it is left out until {retry}"),
    "did_not_start": ("pump_not_following", "did not start; it is left out until {retry}"),
    "did_not_stop": ("pump_not_following", "runs although it is told to stop"),
}

log = structlog.get_logger()


def find_alarms(
    situation: Situation, standing: Standing | None, store_fault: str | None, now: datetime
) -> tuple[Alarm, ...]:
    return (
        *_level_alarms(situation, now),
        *_pump_alarms(situation, now),
        *(_plan_alarms(situation, standing, now) if standing else ()),
        *([Alarm("store_failed", "", store_fault)] if store_fault else []),
    )


def log_alarm_changes(before: tuple[Alarm, ...], after: tuple[Alarm, ...]) -> None:
    were, are = ({(a.name, a.subject): a for a in alarms} for alarms in (before, after))
    for name, subject in sorted(are.keys() - were.keys()):
        log.warning("alarm_raised", alarm=name, id=subject, message=are[name, subject].message)
    for name, subject in sorted(were.keys() - are.keys()):
        log.info("alarm_cleared", alarm=name, id=subject)


def _level_alarms(situation: Situation, now: datetime) -> Iterator[Alarm]:
    site, levels, units = situation.site, situation.levels.known(now), situation.site.network.units
    for name in situation.levels.frozen():
        message = f"the level of tank {name} stands still while the model says it should move"
        yield Alarm("sensor_frozen", name, message)
    for tank, band in zip(site.network.tanks, site.tanks, strict=True):
        if (level := levels.get(tank.id)) is None:
            yield Alarm("level_missing", tank.id, f"tank {tank.id} has no usable level")
            continue
        if level.estimated:
            message = f"the level of tank {tank.id} is estimated from the model"
            yield Alarm("level_estimated", tank.id, message)
        slack_m = _OUTSIDE * tank.height_m
        if not band.min_level_m - slack_m <= level.level_m <= band.max_level_m + slack_m:
            side = "below" if level.level_m < band.min_level_m else "above"
            shown = f"{level.level_m / units.length_m:.2f} {units.length}"
            yield Alarm(
                "level_outside_band", tank.id, f"tank {tank.id} is {side} its band: {shown}"
            )


def _pump_alarms(situation: Situation, now: datetime) -> Iterator[Alarm]:
    for pump, following in situation.memory.following.items():
        if not situation.telemetry.available(pump):
            yield Alarm("pump_unavailable", pump, f"pump {pump} reports that it is unavailable")
        if fault := situation.faults.fault(pump, now):
            name, wording = _FAULTS[fault]
            retry = local_time(situation.site, following.retry_at or now)
            yield Alarm(name, pump, f"pump {pump} {wording.format(retry=retry)}")


def _plan_alarms(situation: Situation, standing: Standing, now: datetime) -> Iterator[Alarm]:
    decision = standing.decision
    if now > standing.until + _LATE:
        ended = local_time(situation.site, standing.until)
        yield Alarm("no_plan", "", f"nothing has been decided for the time after {ended}")
        return
    if decision.solver_failure:
        yield Alarm("solver_failed", "", decision.solver_failure)
    if decision.plan and not holds(decision.plan):
        subject = decision.plan.breaches[0].subject
        yield Alarm("predicted_breach", subject, worst_breach(situation.site, decision.plan))
    for note in standing.notes:
        yield Alarm("forecast", "", note)
