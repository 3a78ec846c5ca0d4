"""A day of the network as its file runs it: what `init` proposes limits from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.commissioning.limits import AT_LIMIT_M, Extremes
from milops_rt.network.model import CLOSED, DAY_S, OPEN, Network, Pipe, Pump
from milops_rt.network.outcome import Outcome, Period, Setup, State
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import cut_off_m

SAMPLE_S = 300
_WEEK_S = 7 * DAY_S
_STANDING_S = 1800
_JUMP, _TURNS = 0.02, 6  # of a tank's height in one sample; in a day


@dataclass(frozen=True, eq=False)
class Operation:
    """One row of `outcome` for each five minutes."""

    network: Network
    outcome: Outcome
    later: Outcome | None = None
    """A row for each further day of the first week, if the file's patterns differ by day."""

    @cached_property
    def supplies(self) -> bool:
        """EPANET solves the whole day, no tank runs empty and no node is cut off."""
        return _supplies(self.network, self.outcome)

    @cached_property
    def extremes(self) -> Extremes:
        """A day that fails is no guide to limits. The week's other days may go lower."""
        network, at_rest = self.network, Extremes.at_rest(self.network)
        if not self.supplies:
            return at_rest
        day = at_rest.including(network, self.outcome, _served(network))
        if self.later is None or not _supplies(network, self.later):
            return day
        week = day.including(network, self.later, _served(network))
        return replace(day, lowest_m=week.lowest_m, pressures_m=week.pressures_m)

    def levels_m(self, tank: int) -> Floats:
        """From the initial level on."""
        return np.append(self.network.tanks[tank].initial_level_m, self.outcome.levels_m[:, tank])

    def hourly_swing_m(self, tank: int) -> float:
        """The most that the tank's level moves in an hour."""
        levels_m, hour = self.levels_m(tank), 3600 // SAMPLE_S
        return float(np.abs(levels_m[hour:] - levels_m[:-hour]).max())

    def overshoots(self, tank: int) -> bool:
        """Its level jumps up and down by turns: the hydraulic step is too long for it."""
        moves = np.diff(self.levels_m(tank)) / max(self.network.tanks[tank].height_m, 1e-9)
        jumps = np.sign(moves) * (np.abs(moves) > _JUMP)
        return bool((jumps[1:] * jumps[:-1] < 0).sum() >= _TURNS)

    def full_s(self, tank: int) -> int:
        top_m = self.network.tanks[tank].max_level_m
        return SAMPLE_S * int((self.outcome.levels_m[:, tank] > top_m - AT_LIMIT_M).sum())

    @cached_property
    def standing_full(self) -> frozenset[str]:
        """Full by design, which a file that never switches a pump cannot show."""
        if set(self._automatic).isdisjoint(pump.id for pump in self.network.pumps):
            return frozenset()
        tanks = enumerate(self.network.tanks)
        return frozenset(tank.id for n, tank in tanks if self.full_s(n) >= _STANDING_S)

    def starts(self, pump: int) -> int:
        """A stop within one sample counts too."""
        running_s, at_end = self.outcome.running_s[:, pump], self.outcome.speeds[:, pump] > 0
        before = np.append(True, at_end[:-1])
        return int(((running_s > 0) & (~before | (at_end & (running_s < SAMPLE_S)))).sum())

    def speeds(self, pump: int) -> Floats:
        """Those at which it ran."""
        speeds = self.outcome.speeds[:, pump]
        return speeds[speeds > 0]

    @cached_property
    def pump_followers(self) -> dict[str, str]:
        """Valves and pipes that switch when a pump does, each with that pump."""
        pumps = [pump.id for pump in self.network.pumps if pump.id in self._automatic]
        followers = {}
        for link in self.open_or_closed:
            triggers, changes = self._triggers(link), self._changes(link)
            for pump in pumps:
                shares_triggers = triggers and triggers == self._triggers(pump)
                if shares_triggers or (changes.any() and (changes == self._changes(pump)).all()):
                    followers[link] = pump
                    break
        return followers

    @cached_property
    def bypasses(self) -> dict[str, str]:
        """Those of the followers that are open only while their pump stands."""
        opened = dict(zip(self._automatic, self.outcome.link_states.T != CLOSED, strict=True))
        followers = self.pump_followers.items()
        return {link: pump for link, pump in followers if (opened[link] != opened[pump]).all()}

    @cached_property
    def tank_inlets(self) -> dict[str, str]:
        """Valves and pipes that one tank's level opened or closed that day, each with the tank."""
        tanks = {tank.id for tank in self.network.tanks}
        inlets = {}
        for link in self.open_or_closed:
            nodes = {node for _, node, _ in self._triggers(link)}
            if len(nodes) == 1 and nodes <= tanks and self._changes(link).any():
                inlets[link] = str(nodes.pop())
        return inlets

    @cached_property
    def _automatic(self) -> tuple[str, ...]:
        return self.network.automatic_links(())

    @cached_property
    def open_or_closed(self) -> list[str]:
        """The switched links that a plan could command: it cannot give a valve a setting."""
        network, found = self.network, []
        for column, name in enumerate(self._automatic):
            link = network.links[name]
            states = {control.state for control in network.controls if control.link == name}
            if name in network.ruled_links:
                states |= set(self.outcome.link_states[:, column].tolist())
            one_way = isinstance(link, Pump) or (isinstance(link, Pipe) and link.check_valve)
            opens = OPEN in states or isinstance(link, Pipe)
            if opens and states <= {OPEN, CLOSED} and not one_way:
                found.append(name)
        return found

    def _triggers(self, link: str) -> set[tuple[str, str | None, float]]:
        return {(c.when, c.node, c.threshold) for c in self.network.controls if c.link == link}

    def _changes(self, link: str) -> Bools:
        changes: Bools = np.diff(self.outcome.link_states[:, self._automatic.index(link)] != CLOSED)
        return changes


def own_operation(network: Network) -> Operation:
    simulator = Simulator(network, Setup((), SAMPLE_S, watched_nodes=_served(network)))
    periods = [Period(time_s, SAMPLE_S) for time_s in range(0, DAY_S, SAMPLE_S)]
    start = State(np.array([tank.initial_level_m for tank in network.tanks]))
    first = simulator.run(periods, np.empty((len(periods), 0)), start)
    days = [Period(time_s, DAY_S) for time_s in range(DAY_S, min(network.period_s, _WEEK_S), DAY_S)]
    if not (days and _supplies(network, first)):
        return Operation(network, first)
    return Operation(network, first, simulator.run(days, np.empty((len(days), 0)), None))


def _supplies(network: Network, outcome: Outcome) -> bool:
    bottoms_m = [tank.min_level_m for tank in network.tanks]
    emptied = (outcome.lowest_levels_m - bottoms_m <= AT_LIMIT_M).any()
    cut_off = (outcome.lowest_pressures_m < cut_off_m(network)).any()
    return not (outcome.failed.any() or emptied or cut_off)


def _served(network: Network) -> tuple[str, ...]:
    return tuple(junction.id for junction in network.junctions if junction.has_demand)
