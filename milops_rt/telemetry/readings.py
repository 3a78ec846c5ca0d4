"""A reading, and why one may be rejected. Values are SI; times are aware."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args

Signal = Literal[
    "level",
    "demand",
    "pump_status",
    "pump_available",
    "pump_flow",
    "pump_power",
    "pump_speed",
    "pressure",
    "link_flow",
    "link_status",
    "reservoir_head",
    "meter_power",
    "meter_load",
]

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

REJECTIONS: tuple[Rejection, ...] = get_args(Rejection)
SIGNALS: tuple[Signal, ...] = get_args(Signal)
OF_METERS: tuple[Signal, ...] = ("meter_power", "meter_load")
POWERS: tuple[Signal, ...] = ("pump_power", *OF_METERS)
SWITCHES: frozenset[Signal] = frozenset({"pump_status", "pump_available", "link_status"})


@dataclass(frozen=True)
class Reading:
    signal: Signal
    subject: str
    """The ID of a node or link, or a zone's or a meter's name."""
    value: float
    """Metres, m³/s, kW, a relative speed, or 0 and 1."""
    time: datetime | None
    """When it was measured; None for a retained message of unknown age."""
    good: bool = True
    lost: bool = False
    """Its source has died, so the tag is stale at once. The value and time mean nothing."""


@dataclass
class Sample:
    """A tag's last good value, and a jump away from it that is not believed yet."""

    value: float
    time: datetime
    jump_value: float = 0.0
    jump_time: datetime | None = None
    jump_count: int = 0
    lost: bool = False
