"""What a diagnosis finds, and its words. Values are SI, and times are Unix time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from milops_rt.network.units import Units

Fault = Literal["stuck", "drifting", "jumped", "burst", "weak_pump", "throttled", "tank_size"]
_NAMES = {
    "level": "the level of tank {}",
    "pressure": "the pressure at node {}",
    "pump_flow": "the flow of pump {}",
    "pump_power": "the power of pump {}",
    "link_flow": "the flow in link {}",
    "demand": "the demand of zone {}",
}
_MOST_RIVALS = 4


@dataclass(frozen=True)
class Suspect:
    """Nothing is learned from the readings that it touches."""

    kind: Fault
    signal: str
    """For a burst: `demand` if the demand meters count its water, else `level`."""
    subject: str
    """For a burst, the group of demand that it is in."""
    since_s: float
    size: float
    """A burst's flow, a pressure's or level's error, or the share by which a reading is high."""
    message: str
    until_s: float | None = None
    """When it ended, if it has."""
    rival_levels_m: dict[str, float] = field(default_factory=dict)
    """Levels whose being wrong by so much would explain the readings as well."""

    @property
    def name(self) -> tuple[str, str, str]:
        return self.kind, self.signal, self.subject

    @property
    def of_a_meter(self) -> bool:
        return self.kind in ("stuck", "drifting", "jumped")

    @property
    def level_errors_m(self) -> dict[str, float]:
        """By tank: how much too high its level may read."""
        own = {self.subject: self.size} if self.of_a_meter and self.signal == "level" else {}
        return self.rival_levels_m | own


def meter_name(signal: str, subject: str) -> str:
    if (signal, subject) == ("demand", "total"):
        return "the total demand"
    return _NAMES[signal].format(subject)


def reads_off(units: Units, signal: str, subject: str, size: float) -> str:
    amount = f"{abs(size):.0%}"
    if signal == "level":
        amount = length(units, size)
    elif signal == "pressure":
        amount = f"{abs(size) / units.pressure_m:.1f} {units.pressure}"
    return f"{meter_name(signal, subject)} reads {amount} too {'high' if size > 0 else 'low'}"


def length(units: Units, metres: float) -> str:
    return f"{float(f'{abs(metres) / units.length_m:.2g}'):g} {units.length}"


def with_rivals(finding: str, rivals: Sequence[str]) -> str:
    if not rivals:
        return finding
    more = f"; or {len(rivals) - _MOST_RIVALS} more" * (len(rivals) > _MOST_RIVALS)
    listed = "; or that ".join(rivals[:_MOST_RIVALS])
    return f"{finding}. The readings cannot tell this from the case that {listed}{more}"
