"""Alarms: what an operator should know now. Each stands for as long as its cause does."""

from dataclasses import dataclass
from typing import Literal, get_args

import structlog

AlarmName = Literal[
    "level_missing",
    "level_estimated",
    "sensor_frozen",
    "local_control",
    "level_outside_band",
    "meter_stuck",
    "meter_drifting",
    "burst_suspected",
    "main_throttled",
    "tank_size",
    "rule_broken",
    "pump_unavailable",
    "pump_tripped",
    "pump_not_following",
    "pump_no_flow",
    "interlock",
    "solver_failed",
    "predicted_breach",
    "forecast",
    "peak_unknown",
    "no_plan",
    "store_failed",
    "learning_failed",
]

ALARMS: tuple[AlarmName, ...] = get_args(AlarmName)

log = structlog.get_logger()


@dataclass(frozen=True)
class Alarm:
    name: str
    subject: str
    message: str


def log_alarm_changes(before: tuple[Alarm, ...], after: tuple[Alarm, ...]) -> None:
    were, are = ({(a.name, a.subject): a for a in alarms} for alarms in (before, after))
    for name, subject in sorted(are.keys() - were.keys()):
        log.warning("alarm_raised", alarm=name, id=subject, message=are[name, subject].message)
    for name, subject in sorted(were.keys() - are.keys()):
        log.info("alarm_cleared", alarm=name, id=subject)
