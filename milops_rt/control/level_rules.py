"""Running the pumps on tank levels alone: no prices, no forecast and no solver."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.breaches import Rank
from milops_rt.limits.rule_account import Entry, RuleAccount
from milops_rt.network.outcome import Outcome, Period, State, Switches
from milops_rt.network.simulator import Simulator
from milops_rt.planning.objective import Objective, by_rank
from milops_rt.site.model import Site, TankLimits
from milops_rt.site.problem import Problem, Usage
from milops_rt.site.service import PROBE_S, tank_service

_NEARLY_EMPTY = 0.1  # of a tank's height: with no forecast, supply is at stake below this
_SETTINGS = 9
_MOST_MOVES = 12
# Shares of a tank's band.
_START_BELOW, _STOP_ABOVE = 0.5, 0.8
_LOW, _HIGH = 0.15, 0.9
_STAGGER = 0.3  # between the first and the last of the pumps that fill the same tanks
_MOST_RESERVED = 0.7
_SMALL = 0.5  # of the strongest pump on its tanks: alone, such a pump would let them sag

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
            flows_m3s = self._service.inflows_m3s[:, list(tanks)].sum(axis=1)
            small = flows_m3s < _SMALL * flows_m3s[columns].max()
            free.sort(key=lambda n: (small[n], not was_on[n], hours[n]))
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
        within = _WithinLimits(self._site, self._simulator, period, entry, usage)
        return within.mend(row, forced), within.trials

    def _hold_pressure(self, on: Bools, free: Bools, levels_m: Floats, period: Period) -> Bools:
        period = replace(period, duration_s=PROBE_S, longest_step_s=None)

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


class _WithinLimits:
    """Changes one or two links at a time, for as long as that lessens the harm of the step.

    Harms rank as in a plan, so a rule gives way only to supply.
    """

    def __init__(
        self, site: Site, simulator: Simulator, period: Period, entry: Entry, usage: Usage
    ) -> None:
        """`entry` is the step as the level rules would run it."""
        self._site, self._simulator, self._period, self._called = site, simulator, period, entry
        self._problem = entry.problem(usage)
        self._objective = Objective(site, self._problem)
        self._rules = self._objective.rules
        guards_m = self._objective.empty_m + [
            _NEARLY_EMPTY * t.height_m for t in site.network.tanks
        ]
        self._guards_m = np.minimum(guards_m, entry.starts_m)
        self.trials = 0
        """How many times it has simulated the step."""

    def mend(self, commands: Floats, forced: Floats) -> Floats:
        """The commands to run. `forced` is NaN where free."""
        best, outcome = commands, self._called.outcome
        harms = self._harms(outcome)
        penalties = self._rules.penalties(outcome)
        broken = any(penalties[rank] for rank in Rank if rank is not Rank.MONEY)
        broken |= bool(self._site.out_of_range(outcome).any())
        for _ in range(_MOST_MOVES * broken):
            trials = [trial for trial in self._neighbours(best, forced) if (trial != best).any()]
            self.trials += len(trials)
            outcomes = [self._run(trial) for trial in trials]
            scores = [
                (self._harms(result), self._distance(trial, commands), n)
                for n, (trial, result) in enumerate(zip(trials, outcomes, strict=True))
            ]
            if not scores or min(scores)[:2] >= (harms, self._distance(best, commands)):
                break
            harms, _, n = min(scores)
            best = trials[n]
        return best

    def _run(self, commands: Floats) -> Outcome:
        return self._simulator.run([self._period], commands[None], self._problem.state)

    def _harms(self, outcome: Outcome) -> tuple[float, ...]:
        own = by_rank(self._objective.step_terms(outcome, self._called.starts_m[None]))
        ruled = self._rules.penalties(outcome)
        harms = (
            own[Rank.SUPPLY] + (self._guards_m - outcome.levels_m[0]).clip(0).sum(),
            own[Rank.LIMIT] + ruled[Rank.LIMIT],
            own[Rank.BAND] + ruled[Rank.BAND],
            ruled[Rank.TARGET] + ruled[Rank.MARGIN],
        )
        return tuple(float(f"{harm:.2e}") for harm in harms)

    def _distance(self, trial: Floats, called: Floats) -> tuple[float, float]:
        """Another pump in place of one that may not run is better than none."""
        changes = (trial - called) / self._site.command_ranges[1]
        return round(abs(float(changes.sum())), 6), float(np.abs(changes).sum())

    def _neighbours(self, commands: Floats, forced: Floats) -> Iterator[Floats]:
        """Each link at each of its settings, and each swap of one that is on for one off."""
        lowest, highest = self._site.command_ranges
        free = np.isnan(forced)
        for n in np.flatnonzero(forced != 0):
            settings = np.unique(np.linspace(lowest[n], highest[n], _SETTINGS).round(4))
            for setting in [*settings.clip(lowest[n], highest[n]), *[0.0] * int(free[n])]:
                yield np.where(np.arange(len(commands)) == n, setting, commands)
        on = commands > 0
        for stop, start in product(np.flatnonzero(free & on), np.flatnonzero(free & ~on)):
            if self._grouped(int(stop)) or self._grouped(int(start)):
                trial = commands.copy()
                trial[stop], trial[start] = 0.0, np.clip(1.0, lowest[start], highest[start])
                yield trial

    def _grouped(self, column: int) -> bool:
        return self._site.commanded[column] in self._site.setup.metered_links


def _bottom_m(site: Site, tank: TankLimits) -> float:
    """With no forecast, a reserve is kept all day."""
    metre = site.network.units.length_m
    reserves_m = [window.min_level * metre for window in site.config.tank(tank.id).reserve]
    most_m = tank.min_level_m + _MOST_RESERVED * (tank.max_level_m - tank.min_level_m)
    return min(max([tank.min_level_m, *reserves_m]), most_m)
