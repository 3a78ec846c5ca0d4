"""One planning problem: where the network stands, and what lies ahead."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import repeat
from typing import ClassVar

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.outcome import Draws, Held, Period, State
from milops_rt.site.model import Site

LIVE_HYDRAULIC_STEP_S = 300
"""At most, in the step that a plant is about to run: an hour's step can be centimetres out."""


@dataclass
class GroupUse:
    """A group's running totals. Each `counted_s` says how much of the period they cover."""

    step_m3: float = 0.0
    step_counted_s: float = 0.0
    day_m3: float = 0.0
    day_counted_s: float = 0.0
    year_m3: float = 0.0
    year_counted_s: float = 0.0
    last_step_m3s: float | None = None
    """The mean flow of the step before this one."""


@dataclass
class TankUse:
    """Today's range of levels."""

    lowest_m: float
    highest_m: float
    counted_s: float = 0.0


@dataclass
class Usage:
    time: datetime | None = None
    """The totals are those of the step, day and year that hold this moment."""
    groups: dict[str, GroupUse] = field(default_factory=dict)
    tanks: dict[str, TankUse] = field(default_factory=dict)


@dataclass(frozen=True)
class PowerCap:
    """A demand-response order."""

    group: str
    max_power_kw: float
    start: datetime
    until: datetime


@dataclass(frozen=True)
class LevelFloor:
    """An order for a level by a time."""

    MOMENT: ClassVar = timedelta(seconds=1)
    """The length of one that holds at its start alone."""

    tank: str
    level_m: float
    start: datetime
    until: datetime


@dataclass(frozen=True)
class Draw:
    """A known extra demand."""

    node: str
    flow_m3s: float
    start: datetime
    until: datetime


def mean_draws(draws: Iterable[Draw], start: datetime, end: datetime) -> Draws:
    shares = ((d, (min(d.until, end) - max(d.start, start)) / (end - start)) for d in draws)
    return tuple((draw.node, draw.flow_m3s * share) for draw, share in shares if share > 0)


@dataclass(frozen=True)
class MeterOutlook:
    """What is known of a meter besides its pumps. Tuples are by step, or empty for none."""

    generation_kw: tuple[float, ...] = ()
    load_kw: tuple[float, ...] = ()
    tier_per_kwh: tuple[float, ...] = ()
    """What the tier of energy in which the billing period will end adds to the price."""
    tier_per_kw: float = 0.0
    """And what a higher peak costs by putting that tier off."""
    paid_kw: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """By demand charge: what is billed in any case, in this billing period and in the next.
    Under "", the same for the demand that tiers go by."""
    interval_kwh: Mapping[int, float] = field(default_factory=dict)
    """By length of metering interval: what the present one has taken so far."""
    seen_s: float = 0.0
    """For how much of this billing period `paid_kw` answers."""

    def paid(self, charge: str) -> tuple[float, ...]:
        return self.paid_kw.get(charge, (0.0, 0.0))

    def other_kw(self, steps: int) -> Floats:
        """The other load, less generation."""
        return np.zeros(steps) + (self.load_kw or 0.0) - (self.generation_kw or 0.0)

    def in_step(self, k: int) -> "MeterOutlook":
        by_step = self.generation_kw, self.load_kw, self.tier_per_kwh
        generation_kw, load_kw, tier_per_kwh = (values[k : k + 1] for values in by_step)
        return MeterOutlook(generation_kw, load_kw, tier_per_kwh, paid_kw=self.paid_kw)


@dataclass(frozen=True)
class TankAge:
    """The age of a tank's water."""

    last_day_s: float
    """As a mean, which plans steer by."""
    is_one_way: bool = False
    """It leaves by other pipes than it came by, so moving the level exchanges no more of it."""
    mean_s: float | None = None
    """Over three days, which the ceiling is on. None for a plan, which cannot mend the past."""
    is_stuck: bool = False
    """It has been above the ceiling for all those days, and is not falling."""


@dataclass(frozen=True)
class Circumstances:
    usage: Usage = field(default_factory=Usage)
    """At the problem's start."""
    power_caps: tuple[PowerCap, ...] = ()
    meters: Mapping[str, MeterOutlook] = field(default_factory=dict)
    cover_m: tuple[tuple[float, ...], ...] = ()
    """By step and tank: the level at its end that the hours of cover need, or −∞."""
    level_floors: tuple[LevelFloor, ...] = ()
    draws: tuple[Draw, ...] = ()
    ages: Mapping[str, TankAge] = field(default_factory=dict)
    carbon_g_per_kwh: tuple[float, ...] = ()
    """By step; empty where it is not known."""

    def meter(self, name: str) -> MeterOutlook:
        return self.meters.get(name) or MeterOutlook()

    def use(self, group: str) -> GroupUse:
        return self.usage.groups.get(group) or GroupUse()


@dataclass(frozen=True)
class Step:
    start: datetime
    duration_s: int
    model_time_s: int

    @property
    def end(self) -> datetime:
        return self.start + timedelta(seconds=self.duration_s)


@dataclass(frozen=True)
class PumpHistory:
    """A pump's past, as seen from the problem's start."""

    on: bool = False
    unchanged_for_s: float = math.inf
    starts_ago_s: tuple[float, ...] = ()
    """Each start of the last 24 hours."""
    running_s: float = 0.0
    """Among equal pumps, the one that has run least is started first."""


