"""What the controller decides. Values are SI; times are aware."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args

from milops_rt.control.alarms import Alarm
from milops_rt.guard.setpoints import Setpoint
from milops_rt.planning.plan import Plan

ControlState = Literal["starting", "optimised", "previous_plan", "fallback", "blind", "paused"]
Trigger = Literal[
    "levels",
    "step",
    "operator",
    "pump",
    "interlock",
    "level_deviation",
    "pressure",
    "volume",
    "level_rules",
    "reconfigured",
]

TRIGGERS: tuple[Trigger, ...] = get_args(Trigger)


@dataclass(frozen=True, eq=False)
class Decision:
    time: datetime
    state: ControlState
    reason: str
    plan_id: str
    plan: Plan | None
    setpoints: tuple[Setpoint, ...]
    """What to publish. Empty when blind or paused, and in advisory mode."""
    alarms: tuple[Alarm, ...] = ()
    trigger: Trigger = "step"
    valid_until: datetime | None = None
    """The end of the step that was decided."""
    solver_failure: str | None = None
    serial: int = 0
    """Of two decisions of one controller, the one that was concluded later has the higher."""
