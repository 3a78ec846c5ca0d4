"""What goes into the controller, and what comes out. Values are SI; times are aware."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, get_args

from milops_rt.planning.plan import Plan

Signal = Literal["level", "demand", "pump_status", "pump_available", "pump_flow"]
Source = Literal["optimised", "previous_plan", "fallback"]
ControlState = Literal["starting", "optimised", "previous_plan", "fallback", "blind", "paused"]
Rejection = Literal[
    "unknown_tag",
    "bad_quality",
    "not_finite",
    "out_of_range",
    "unknown_age",
    "future",
    "stale",
    "out_of_order",
    "jump",
]
Trigger = Literal[
    "levels", "step", "operator", "pump", "level_deviation", "level_rules", "reconfigured"
]
AlarmName = Literal[
    "level_missing",
    "level_estimated",
    "sensor_frozen",
    "level_outside_band",
    "pump_unavailable",
    "pump_tripped",
    "pump_not_following",
    "solver_failed",
    "predicted_breach",
    "forecast",
    "no_plan",
    "store_failed",
]

REJECTIONS: tuple[Rejection, ...] = get_args(Rejection)
TRIGGERS: tuple[Trigger, ...] = get_args(Trigger)
ALARMS: tuple[AlarmName, ...] = get_args(AlarmName)


@dataclass(frozen=True)
class Reading:
    signal: Signal
    subject: str
    """A tank's or pump's ID, or a zone's name."""
    value: float
    """Metres, m³/s, or 0 and 1."""
    time: datetime | None
    """When it was measured; None for a retained message of unknown age."""
    good: bool = True


@dataclass(frozen=True)
class Override:
    """An operator's order. It replaces the pump's last one."""

    action: Literal["on", "off", "unavailable", "auto", "pause", "resume"]
    pump: str | None
    """None for `pause` and `resume`."""
    start: datetime
    until: datetime


@dataclass(frozen=True)
class Setpoint:
    kind: Literal["pump", "link"]
    subject: str
    on: bool
    """Running, or open."""
    speed: float
    valid_from: datetime
    valid_until: datetime
    plan_id: str
    source: Source


@dataclass(frozen=True)
class Alarm:
    name: str
    subject: str
    message: str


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


@dataclass(frozen=True)
class Level:
    level_m: float
    time: datetime
    estimated: bool


@dataclass(frozen=True, eq=False)
class Overview:
    """The controller at one moment, for status, metrics and the operator page."""

    time: datetime
    state: ControlState
    reason: str
    decision: Decision | None = None
    alarms: tuple[Alarm, ...] = ()
    overrides: tuple[Override, ...] = ()
    levels: Mapping[str, Level] = field(default_factory=dict)
    """The tanks whose level is known or estimated."""
    level_history: Mapping[str, tuple[tuple[datetime, float], ...]] = field(default_factory=dict)
    """Measured over the last 24 hours, thinned."""
    pumps_running: Mapping[str, bool] = field(default_factory=dict)
    """As reported, for the pumps that report."""
    telemetry_age_s: Mapping[tuple[Signal, str], float] = field(default_factory=dict)
    cost_today: float = 0.0
    """The model's estimate for what has run since local midnight."""
    setpoints: tuple[Setpoint, ...] = ()
    """Those in force."""
    ready: bool = False
    """A plan, or the level rules, cover this moment."""
    running_hours: Mapping[str, float] = field(default_factory=dict)
