"""The simulators that a planner keeps open."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from milops_rt.errors import MilopsError
from milops_rt.network.model import DAY_S
from milops_rt.network.outcome import Period, Setup, Snapshot, State
from milops_rt.network.reduction.reducing import Reduction, reduce_network
from milops_rt.network.reduction.simulator import ReducedSimulator
from milops_rt.network.simulator import Simulator
from milops_rt.site.equal_pumps import parallel_pumps
from milops_rt.site.model import CUT_OFF_M, Site
from milops_rt.site.service import tank_service

_FEWEST_NODES = 150  # below this, the time goes on calling EPANET and not in it
_MOST_LEFT = 0.6  # of the nodes
_SNAPSHOTS = 8
_RUNNING = 0.6  # the share of pumps that run in a snapshot
_CRITICAL_M = 5.0
_MOST_CRITICAL = 12  # and one more for every hundred watched nodes
_ROOM = 2.0  # tank heights


class Reduced(NamedTuple):
    extended: ReducedSimulator
    sampler: ReducedSimulator


class Simulators:
    def __init__(self, site: Site) -> None:
        self._site = site
        self.exact = Simulator(site.network, site.setup)
        """The network as it is. Only this one verifies."""
        self.extended = Simulator(site.network, self._with_room(stop_when_full=True))
        """Levels run on past the limits that are breaches, to show how far off a schedule is."""
        self._reduced: dict[frozenset[str], Reduced | None] = {}

    @cached_property
    def sampler(self) -> Simulator:
        """No tank is ever shut for being full."""
        return Simulator(self._site.network, self._with_room(stop_when_full=False))

    def reduced(self, held: frozenset[str] = frozenset()) -> Reduced | None:
        """Those of a smaller network that still has the `held` links, if one is worth having."""
        site = self._site
        held = held.difference(site.commanded)
        if held not in self._reduced:
            self._reduced = {links: each for links, each in self._reduced.items() if not links}
            self._reduced[held] = None
            if found := reduced_network(site, self.extended, held):
                self._reduced[held] = Reduced(
                    ReducedSimulator(site.network, found, self._with_room(stop_when_full=True)),
                    ReducedSimulator(site.network, found, self._with_room(stop_when_full=False)),
                )
        return self._reduced[held]

    def _with_room(self, *, stop_when_full: bool) -> Setup:
        site = self._site
        room_m = {
            tank.id: (
                0.0 if limits.may_empty else _ROOM * tank.height_m,
                0.0 if limits.may_fill and stop_when_full else _ROOM * tank.height_m,
            )
            for tank, limits in zip(site.network.tanks, site.tanks, strict=True)
        }
        return replace(site.setup, room_m=room_m, checks_commands=False)

    @cached_property
    def staggered(self) -> list[list[int]]:
        """Sets of parallel pumps that must start one at a time, or EPANET diverges.

        Two unlike pumps with flat curves do that, and a step that diverged proves nothing.
        """
        site, banks = self._site, parallel_pumps(self._site)
        simulator, calls = (self.reduced() or self).extended, tank_service(site).calls
        usual = tank_service(site).opened.copy()
        usual[[bank[0] for bank in banks]] = True

        def diverges(bank: list[int], pair: tuple[int, int]) -> bool:
            before, after = np.tile(usual * calls, (2, 1))
            before[bank], after[bank] = 0, 0
            after[list(pair)] = calls[list(pair)]
            afresh = site.initial_state
            going_on, anyway = (
                simulator.run([Period(0, 1)], after[None], state).unbalanced[0]
                for state in (replace(afresh, commands=before), afresh)
            )
            return bool(going_on and not anyway)

        found, equals = [], {equal[0]: equal for equal in site.equal_pumps}
        for bank in banks:
            pairs = combinations([n for n in bank if n in equals], 2)
            if pumps := {n for pair in pairs if diverges(bank, pair) for n in pair}:
                found.append([other for n in sorted(pumps) for other in equals[n]])
        return found

    @cached_property
    def typical_power_kw(self) -> float:
        """About what the pumps draw on average: half of what they draw all together."""
        site = self._site
        all_on = np.array([[pump.max_speed for pump in site.pumps] + [0.0] * len(site.links)])
        outcome = self.extended.run([Period(0, 60)], all_on, site.initial_state)
        return max(float(outcome.energy_kwh.sum()) * 60 / 2, 1.0)


def reduced_network(site: Site, simulator: Simulator, held: Collection[str]) -> Reduction | None:
    """It depends on the site alone, so that a recorded decision can be made again.

    Demand that depends on pressure cannot be moved to another node.
    """
    network, setup = site.network, site.setup
    if len(network.nodes) < _FEWEST_NODES or network.pressure_driven:
        return None
    if not (snapshots := _snapshots(site, simulator)):
        return None
    kept = {*setup.commanded, *setup.metered_links, *setup.capped_nodes, *held}
    try:
        found = reduce_network(network, snapshots, setup.zones, kept | _critical(site, snapshots))
    except MilopsError:  # the whole network can always be searched
        return None
    return found if len(found.network.nodes) <= _MOST_LEFT * len(network.nodes) else None


def _snapshots(site: Site, simulator: Simulator) -> list[Snapshot]:
    """Through a day, with the tanks half full and some of the pumps running."""
    random, pumps = np.random.default_rng(0), len(site.pumps)
    state = State(np.array([(tank.min_level_m + tank.max_level_m) / 2 for tank in site.tanks]))
    commands = np.tile(site.command_ranges[1], (_SNAPSHOTS, 1))
    turns = random.permuted(np.tile(np.arange(_SNAPSHOTS)[:, None], pumps), axis=0)
    commands[:, :pumps] *= turns < _RUNNING * _SNAPSHOTS
    found = (
        simulator.snapshot(Period(n * DAY_S // _SNAPSHOTS, 1), row, state)
        for n, row in enumerate(commands)
    )
    return [each for each in found if each and np.isfinite([*each.heads_m.values()]).all()]


def _critical(site: Site, snapshots: list[Snapshot]) -> set[str]:
    """The junctions that come nearest to their floors."""
    nodes = site.setup.watched_nodes
    elevations_m = {junction.id: junction.elevation_m for junction in site.network.junctions}
    pressures_m = np.array([[s.heads_m[n] - elevations_m[n] for n in nodes] for s in snapshots])
    margins_m = np.where(pressures_m > CUT_OFF_M, pressures_m - site.floors_m, np.inf).min(axis=0)
    nearest = np.argsort(margins_m, kind="stable")[: _MOST_CRITICAL + len(nodes) // 100]
    return {nodes[n] for n in nearest if margins_m[n] < _CRITICAL_M}
