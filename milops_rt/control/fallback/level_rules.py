"""Running the pumps on tank levels alone: no prices, no forecast and no solver."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.control.fallback.within_rules import WithinRules
from milops_rt.limits.rule_account import Entry, RuleAccount
from milops_rt.network.outcome import Outcome, Period, State, Switches
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import Site, TankLimits
from milops_rt.site.problem import Problem, Usage
from milops_rt.site.service import PROBE_S, tank_service

# Shares of a tank's band.
_START_BELOW, _STOP_ABOVE = 0.5, 0.8
_LOW, _HIGH = 0.15, 0.9
_STAGGER = 0.3  # between the first and the last of the pumps that fill the same tanks
_MOST_RESERVED = 0.7

_WORST_SHORTFALL_M = 100.0
_MENDING_WORK = 500_000  # links × trials, so that looking ahead does not stall a large network


class LevelRules:
    """Start a pump when a tank that it fills is low, and stop it when that tank is high.

    EPANET shows which tanks each pump or valve fills, and which valves are a pump's bypass. More
    pumps are started where pressure would fail without them.
    """

    def __init__(self, site: Site) -> None:
        self._site, self._pumps = site, len(site.pumps)
        self._low_m = np.array([_bottom_m(site, tank) for tank in site.tanks])
        self._band_m = np.maximum([tank.max_level_m for tank in site.tanks] - self._low_m, 1e-9)
        self._may_fill = np.array([tank.may_fill for tank in site.tanks], dtype=bool)
        self._service = tank_service(site)

    def commands(
        self,
        levels_m: Floats,
        previous_commands: Floats | None = None,
        *,
        period: Period | None = None,
        forced: Floats | None = None,
        running_s: Sequence[float] | None = None,
    ) -> Floats:
        """A row of a schedule. `forced` is NaN where free; pumps that have run least lead."""
        forced = np.full(len(self._service.calls), np.nan) if forced is None else forced
        free = np.isnan(forced)
        was_on = np.zeros_like(free) if previous_commands is None else previous_commands > 0
        on = self.called_for(levels_m, was_on, forced, running_s)
        on = self._hold_pressure(on, free, levels_m, period or Period(0, PROBE_S))
        return np.where(
            self._service.with_bypasses(on),
            self._service.calls,
            self._service.rests * (forced != 0),
        )

    def within_limits(self, problem: Problem, commands: Floats, forced: Floats) -> Floats:
        """The first step's commands, changed as little as the site rules and pumps' ranges need."""
        usage = problem.circumstances.usage
        return self._mended(problem, 0, problem.state, usage, commands, forced)[0]

    def schedule(self, problem: Problem, first: Floats, switches: Switches = ()) -> Floats:
        """What the rules would do over the horizon, after the steps of `first` and its switches."""
        rows, state = list(np.atleast_2d(first)), problem.state
        account = RuleAccount(self._site, copy.deepcopy(problem.circumstances.usage))
        trials_left = _MENDING_WORK // len(self._site.network.links)
        for k, (before, period) in enumerate(pairwise(problem.periods), 1):
            inside = tuple(switch._replace(row=0) for switch in switches if switch.row == k - 1)
            outcome = self._simulator.run([before], rows[k - 1][None], state, inside)
            account.add(Entry.of(problem, k - 1, state.levels_m, outcome))
            account.turn_to(problem.steps[k].start)
            state = state if outcome.failed[0] else outcome.state_after(0)
            if k < len(rows):
                continue
            forced = np.full(len(rows[0]), np.nan) if problem.forced is None else problem.forced[k]
            row = self.commands(state.levels_m, rows[-1], period=period, forced=forced)
            if trials_left > 0:
                row, trials = self._mended(problem, k, state, account.usage, row, forced)
                trials_left -= trials
            rows.append(row)
        return np.array(rows)

    def called_for(
        self,
        levels_m: Floats,
        was_on: Bools,
        forced: Floats,
        running_s: Sequence[float] | None = None,
    ) -> Bools:
        """What the levels alone ask for."""
        fill, on = (np.asarray(levels_m) - self._low_m) / self._band_m, forced > 0
        hours = [*(running_s or [0.0] * self._pumps), *[0.0] * len(self._site.links)]
        for tanks, columns in self._service.stations.items():
            free = [n for n in columns if np.isnan(forced[n])]
            if not tanks:
                on[free] = self._service.opened[free]
                continue
            lowest = fill[list(tanks)].min()
            highest = max((fill[t] for t in tanks if not self._may_fill[t]), default=0.0)
            free.sort(key=lambda n: (not was_on[n], hours[n]))
            for rank, n in enumerate(free, int(on[columns].sum())):
                limit = _STOP_ABOVE if was_on[n] else _START_BELOW
                limit -= _STAGGER * rank / max(len(columns) - 1, 1)
                room = highest < (_HIGH if was_on[n] else _STOP_ABOVE)
                on[n] = lowest < _LOW or (lowest < limit and room)
        return on

    def in_danger(self, levels_m: Floats) -> Bools:
        """By column: whether a tank that it fills is nearly out of its band."""
        fill = (levels_m - self._low_m) / self._band_m
        critical = (fill < _LOW / 3) | ((fill > (1 + _HIGH) / 2) & ~self._may_fill)
        danger = np.zeros(len(self._service.calls), dtype=bool)
        for tanks, columns in self._service.stations.items():
            danger[columns] = critical[list(tanks)].any()
        return danger

    def _mended(
        self, problem: Problem, k: int, state: State, usage: Usage, row: Floats, forced: Floats
    ) -> tuple[Floats, int]:
        """The row, and the number of trials that it took."""
        period, forced = problem.periods[k], self._site.with_valves_open(forced)
        entry = Entry.of(
            problem, k, state.levels_m, self._simulator.run([period], row[None], state)
        )
        within = WithinRules(self._site, self._simulator, period, entry, usage)
        return within.mend(row, forced), within.trials

    def _hold_pressure(self, on: Bools, free: Bools, levels_m: Floats, period: Period) -> Bools:
        period = Period(period.model_time_s, PROBE_S, period.demand_factors, held=period.held)

        def shortfall_m(trial: Bools) -> float:
            outcome = self._probe(self._service.with_bypasses(trial), levels_m, period)
            short_m = self._site.floors_m - outcome.lowest_pressures_m[0]
            return np.inf if outcome.failed[0] else float(short_m.clip(0, _WORST_SHORTFALL_M).sum())

        least_m = shortfall_m(on)
        while least_m > 0:
            trials = [on | (np.arange(len(on)) == n) for n in np.flatnonzero(free & ~on)]
            shortfalls_m = [shortfall_m(trial) for trial in trials]
            if not trials or min(shortfalls_m) >= 0.9 * least_m:
                break
            on, least_m = trials[int(np.argmin(shortfalls_m))], min(shortfalls_m)
        return on

    def _probe(self, on: Bools, levels_m: Floats, period: Period) -> Outcome:
        commands = np.where(on, self._service.calls, self._service.rests)
        return self._simulator.run([period], commands[None], State(np.asarray(levels_m)))

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._site.network, self._site.setup)


def _bottom_m(site: Site, tank: TankLimits) -> float:
    """With no forecast, a reserve is kept all day."""
    metre = site.network.units.length_m
    reserves_m = [window.min_level * metre for window in site.config.tank(tank.id).reserve]
    most_m = tank.min_level_m + _MOST_RESERVED * (tank.max_level_m - tank.min_level_m)
    return min(max([tank.min_level_m, *reserves_m]), most_m)
