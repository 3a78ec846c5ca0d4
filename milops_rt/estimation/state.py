"""What the estimate of the plant carries from one moment to the next."""

from dataclasses import dataclass, field
from datetime import date, datetime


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
    variance_m2: float = 0.0
    """Of `model_m`, while the level is estimated."""
    filtered_at: datetime | None = None
    supported_at: datetime | None = None
    """When another reading last bore on the estimate."""
    lost: bool = False
    """The estimate is too uncertain to plan on."""
    still_m: float | None = None
    """The reading at `changed_at`. Those that stay very near it count as unchanged. It is ∞ when
    the next reading is to be believed, whatever it is.
    """
    stride_m: float = 0.0
    """The usual change from one reading to the next."""
    digit_m: float = 0.0
    """The least change so far, which is the sensor's resolution."""
    doubted_at: datetime | None = None
    """Since when the reading is under suspicion, and the model stands in for it."""
    raw_m: float = 0.0
    """The last reading, whether or not it was accepted."""
    raw_at: datetime | None = None
    raw_offset_m: float = 0.0
    """That less the model, before any of `steps_m`."""
    steps_m: list[float] = field(default_factory=list)
    """By how much each of the latest readings has jumped from there."""
    differed_at: datetime | None = None
    """When a reading was last far from the model."""


@dataclass
class Residual:
    """A tag's reading less the model's value."""

    time: datetime
    latest: float = 0.0
    mean: float = 0.0
    variance: float = 0.0
    weight: float = 0.0


@dataclass
class PumpPast:
    on: bool
    switched_at: datetime | None = None
    starts: list[datetime] = field(default_factory=list)
    running_s: float = 0.0


@dataclass
class RunningTotals:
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
class Estimate:
    time: datetime | None = None
    """How far the model has run."""
    tracks: dict[str, Track] = field(default_factory=dict)
    link_states: dict[str, float] = field(default_factory=dict)
    pasts: dict[str, PumpPast] = field(default_factory=dict)
    level_history: dict[str, list[tuple[datetime, float]]] = field(default_factory=dict)
    ledger: RunningTotals | None = None
    residuals: dict[str, dict[str, Residual]] = field(default_factory=dict)
    """By signal and subject."""
    waiting_since: datetime | None = None
    """Since when some tanks have had a level, and others never."""
    day: date | None = None
    cost_today: float = 0.0
