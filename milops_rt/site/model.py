"""A site: one network with its limits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.config.schema import Config
from milops_rt.network.clock import ModelClock
from milops_rt.network.model import Network
from milops_rt.network.outcome import Outcome, Setup, State
from milops_rt.site.groups import Group
from milops_rt.site.meters import Meter, meters_of
from milops_rt.site.pump_range import FlowRange

CUT_OFF_M = -100.0
"""A junction with demand whose pressure falls below this has lost its supply."""
_TRICKLE_M = 0.05
_ANY_FLOW_M3S = 1e6


def cut_off_m(network: Network) -> float:
    """With pressure-driven demand, a node that is cut off just draws nothing."""
    return network.no_flow_pressure_m + _TRICKLE_M if network.pressure_driven else CUT_OFF_M


@dataclass(frozen=True)
class PumpLimits:
    id: str
    min_speed: float
    max_speed: float
    max_starts_per_day: int | None
    min_run_s: int
    min_rest_s: int
    start_cost: float
    flow: FlowRange = field(default_factory=FlowRange)

    @property
    def variable_speed(self) -> bool:
        return self.max_speed > self.min_speed

    @property
    def restricts_switching(self) -> bool:
        return self.max_starts_per_day is not None or bool(self.min_run_s or self.min_rest_s)


@dataclass(frozen=True)
class TankLimits:
    id: str
    min_level_m: float
    """The band. Where none is configured it is the tank's own limit, which may not be touched."""
    max_level_m: float
    final_level_m: float
    may_fill: bool
    """It may stand full: configured so, and with no lower `max_level`."""
    may_empty: bool = False
    """It may stand empty: configured so, and with no higher `min_level`."""


@dataclass(frozen=True)
class Zone:
    name: str
    junctions: frozenset[str]


@dataclass(frozen=True, eq=False)
class Site:
    """Holds no open resources, so it can be sent to another process."""

    source: str
    """The configuration's file, for messages."""
    config: Config
    network: Network
    clock: ModelClock
    pumps: tuple[PumpLimits, ...]
    """The scheduled pumps only; `network.pumps` has them all."""
    links: tuple[str, ...]
    """The scheduled valves and pipes."""
    tanks: tuple[TankLimits, ...]
    """Every tank, in the network's order."""
    pressure_floors_m: Mapping[str, float]
    """At the watched nodes: those with a floor, and at CUT_OFF_M the others with demand."""
    zones: tuple[Zone, ...]
    """Disjoint. Arrays by zone have one more column, for the junctions in none."""
    equal_pumps: tuple[tuple[int, ...], ...]
    """Indices into `pumps`, grouped where pumps are interchangeable; most groups hold one."""
    setup: Setup
    """For a simulator of this site whose commands are in the order of `commanded`."""
    groups: tuple[Group, ...] = ()
    valve_settings: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """For those of `links` whose setting the plan chooses: its range, in the file's units."""
    pressure_ceilings_m: Mapping[str, float] = field(default_factory=dict)
    ordered_levels: frozenset[str] = frozenset()
    """See `Problem.suited`."""

    @property
    def commanded(self) -> tuple[str, ...]:
        """The columns of a schedule: scheduled pumps, then scheduled links."""
        return self.setup.commanded

    @property
    def step_s(self) -> int:
        return self.config.horizon.step_minutes * 60

    @property
    def switch_s(self) -> int:
        """Links may change at the multiples of this."""
        return 60 * (self.config.horizon.switch_minutes or self.config.horizon.step_minutes)

    @property
    def step_count(self) -> int:
        return self.config.horizon.hours * 3600 // self.step_s

    @property
    def initial_state(self) -> State:
        return State(np.array([tank.initial_level_m for tank in self.network.tanks]))

    @cached_property
    def meters(self) -> tuple[Meter, ...]:
        """The site's own comes first."""
        return tuple(meters_of(self.config, self.network))

    @cached_property
    def pump_columns(self) -> Ints:
        """Where each scheduled pump stands in `network.pumps`."""
        order = {pump.id: n for n, pump in enumerate(self.network.pumps)}
        return np.array([order[pump.id] for pump in self.pumps], dtype=np.int64)

    @cached_property
    def floors_m(self) -> Floats:
        return np.array(list(self.pressure_floors_m.values()), dtype=float)

    @cached_property
    def ceilings_m(self) -> Floats:
        return np.array(list(self.pressure_ceilings_m.values()), dtype=float)

    @cached_property
    def command_ranges(self) -> tuple[Floats, Floats]:
        """By column of a schedule: the least and the greatest command that is not off."""
        speeds = [(pump.min_speed, pump.max_speed) for pump in self.pumps]
        settings = [self.valve_settings.get(link, (1.0, 1.0)) for link in self.links]
        lowest, highest = np.array(speeds + settings).T
        return lowest, highest

    @cached_property
    def flow_ranges_m3s(self) -> Floats:
        """By scheduled pump: a row of least flows, and one of greatest. A least of 0 is none."""
        ends = [(pump.flow.least_m3s or -np.inf, pump.flow.most_m3s) for pump in self.pumps]
        return np.reshape(ends, (-1, 2)).T.clip(-_ANY_FLOW_M3S, _ANY_FLOW_M3S)

    def flow_clearances_m3s(self, outcome: Outcome) -> tuple[Floats, Floats]:
        """By period and scheduled pump: how far it stays above its least flow, and below its most.

        Both are infinite while it is off.
        """
        (least, most), columns = self.flow_ranges_m3s, self.pump_columns
        return outcome.least_flows_m3s[:, columns] - least, most - outcome.most_flows_m3s[
            :, columns
        ]

    def out_of_range(self, outcome: Outcome) -> Bools:
        """By period and scheduled pump: at some hydraulic step it ran outside its flow range."""
        return np.asarray(np.minimum(*self.flow_clearances_m3s(outcome)) < 0)

    def with_valves_open(self, forced: Floats) -> Floats:
        """What is forced, and the valves that the plan sets but may not close."""
        switched = self.config.network.scheduled_links
        kept_open = [False] * len(self.pumps) + [link not in switched for link in self.links]
        return np.where(np.isnan(forced) & kept_open, 1.0, forced)

    def commands_of(self, link_states: Iterable[float]) -> list[float]:
        """From the state in EPANET of each of `links` to the command that is nearest to it."""
        ranges = (self.valve_settings.get(link, (1.0, 1.0)) for link in self.links)
        pairs = zip(link_states, ranges, strict=True)
        return [state and min(max(state, least), most) for state, (least, most) in pairs]

    def step_start(self, moment: datetime) -> datetime:
        """The start of the step that holds `moment`. Steps are aligned with the local clock."""
        local = moment.astimezone(self.clock.zone)
        into_s = (local.minute * 60 + local.second) % self.step_s
        return moment.astimezone(UTC) - timedelta(seconds=into_s, microseconds=local.microsecond)
