"""Which of a group's equal pumps run, given how many should."""

import math
from typing import NamedTuple

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.model import DAY_S
from milops_rt.planning.blocks.switching import needs_switching_rows
from milops_rt.planning.modes.layout import ModeChoice, StationLayout, Unit
from milops_rt.planning.search import Search
from milops_rt.site.problem import PumpHistory

NOT_ALLOWED = -1
_UNKNOWN = -2


class _Duty(NamedTuple):
    """One pump. Tuples compare so that the freest to switch comes first."""

    on: bool
    held_until_s: float
    used: int
    """Switches if the day repeats, where n starts are 2n switches; else starts in 24 hours."""
    expiries_s: tuple[float, ...]
    began_on: bool = False
    """If the day repeats, its last run or rest goes on into its first."""


class Roster:
    """A group's switching limits as an automaton over steps, for searches to walk."""

    def __init__(self, search: Search, unit: Unit) -> None:
        problem, pumps = search.problem, search.site.pumps
        self._limits = pumps[unit.columns[0]]
        self._offsets_s: list[float] = problem.offsets_s.tolist()
        self._end_s = float(problem.durations_s.sum())
        self._repeats = problem.histories is None and self._end_s <= DAY_S
        self._forced: list[list[float]] = search.forced[:, unit.columns].tolist()
        self._alike = bool(np.isnan(self._forced).all())
        histories = [problem.history(pumps[c].id) for c in unit.columns]
        self._running_s = [history.running_s for history in histories]
        self._first = tuple(map(self._recall, histories))
        self._states = [[self._first]] + [[] for _ in self._offsets_s]
        self._numbers: list[dict[tuple[_Duty, ...], int]] = [{} for _ in self._states]
        self._used = [np.zeros(0) for _ in self._states]
        self._tables = [np.empty((0, len(unit.columns) + 1), dtype=np.int64) for _ in self._forced]

    def successors(self, k: int, states: Ints) -> Ints:
        """By given state and count: the state after step `k`, or NOT_ALLOWED. All begin at 0."""
        table = self._tables[k]
        if missing := len(self._states[k]) - len(table):
            table = self._tables[k] = np.vstack(
                [table, np.full((missing, table.shape[1]), _UNKNOWN)]
            )
        for state in sorted(set(states[table[states, 0] == _UNKNOWN].tolist())):
            for count in range(table.shape[1]):
                after = self._step(self._states[k][state], k, count, self._running_s)
                table[state, count] = self._number(k + 1, after)
        return table[states]

    def running(self, k: int) -> Ints:
        """How many pumps run in each state before step `k`."""
        return np.array([sum(duty.on for duty in state) for state in self._states[k]])

    def used(self, k: int) -> Floats:
        """How many starts each state before step `k` has used up."""
        if len(self._used[k]) < len(self._states[k]):
            used = [sum(duty.used for duty in state) for state in self._states[k]]
            self._used[k] = np.array(used) / (2.0 if self._repeats else 1.0)
        return self._used[k]

    def ahead(self, k: int) -> Floats:
        """How many more than at an even pace, if the day repeats; else old starts expire."""
        most = (self._limits.max_starts_per_day or 0) * len(self._first)
        ahead: Floats = self.used(k) - most * k / len(self._offsets_s) - 0.5
        return ahead.clip(0, np.inf if self._repeats else 0)

    def assign(self, counts: list[int]) -> tuple[Bools, bool]:
        """Who runs in each step, and whether that keeps to the limits."""
        state, running_s, kept, rows = self._first, list(self._running_s), True, []
        for k, count in enumerate(counts):
            after = self._step(state, k, count, running_s)
            kept = kept and after is not None
            state = after or self._step(state, k, count, running_s, strict=False) or state
            rows.append([duty.on for duty in state])
            end_s = self._offsets_s[k + 1] if k + 1 < len(counts) else self._end_s
            for n, duty in enumerate(state):
                running_s[n] += duty.on * (end_s - self._offsets_s[k])
        return np.array(rows), kept

    def _number(self, k: int, state: tuple[_Duty, ...] | None) -> int:
        if state is None:
            return NOT_ALLOWED
        state = tuple(sorted(state)) if self._alike else state
        if state not in self._numbers[k]:
            self._numbers[k][state] = len(self._states[k])
            self._states[k].append(state)
        return self._numbers[k][state]

    def _recall(self, history: PumpHistory) -> _Duty:
        limits = self._limits
        held_s = (limits.min_run_s if history.on else limits.min_rest_s) - history.unchanged_for_s
        starts = history.starts_ago_s if limits.max_starts_per_day is not None else ()
        expiries_s = tuple(sorted(DAY_S - ago_s for ago_s in starts))
        return _Duty(history.on, max(held_s, 0.0), len(expiries_s), expiries_s)

    def _step(
        self,
        state: tuple[_Duty, ...],
        k: int,
        count: int,
        running_s: list[float],
        strict: bool = True,
    ) -> tuple[_Duty, ...] | None:
        now_s, forced = self._offsets_s[k], self._forced[k]
        duties = [self._aged(duty, now_s) for duty in state]
        free = [n for n, force in enumerate(forced) if math.isnan(force)]
        for n, force in enumerate(forced):
            if n not in free and duties[n].on != bool(force):
                duties[n] = self._switched(duties[n], k)
        change = count - sum(duty.on for duty in duties)
        able = [
            n
            for n in free
            if duties[n].on == (change < 0) and (not strict or self._may_switch(duties[n], k))
        ]
        if len(able) < abs(change):
            return None
        able.sort(key=lambda n: (duties[n], running_s[n] * change))
        for n in able[: abs(change)]:
            duties[n] = self._switched(duties[n], k)
        if self._repeats and not k:  # how the day ends is not known yet, so it begins a whole rest
            rest_s = self._limits.min_rest_s
            duties = [duty if duty.on else duty._replace(held_until_s=rest_s) for duty in duties]
        return tuple(duties)

    def _aged(self, duty: _Duty, now_s: float) -> _Duty:
        if 0 < duty.held_until_s <= now_s:
            duty = duty._replace(held_until_s=0.0)
        if duty.expiries_s and duty.expiries_s[0] <= now_s:
            expiries_s = tuple(expiry for expiry in duty.expiries_s if expiry > now_s)
            duty = duty._replace(used=len(expiries_s), expiries_s=expiries_s)
        return duty

    def _may_switch(self, duty: _Duty, k: int) -> bool:
        limits, most = self._limits, self._limits.max_starts_per_day
        hold_s = limits.min_rest_s if duty.on else limits.min_run_s
        cut_short = self._offsets_s[k] + hold_s > self._end_s and duty.on == duty.began_on
        if duty.held_until_s or (self._repeats and cut_short):
            return False
        if most is None:
            return True
        if self._repeats:
            return k == 0 or duty.used < 2 * most
        return duty.on or duty.used < most

    def _switched(self, duty: _Duty, k: int) -> _Duty:
        limits, now_s, on = self._limits, self._offsets_s[k], not duty.on
        hold_s = limits.min_run_s if on else limits.min_rest_s
        duty = duty._replace(on=on, held_until_s=now_s + hold_s if hold_s else 0.0)
        if self._repeats and not k and (limits.min_run_s or limits.min_rest_s):
            duty = duty._replace(began_on=on)
        if limits.max_starts_per_day is None:
            return duty
        if self._repeats:
            return duty._replace(used=duty.used + (k > 0))
        if not on:
            return duty
        expiries_s = (*duty.expiries_s, min(now_s + DAY_S, self._end_s))
        return duty._replace(used=len(expiries_s), expiries_s=expiries_s)


class Rosters:
    """The rosters of one search."""

    def __init__(self, search: Search, layout: StationLayout) -> None:
        self._layout = layout
        pumps = {u: unit for u, unit in enumerate(layout.units) if unit.is_pump}
        self.limited = {
            u: Roster(search, unit)
            for u, unit in pumps.items()
            if needs_switching_rows(search.site.pumps[unit.columns[0]])
        }
        """By unit, for those whose switching is limited or paid for."""
        self._groups = {
            u: self.limited.get(u) or Roster(search, unit)
            for u, unit in pumps.items()
            if len(unit.columns) > 1
        }

    def commands(self, choice: ModeChoice, on: Bools | None = None) -> Floats:
        """A choice as commands. `on` is the MILP's assignment, used where ours breaks limits."""
        layout = self._layout
        commands = layout.leading(choice.modes, choice.throttles)
        counts, speeds = layout.unit_counts(choice.modes), layout.speeds(choice.throttles)
        for u, roster in self._groups.items():
            columns = list(layout.units[u].columns)
            running, kept = roster.assign(counts[:, u].tolist())
            if not kept and on is not None and u in self.limited:
                running = on[:, columns]
            commands[:, columns] = running * speeds[:, columns]
        return commands
