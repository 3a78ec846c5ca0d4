"""What goes into a simulation, and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from milops_rt.arrays import Bools, Floats, Ints

Held = tuple[tuple[str, float], ...]
"""Links that others have taken over, whatever the commands: 0 is shut, 1 is open, and NaN is a
commanded link under the file's controls, which starts from the state of its first command."""
Draws = tuple[tuple[str, float], ...]
"""Junctions, each with a flow in m³/s that it takes besides its demand."""


@dataclass(frozen=True)
class Setup:
    """What is fixed for a simulator's life."""

    commanded: tuple[str, ...] = ()
    """The links that take commands, in the order of a row of commands."""
    hydraulic_step_s: int | None = None
    power_kw: Mapping[str, tuple[float, float, float, float]] = field(default_factory=dict)
    """Pumps whose power is `a0 s³ + a1 q s² + a2 q² s + a3 q³`, with `q` in m³/s."""
    zones: tuple[frozenset[str], ...] = ()
    watched_nodes: tuple[str, ...] = ()
    room_m: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """How far a tank's level may go below and above its limits."""
    checks_commands: bool = True
    """Read every commanded link back at each hydraulic step. A search's trials go without."""
    must_converge: bool = False
    """For a stand-in for a real plant. Where EPANET runs out of trials, its flows may be out by
    any amount. So it gets far more than the file allows, and an unbalanced period has `failed`."""
    regulated: frozenset[str] = frozenset()
    """The commanded valves whose command is a setting, in the file's units."""
    metered_links: tuple[str, ...] = ()
    capped_nodes: tuple[str, ...] = ()
    detailed: bool = False
    """With any of these three, an outcome has a `Detail`."""


@dataclass(frozen=True)
class Period:
    """A stretch of the network file's time, over which commands hold."""

    model_time_s: int
    duration_s: int
    demand_factors: tuple[float, ...] = ()
    """On the file's demand: one for each zone, then one for the rest. Empty for all ones."""
    longest_step_s: int | None = None
    """Shortens the simulator's hydraulic step for this period."""
    held: Held = ()
    draws: Draws = ()


class Switch(NamedTuple):
    """A change of one link's command inside a period. Switches sort in order of time."""

    row: int
    into_s: int
    """From the period's start, and more than 0."""
    column: int
    command: float


Switches = tuple[Switch, ...]


@dataclass(frozen=True, eq=False)
class State:
    """All that a simulation carries from one moment to the next."""

    levels_m: Floats
    link_states: Floats | None = None
    """Of the links that the file's controls switch (`Network.automatic_links`), if known."""
    commands: Floats | None = None
    """Those in force until now; NaN where not known. EPANET goes on from their flows, and can
    diverge at a change that it would solve afresh."""


@dataclass(frozen=True, eq=False)
class Detail:
    """What site rules are checked on. One row for each hydraulic step, unless it says otherwise."""

    first_steps: Ints
    """By period: its first row."""
    seconds: Floats
    flows_m3s: Floats
    """In the metered links."""
    open: Bools
    """Of those too: switched on or open, whether or not anything flows."""
    power_kw: Floats
    running: Bools
    highest_pressures_m: Floats
    """By period, at the capped nodes."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """One row for each period. Tanks and pumps are in the network's order."""

    levels_m: Floats
    """At the period's end."""
    lowest_levels_m: Floats
    """Over the ends of the period's hydraulic steps, as is the highest."""
    highest_levels_m: Floats
    energy_kwh: Floats
    pumped_m3: Floats
    least_flows_m3s: Floats
    """Each pump's flow over its speed, in the hydraulic steps in which it is on; else ∞."""
    most_flows_m3s: Floats
    """Likewise; else −∞."""
    speeds: Floats
    """Each pump's speed in the period's last hydraulic step; 0 if switched off."""
    running_s: Floats
    lowest_pressures_m: Floats
    """At the watched nodes."""
    link_states: Floats
    overridden: Bools
    """For each commanded link: at some hydraulic step it was not in its commanded state."""
    failed: Bools
    """EPANET could not solve the network as commanded; the rest of the row means nothing."""
    unbalanced: Bools
    """EPANET ran out of trials at some moment, and went on with its best estimate."""
    switch_levels_m: Floats
    """A row for each switch, and not each period: the levels at that moment."""
    detail: Detail | None = None

    def state_after(self, row: int) -> State:
        return State(self.levels_m[row], self.link_states[row])


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One hydraulic solution."""

    flows_m3s: Mapping[str, float]
    heads_m: Mapping[str, float]
    demands_m3s: Mapping[str, float]
    """Out of each junction; into each tank and reservoir."""