@dataclass(frozen=True)
class Uncertainty:
    """What a controller in closed loop knows of its own errors, besides `Problem.margins_m`."""

    level_doubts_m: tuple[float, ...]
    """For each tank: the part of its margins that is there because its level is estimated."""
    pressure_margins_m: Mapping[str, float]
    """For each node whose pressure is logged."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays have one row for each step."""

    steps: tuple[Step, ...]
    """`Site.step_count` of them. Only the first may be short."""
    state: State
    prices_per_kwh: Floats
    """The step's mean, for each of the network's pumps."""
    demand_factors: Floats | None = None
    """On the file's demand, for each zone and then the rest of the network."""
    margins_m: Floats | None = None
    """How far inside its band each tank should stay. Using a margin is not a breach."""
    forced: Floats | None = None
    """For each commanded link: NaN if free, 0 if it must be off, 1 if it must be on."""
    histories: Mapping[str, PumpHistory] | None = None
    """By scheduled pump. None counts starts and run times as if the horizon repeats."""
    reserves_m: Floats | None = None
    """For each tank: added to its margins, at the bottom of the band alone."""
    held: tuple[Held, ...] | None = None
    """By step: links that an order holds, or that are left to local control."""
    uncertainty: Uncertainty | None = None
    """Given in closed loop, where plans also weigh what `planning.closed_loop` holds."""
    circumstances: Circumstances = field(default_factory=Circumstances)
    rule_weight: float = 1.0
    """Multiplies what a search pays for breaking a site rule's limit."""

    @cached_property
    def periods(self) -> tuple[Period, ...]:
        factors = self.demand_factors
        rows = [()] * len(self.steps) if factors is None else map(tuple, factors.tolist())
        first, *later = (
            Period(step.model_time_s, step.duration_s, row, held=held, draws=draws)
            for step, row, held in zip(self.steps, rows, self.held or repeat(()), strict=False)
            for draws in [mean_draws(self.circumstances.draws, step.start, step.end)]
        )
        if self.histories is not None:
            first = replace(first, longest_step_s=LIVE_HYDRAULIC_STEP_S)
        return (first, *later)

    def start(self, site: Site) -> State:
        """For a simulation: with levels that EPANET accepts, and the pumps that are running."""
        tanks, running = site.network.tanks, None
        limits_m = [tank.min_level_m for tank in tanks], [tank.max_level_m for tank in tanks]
        if any(on := [self.history(pump.id).on for pump in site.pumps]):
            running = np.append(
                on * np.clip(1.0, *site.command_ranges)[: len(on)], [np.nan] * len(site.links)
            )
        return State(np.clip(self.state.levels_m, *limits_m), self.state.link_states, running)

    def all_forced(self, site: Site) -> Floats:
        """As `forced`, with the valves that the plan sets but may not close."""
        shape = len(self.steps), len(site.commanded)
        return site.with_valves_open(np.full(shape, np.nan) if self.forced is None else self.forced)

    def suited(self, site: Site) -> Site:
        """The site, with a reserve at each tank for which a level has been ordered."""
        floors, end = self.circumstances.level_floors, self.steps[-1].end
        tanks = frozenset(floor.tank for floor in floors if floor.start <= end)
        return site if tanks == site.ordered_levels else replace(site, ordered_levels=tanks)

    def carbon_prices_per_kwh(self, site: Site) -> Floats:
        """By step: what a search weighs besides the prices."""
        intensities = np.zeros(len(self.steps)) + (self.circumstances.carbon_g_per_kwh or 0.0)
        return intensities * site.config.carbon.price_per_tonne / 1e6

    def weighed_prices_per_kwh(self, site: Site) -> Floats:
        return self.prices_per_kwh + self.carbon_prices_per_kwh(site)[:, None]

    def history(self, pump: str) -> PumpHistory:
        return (self.histories or {}).get(pump, PumpHistory())

    def local_links(self, step: int) -> set[str]:
        """The commanded links that are left to local control in a step."""
        return {link for link, state in self.periods[step].held if math.isnan(state)}

    @cached_property
    def durations_s(self) -> Floats:
        return np.array([step.duration_s for step in self.steps], dtype=float)

    @cached_property
    def hours(self) -> Floats:
        return self.durations_s / 3600

    @cached_property
    def offsets_s(self) -> Floats:
        """When each step starts, from the problem's start."""
        return np.cumsum(self.durations_s) - self.durations_s


def horizon_steps(site: Site, start: datetime, *, aligned: bool = True) -> tuple[Step, ...]:
    """The horizon from `start`. If aligned, the first step is the rest of the current one."""
    start = start.replace(microsecond=0).astimezone(site.step_start(start).tzinfo)
    origin = site.step_start(start) if aligned else start
    ends = [origin + timedelta(seconds=(k + 1) * site.step_s) for k in range(site.step_count)]
    return tuple(
        Step(begin, round((end - begin).total_seconds()), site.clock.model_time_s(begin))
        for begin, end in zip([start, *ends], ends, strict=False)
    )


def blank_problem(site: Site) -> Problem:
    """With the shape that every problem of the site has, to lay a model down."""
    steps = horizon_steps(site, site.clock.time_zero, aligned=False)
    return Problem(steps, site.initial_state, np.zeros((len(steps), len(site.network.pumps))))
