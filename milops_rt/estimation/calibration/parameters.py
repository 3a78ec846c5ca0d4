"""What is learned of a network."""

from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["pump_head", "pump_efficiency", "roughness", "demand", "tank_area", "bore"]
Name = tuple[Kind, str]
DEFECTS: tuple[Kind, ...] = ("tank_area", "bore")
"""Wear is everywhere, but these are rare. Each is fitted only where the readings call for it."""
PARAMETER_NAMES: dict[Kind, str] = {
    "pump_head": "head of pump",
    "pump_efficiency": "efficiency of pump",
    "roughness": "head loss in pipes of",
    "demand": "demand near",
    "tank_area": "area of tank",
    "bore": "bore of main",
}


@dataclass(frozen=True)
class Parameters:
    """Factors on the network file. What is not named is as the file has it."""

    pump_head: dict[str, float] = field(default_factory=dict)
    pump_efficiency: dict[str, float] = field(default_factory=dict)
    roughness: dict[str, float] = field(default_factory=dict)
    """On the head loss in each of `groups.pipe_groups`."""
    demand: dict[str, float] = field(default_factory=dict)
    """On the demand in each of `groups.demand_groups`."""
    reservoir_head_m: dict[str, float] = field(default_factory=dict)
    """Not a factor: how far a gauged reservoir stands above the file's head."""
    tank_area: dict[str, float] = field(default_factory=dict)
    bore: dict[str, float] = field(default_factory=dict)
    """On the diameter of a throttled main: the bore that would lose as much head as it does."""

    @property
    def defects(self) -> list[Name]:
        return [(kind, subject) for kind in DEFECTS for subject in getattr(self, kind)]

    def factor(self, kind: Kind, subject: str) -> float:
        return float(getattr(self, kind).get(subject, 1.0))

    def __bool__(self) -> bool:
        return any(vars(self).values())
