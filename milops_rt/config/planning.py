"""The network, its limits, and how plans are made. Values are in the network file's units."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, PlainSerializer, field_validator, model_validator

from milops_rt.config.rules import ReserveConfig
from milops_rt.config.section import RelativePath, Section, TimeZone

_Floor = Annotated[
    float,
    Field(allow_inf_nan=True, lt=math.inf),
    PlainSerializer(lambda floor: floor if floor > -math.inf else "-inf", when_used="json"),
]


class NetworkConfig(Section):
    inp: RelativePath
    """EPANET input file."""
    hydraulic_step_minutes: int | None = Field(None, ge=1, le=60)
    """Hydraulic step of the simulation that verifies a plan; the file's if unset.

    The step that `run` and `replay` are about to apply takes at most 5 minutes.
    """
    scheduled_links: tuple[str, ...] = ()
    """Valves and pipes that the plan opens and closes."""


class SiteConfig(Section):
    timezone: TimeZone = "UTC"
    """IANA time zone of tariffs and demand patterns."""
    cover_hours: float = Field(0, ge=0, le=24)
    """If every pump stopped at the start of any step, no tank would empty for this long."""


class HorizonConfig(Section):
    hours: int = Field(24, ge=2, le=168)
    """Length of each plan."""
    step_minutes: Literal[15, 30, 60] = 60
    """Length of a step. The daemon plans again in every step."""
    switch_minutes: int | None = Field(None, ge=1)
    """A pump or valve may change at any multiple of this, which divides the step.

    If unset, plans keep to whole steps.
    """

    @model_validator(mode="after")
    def _switches_fit_the_step(self) -> Self:
        step = self.step_minutes
        if self.switch_minutes and step % self.switch_minutes:
            fitting = ", ".join(str(n) for n in range(1, step + 1) if not step % n)
            raise ValueError(f"switch_minutes must divide step_minutes; use one of {fitting}")
        return self


class PumpConfig(Section):
    scheduled: bool = True
    """`false` leaves the pump to the file's controls."""
    speed: tuple[float, float] = (1.0, 1.0)
    """Least and greatest relative speed while running."""
    power_kw: tuple[float, float, float, float] | None = None
    """`[a0, a1, a2, a3]`: power is `a0 s³ + a1 q s² + a2 q² s + a3 q³`; EPANET's if unset."""
    flow: tuple[float, float] | None = None
    """Least and greatest flow while running, at nominal speed; both scale with the speed.

    If unset, they come from the pump's curve.
    """
    max_starts_per_day: int | None = Field(None, ge=0)
    """Most starts in 24 hours. `plan` counts as if the day repeats."""
    min_run_minutes: int = Field(0, ge=0, le=1440)
    """Least time from a start to the next stop."""
    min_rest_minutes: int = Field(0, ge=0, le=1440)
    """Least time from a stop to the next start."""
    start_cost: float = Field(0.0, ge=0)
    """Switching cost: what the planner will pay to avoid one start. Not part of a plan's `cost`."""

    @field_validator("speed")
    @classmethod
    def _is_a_range(cls, speed: tuple[float, float]) -> tuple[float, float]:
        if not 0 < speed[0] <= speed[1] <= 3:
            raise ValueError("give [min, max] with 0 < min ≤ max ≤ 3, where 1 is nominal speed")
        return speed

    @field_validator("flow")
    @classmethod
    def _has_room(cls, flow: tuple[float, float] | None) -> tuple[float, float] | None:
        if flow and not 0 <= flow[0] < flow[1]:
            raise ValueError("give [min, max] with 0 ≤ min < max, in the network's unit of flow")
        return flow


class TankConfig(Section):
    min_level: float | None = None
    """Bottom of the operating band; just above the file's minimum if unset."""
    max_level: float | None = None
    """Top of the operating band; just below the file's maximum if unset."""
    final_level: float | None = None
    """Least level at the end of the horizon; the file's initial level if unset."""
    may_fill: bool = False
    """The tank may stand full (altitude valve or overflow)."""
    may_empty: bool = False
    """The tank may stand empty, because no pumping can hold it. Pressure floors still apply."""
    reserve: tuple[ReserveConfig, ...] = ()
    """Floors by local time of day. Both ends of a window are included."""
    min_daily_swing: float | None = Field(None, ge=0)
    """Least difference between each day's highest and lowest level."""
    max_age_hours: float | None = Field(None, gt=0, le=8760)
    """Ceiling on the age of the tank's water, as a mean over three days."""

    @model_validator(mode="after")
    def _band_has_room(self) -> Self:
        if None not in (self.min_level, self.max_level) and self.min_level >= self.max_level:  # type: ignore[operator]
            raise ValueError("min_level must be below max_level")
        return self


class PressureConfig(Section):
    min: float | None = None
    """Floor at every junction with a positive base demand."""
    nodes: dict[str, _Floor] = Field(default_factory=dict)
    """Floor at one node, in place of `pressure.min`. With `-inf`, it may even lose its supply."""
    max: float | None = None
    """Ceiling at every junction with a positive base demand."""
    max_nodes: dict[str, float] = Field(default_factory=dict)
    """Ceiling at one node, in place of `pressure.max`."""


class SolverConfig(Section):
    name: Literal["auto", "gurobi", "highs"] = "auto"
    """`auto` takes Gurobi when it is installed and its licence takes the model, else HiGHS."""
    formulation: Literal["modes", "piecewise"] = "modes"
    """How the network becomes a MILP. `piecewise` is the method of Janus, Ulanicki and Diao."""
    time_limit_s: float = Field(60.0, gt=0, le=86400)
    """Budget for one whole plan: sampling, solving and verifying."""
    threads: int | None = Field(None, ge=1, le=64)
    """Cores for one search. By default all, up to four, where the network has work for them."""
    pipe_segments: int = Field(3, ge=3, le=15)
    """`piecewise` only: straight segments in each pipe's head-loss curve."""
