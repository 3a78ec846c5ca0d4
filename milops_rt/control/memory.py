"""All that the controller carries from one moment to the next, and across a restart."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from datetime import date, datetime, timedelta
from typing import Any, Literal, TypeVar, cast

from milops_rt.control.messages import Override, Setpoint, Signal

T = TypeVar("T")


@dataclass
class Sample:
    """A tag's last good value, and a jump away from it that is not believed yet."""

    value: float
    time: datetime
    jump_value: float = 0.0
    jump_time: datetime | None = None
    jump_count: int = 0


@dataclass
class Track:
    """A tank's level in the model, which runs free from the last change in the measurement."""

    model_m: float
    measured_m: float
    measured_at: datetime
    changed_at: datetime
    offset_m: float = 0.0
    """The measurement less the model, when an unchanged value was last repeated."""
    rate_m_s: float = 0.0
    frozen_at: datetime | None = None


@dataclass
class PumpPast:
    on: bool
    switched_at: datetime | None = None
    starts: list[datetime] = field(default_factory=list)
    running_s: float = 0.0


@dataclass
class Following:
    """How a pump answers its setpoint."""

    confirmed_running: bool = False
    differs_since: datetime | None = None
    fault: Literal["tripped", "did_not_start", "did_not_stop"] | None = None
    retry_at: datetime | None = None


@dataclass
class Ledger:
    """What the model has added up since the forecaster was last told."""

    start: datetime
    corrections_m: dict[str, float] = field(default_factory=dict)
    """What measurements have added to each modelled level."""
    factor_seconds: list[float] = field(default_factory=list)
    """Each zone's demand factor, integrated over time."""
    excess_pumped_m3: dict[str, float] = field(default_factory=dict)
    """What flow meters show beyond the model."""
    estimated: set[str] = field(default_factory=set)
    """The tanks that were not measured all the while."""
    pumps_known: bool = True


@dataclass
class Memory:
    time: datetime | None = None
    """How far the model has run."""
    samples: dict[Signal, dict[str, Sample]] = field(default_factory=dict)
    tracks: dict[str, Track] = field(default_factory=dict)
    link_states: dict[str, float] = field(default_factory=dict)
    pasts: dict[str, PumpPast] = field(default_factory=dict)
    following: dict[str, Following] = field(default_factory=dict)
    overrides: list[Override] = field(default_factory=list)
    setpoints: list[Setpoint] = field(default_factory=list)
    level_history: dict[str, list[tuple[datetime, float]]] = field(default_factory=dict)
    ledger: Ledger | None = None
    day: date | None = None
    cost_today: float = 0.0
    decisions: int = 0


def moved_in_time(value: T, by: timedelta) -> T:
    """A copy with every time in it moved, so that ages outlast a step of the clock."""
    moved: Any = value
    if isinstance(value, datetime):
        moved = value + by
    elif isinstance(value, list | tuple):
        moved = type(value)(moved_in_time(item, by) for item in value)
    elif isinstance(value, dict):
        moved = {key: moved_in_time(item, by) for key, item in value.items()}
    elif is_dataclass(value) and not isinstance(value, type):
        parts = {part.name: moved_in_time(getattr(value, part.name), by) for part in fields(value)}
        moved = replace(value, **parts)
    return cast(T, moved)
