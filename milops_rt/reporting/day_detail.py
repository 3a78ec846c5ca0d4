"""What the account keeps of a day for the month's report. Stored as JSON, so a new field needs a
default."""

from dataclasses import dataclass, field
from datetime import datetime

from milops_rt.reporting.water import TankFigures
from milops_rt.tariffs.bill import MeterBill, MeterTotals

STATES = ("control", "advisory", "fallback", "paused", "blind")


@dataclass(frozen=True)
class BreachLine:
    kind: str
    id: str
    start: datetime
    seconds: float | None
    """None for a start or a stop that came too soon."""
    message: str


@dataclass(frozen=True)
class PumpFigures:
    hours: float
    starts: int
    energy_kwh: float
    pumped_m3: float
    ends_on: bool


@dataclass(frozen=True)
class PumpHealth:
    """Only their changes from day to day mean anything. None where the day does not tell."""

    head_m: float | None
    efficiency: float | None


@dataclass(frozen=True)
class RunDay:
    """One way of running a day."""

    meters: dict[str, MeterTotals]
    pumps: dict[str, PumpFigures]
    tanks: dict[str, TankFigures]
    breaches: list[BreachLine]
    cover_hours: float

    @property
    def energy_kwh(self) -> float:
        return sum(pump.energy_kwh for pump in self.pumps.values())


@dataclass(frozen=True)
class DayDetail:
    hours: dict[str, float]
    """In each of `STATES`."""
    real: RunDay | None = None
    """None if too little was recorded."""
    other: RunDay | None = None
    """None if the day could not be compared."""
    outage_hours: dict[str, float] = field(default_factory=dict)
    health: dict[str, PumpHealth] = field(default_factory=dict)
    storage_credit: float = 0.0
    """What the water is worth that the real day left beyond the other."""
    age_doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    bills: list[MeterBill] = field(default_factory=list)
    other_bills: list[MeterBill] = field(default_factory=list)
    """Both are of the month so far, at the tariff then in force. Only its last day keeps them."""
