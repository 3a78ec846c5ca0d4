"""What the controller decides. Values are SI; times are aware."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args

from milops_rt.control.alarms import Alarm
from milops_rt.control.fallback.sequence import Source
from milops_rt.planning.plan import Plan

ControlState = Literal["starting", "optimised", "previous_plan", "fallback", "blind", "paused"]
Trigger = Literal[
    "levels",
    "step",
    "operator",
    "pump",
    "level_deviation",
    "pressure",
    "volume",
    "level_rules",
    "reconfigured",
]

TRIGGERS: tuple[Trigger, ...] = get_args(Trigger)


@dataclass(frozen=True)
class Setpoint:
    kind: Literal["pump", "link"]
    subject: str
    on: bool
    """Running, or open."""
    speed: float
    """A pump's, or the setting of a valve under `valves` in the file's units; else 0."""
    valid_from: datetime
    valid_until: datetime
    plan_id: str
    source: Source

    @property
    def command(self) -> float:
        """As a schedule holds it."""
        return self.on * (self.speed if self.kind == "pump" else self.speed or 1.0)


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
