"""What a network file describes, in SI units."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from milops_rt.arrays import Floats
from milops_rt.network.units import Units

DAY_S = 86400
Curve = tuple[tuple[float, float], ...]

CLOSED = 0.0
OPEN = math.inf
"""A link's state is CLOSED, OPEN, or a setting: a pump's speed, or a valve's in file units."""
ZERO_SETTING = -1e-9
"""Stands for a valve's setting of 0, which stops one kind of valve and opens another wide.

It is just below 0 because EPANET treats that as 0 for every kind.
"""


@dataclass(frozen=True)
class Demand:
    base_m3s: float
    """Includes the file's demand multiplier."""
    pattern: str | None


@dataclass(frozen=True)
class Junction:
    id: str
    elevation_m: float
    demands: tuple[Demand, ...]
    tag: str
    has_emitter: bool

    @property
    def has_demand(self) -> bool:
        return any(demand.base_m3s > 0 for demand in self.demands)


@dataclass(frozen=True)
class Reservoir:
    id: str
    head_m: float
    pattern: str | None


@dataclass(frozen=True)
class Tank:
    id: str
    elevation_m: float
    initial_level_m: float
    min_level_m: float
    max_level_m: float
    volume_curve: Curve
    """(level m, volume m³); two points for a cylinder."""
    can_overflow: bool

    def volume_m3(self, level_m: ArrayLike) -> Floats:
        levels, volumes = zip(*self.volume_curve, strict=True)
        return np.asarray(np.interp(np.asarray(level_m, dtype=float), levels, volumes))

    @property
    def height_m(self) -> float:
        return self.max_level_m - self.min_level_m

    @property
    def mean_area_m2(self) -> float:
        low, high = self.volume_m3([self.min_level_m, self.max_level_m])
        return float(high - low) / max(self.height_m, 1e-9)


@dataclass(frozen=True)
class Link:
    id: str
    start: str
    end: str
    initial_state: float


@dataclass(frozen=True)
class Pipe(Link):
    length_m: float
    diameter_m: float
    roughness: float
    """As in the file: its meaning depends on the head-loss formula."""
    minor_loss: float
    check_valve: bool
    leaks: bool


@dataclass(frozen=True)
class Pump(Link):
    head_curve: Curve
    """(flow m³/s, head m) as in the file; empty for a constant-power pump."""
    constant_power_kw: float | None
    efficiency_curve: Curve
    """(flow m³/s, fraction); one point where the efficiency is constant."""
    speed_pattern: str | None
    price_per_kwh: float
    price_pattern: str | None

    @property
    def rated_kw(self) -> float:
        """About what it draws, at a usual efficiency."""
        lifted = max((flow_m3s * head_m for flow_m3s, head_m in self.head_curve), default=0.0)
        return self.constant_power_kw or 9.81 / 0.75 * lifted


@dataclass(frozen=True)
class Valve(Link):
    kind: str
    """PRV, PSV, PBV, FCV, TCV, GPV or PCV."""
    diameter_m: float
    minor_loss: float


@dataclass(frozen=True)
class Control:
    """A line of `[CONTROLS]`."""

    link: str
    state: float
    when: Literal["below", "above", "time", "clock"]
    node: str | None
    threshold: float
    """Seconds for a time; else a level or pressure in metres."""


@dataclass(frozen=True, eq=False)
class Network:
    source: str
    """Where it came from, for messages."""
    text: str
    """The whole file, so that a simulation never reads it again."""
    units: Units
    junctions: tuple[Junction, ...]
    reservoirs: tuple[Reservoir, ...]
    tanks: tuple[Tank, ...]
    pipes: tuple[Pipe, ...]
    pumps: tuple[Pump, ...]
    valves: tuple[Valve, ...]
    controls: tuple[Control, ...]
    ruled_links: frozenset[str]
    patterns: Mapping[str, tuple[float, ...]]
    coordinates: Mapping[str, tuple[float, float]]
    head_loss_formula: str
    """H-W, D-W or C-M."""
    specific_gravity: float
    relative_viscosity: float
    pressure_driven: bool
    no_flow_pressure_m: float
    """With pressure-driven demand, a node draws nothing at or below this."""
    duration_s: int
    hydraulic_step_s: int
    rule_step_s: int
    pattern_step_s: int
    pattern_start_s: int
    start_clock_s: int

    @cached_property
    def links(self) -> Mapping[str, Link]:
        return {link.id: link for link in (*self.pipes, *self.pumps, *self.valves)}

    @cached_property
    def nodes(self) -> Mapping[str, Junction | Reservoir | Tank]:
        nodes: list[Junction | Reservoir | Tank] = [*self.junctions, *self.reservoirs, *self.tanks]
        return {node.id: node for node in nodes}

    @cached_property
    def period_s(self) -> int:
        """The whole days after which the patterns and timed controls repeat."""
        lengths = [len(values) * self.pattern_step_s for values in self.patterns.values()]
        if timers := [control.threshold for control in self.controls if control.when == "time"]:
            lengths.append(math.ceil(max(*timers, 1) / DAY_S) * DAY_S)
        return min(math.lcm(DAY_S, *lengths), 3640 * DAY_S)

    def automatic_links(self, commanded: Collection[str]) -> tuple[str, ...]:
        """The links that the file's controls and rules still switch."""
        switched = self.ruled_links | {control.link for control in self.controls}
        return tuple(link for link in self.links if link in switched and link not in commanded)

    def timed_state(self, link: str, model_time_s: int) -> float | None:
        """What the latest timed control that a run from time zero has passed gave the link."""
        state, least_age_s = None, float(model_time_s)
        for control in self.controls:
            if control.link != link or control.node is not None:
                continue
            age_s = model_time_s - control.threshold
            if control.when == "clock":
                age_s = (age_s + self.start_clock_s) % DAY_S
            if 0 <= age_s <= least_age_s:
                state, least_age_s = control.state, age_s
        return state

    def multiplier(self, pattern: str | None, model_time_s: int, duration_s: int = 1) -> float:
        """A pattern's mean over an interval."""
        if pattern is None:
            return 1.0
        values, step = self.patterns[pattern], self.pattern_step_s
        start = model_time_s + self.pattern_start_s
        end = start + duration_s
        return sum(
            values[n % len(values)] * (min(end, (n + 1) * step) - max(start, n * step))
            for n in range(start // step, (end - 1) // step + 1)
        ) / float(duration_s)
