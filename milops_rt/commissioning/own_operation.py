"""A day of the network as its file runs it: what `init` proposes limits from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.model import CLOSED, DAY_S, OPEN, Network, Pipe, Pump
from milops_rt.network.outcome import Outcome, Period, Setup, State
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import CUT_OFF_M

SAMPLE_S = 300
_AT_LIMIT_M = 0.002
_STANDING_S = 1800


@dataclass(frozen=True, eq=False)
class Operation:
    """One row of `outcome` for each five minutes."""

    network: Network
    outcome: Outcome
    all_pumps_on: bool = False
    """The file's own operation does not supply the network, so this is every pump running."""

    @property
    def supplies(self) -> bool:
        outcome = self.outcome
        cut_off = (outcome.lowest_pressures_m < CUT_OFF_M).any()
        return not (outcome.failed.any() or cut_off)

    @cached_property
    def lowest_pressures_m(self) -> dict[str, float]:
        """At each junction with demand."""
        solved = self.outcome.lowest_pressures_m[~self.outcome.failed]
        lowest = solved.min(axis=0, initial=np.inf).tolist()
        return dict(zip(_served(self.network), lowest, strict=True))

    def levels_m(self, tank: int) -> Floats:
        """From the initial level on."""
        return np.append(self.network.tanks[tank].initial_level_m, self.outcome.levels_m[:, tank])

    def hourly_swing_m(self, tank: int) -> float:
        """The most that the tank's level moves in an hour."""
        levels_m, hour = self.levels_m(tank), 3600 // SAMPLE_S
        return float(np.abs(levels_m[hour:] - levels_m[:-hour]).max())

    def full_s(self, tank: int) -> int:
        top_m = self.network.tanks[tank].max_level_m
        return SAMPLE_S * int((self.outcome.levels_m[:, tank] > top_m - _AT_LIMIT_M).sum())

    def stands_full(self, tank: int) -> bool:
        """By design, which a file that never switches a pump cannot show."""
        controlled = set(self.network.automatic_links(())) & {p.id for p in self.network.pumps}
        return bool(controlled) and not self.all_pumps_on and self.full_s(tank) >= _STANDING_S

    def speeds(self, pump: int) -> Floats:
        """Those at which it ran."""
        speeds = self.outcome.speeds[:, pump]
        return speeds[speeds > 0]

    @cached_property
    def pump_followers(self) -> dict[str, str]:
        """Valves and pipes that switch when a pump does, each with that pump."""
        pumps = [pump.id for pump in self.network.pumps if pump.id in self._automatic]
        followers = {}
        for link in self._open_or_closed:
            triggers, changes = self._triggers(link), self._changes(link)
            for pump in pumps:
                shares_triggers = triggers and triggers == self._triggers(pump)
                if shares_triggers or (changes.any() and (changes == self._changes(pump)).all()):
                    followers[link] = pump
                    break
        return followers

    @cached_property
    def tank_inlets(self) -> dict[str, str]:
        """Valves and pipes that one tank's level opened or closed that day, each with the tank."""
        tanks = {tank.id for tank in self.network.tanks}
        inlets = {}
        for link in self._open_or_closed:
            nodes = {node for _, node, _ in self._triggers(link)}
            if len(nodes) == 1 and nodes <= tanks and self._changes(link).any():
                inlets[link] = str(nodes.pop())
        return inlets

    @cached_property
    def _automatic(self) -> tuple[str, ...]:
        return self.network.automatic_links([p.id for p in self.network.pumps] * self.all_pumps_on)

    @cached_property
    def _open_or_closed(self) -> list[str]:
        """The switched links that a plan could command: it cannot give a valve a setting."""
        network, found = self.network, []
        for column, name in enumerate(self._automatic):
            link = network.links[name]
            states = {control.state for control in network.controls if control.link == name}
            if name in network.ruled_links:
                states |= set(self.outcome.link_states[:, column].tolist())
            one_way = isinstance(link, Pump) or (isinstance(link, Pipe) and link.check_valve)
            if OPEN in states and states <= {OPEN, CLOSED} and not one_way:
                found.append(name)
        return found

    def _triggers(self, link: str) -> set[tuple[str, str | None, float]]:
        return {(c.when, c.node, c.threshold) for c in self.network.controls if c.link == link}

    def _changes(self, link: str) -> Bools:
        changes: Bools = np.diff(self.outcome.link_states[:, self._automatic.index(link)] != CLOSED)
        return changes


def own_operation(network: Network) -> Operation:
    """Under the file's controls; with every pump running, if only that supplies the network."""
    own = Operation(network, _simulate(network, ()))
    if own.supplies:
        return own
    pumps = tuple(pump.id for pump in network.pumps)
    flat_out = Operation(network, _simulate(network, pumps), all_pumps_on=True)
    return flat_out if flat_out.supplies else own


def _served(network: Network) -> tuple[str, ...]:
    return tuple(junction.id for junction in network.junctions if junction.has_demand)


def _simulate(network: Network, running: tuple[str, ...]) -> Outcome:
    simulator = Simulator(network, Setup(running, SAMPLE_S, watched_nodes=_served(network)))
    periods = [Period(time_s, SAMPLE_S) for time_s in range(0, DAY_S, SAMPLE_S)]
    start = State(np.array([tank.initial_level_m for tank in network.tanks]))
    return simulator.run(periods, np.ones((len(periods), len(running))), start)
