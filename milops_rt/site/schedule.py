"""A schedule: what each pump and valve is told over a problem's horizon."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.outcome import Outcome, Period, Switch, Switches
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, Step

SPEED_DECIMALS = 4


@dataclass(frozen=True, eq=False)
class Schedule:
    """Cut at every step and every switch, it falls into *pieces* in which no command changes."""

    problem: Problem
    commands: Floats
    """A row for each step, a column for each of `Site.commanded`: speed, 1 for open, 0 for off.

    These hold from the step's start, until `switches` says otherwise.
    """
    switches: Switches = ()

    @staticmethod
    def from_times(problem: Problem, times_s: ArrayLike, rows: Floats) -> "Schedule":
        """Each row holds from its time on, and the first also before. Times may not fall."""
        times_s, starts_s = np.asarray(times_s).round().astype(np.int64), _starts_s(problem)
        inside = times_s[(times_s > 0) & (times_s < problem.durations_s.sum())]
        offsets_s = np.union1d(starts_s, inside)
        pieces, firsts = rows[_in_force(times_s, offsets_s)], np.searchsorted(offsets_s, starts_s)
        changed = pieces != np.roll(pieces, 1, axis=0)
        changed[firsts] = False
        at, columns = np.nonzero(changed)
        steps = _in_force(starts_s, offsets_s[at])
        fields = (steps, offsets_s[at] - starts_s[steps], columns, pieces[at, columns])
        return Schedule(problem, pieces[firsts], tuple(map(Switch, *(f.tolist() for f in fields))))

    @cached_property
    def offsets_s(self) -> Ints:
        """When each piece starts, from the problem's start."""
        starts_s = _starts_s(self.problem)
        return np.union1d(starts_s, self._switch_times_s) if self.switches else starts_s

    @cached_property
    def pieces(self) -> Floats:
        """The commands, with a row for each piece."""
        if not self.switches:
            return self.commands
        firsts = np.searchsorted(self.offsets_s, self._switch_times_s).tolist()
        ends, pieces = np.append(self.firsts[1:], len(self.rows)), self.commands[self.rows]
        for switch, first in zip(self.switches, firsts, strict=True):
            pieces[first : ends[switch.row], switch.column] = switch.command
        return pieces

    @cached_property
    def rows(self) -> Ints:
        """The step of each piece."""
        return _in_force(_starts_s(self.problem), self.offsets_s)

    @cached_property
    def firsts(self) -> Ints:
        """The first piece of each step."""
        return np.searchsorted(self.offsets_s, self.problem.offsets_s)

    @cached_property
    def durations_s(self) -> Floats:
        return np.diff(self.offsets_s, append=self.problem.durations_s.sum())

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The pieces as steps of their own."""
        steps = self.problem.steps
        if len(steps) == len(self.offsets_s):
            return steps
        into_s = (self.offsets_s - self.problem.offsets_s[self.rows]).tolist()
        return tuple(
            Step(steps[k].start + timedelta(seconds=s), int(span_s), steps[k].model_time_s + int(s))
            for k, s, span_s in zip(self.rows.tolist(), into_s, self.durations_s, strict=True)
        )

    @property
    def _switch_times_s(self) -> list[int]:
        return [int(self.problem.offsets_s[row]) + into_s for row, into_s, *_ in self.switches]

    def at(self, times_s: ArrayLike) -> Floats:
        """The commands in force at these times."""
        return self.pieces[_in_force(self.offsets_s, times_s)]

    def on_before(self, site: Site) -> Bools:
        """Which links are on before it starts. With no history, it follows on from itself."""
        histories = self.problem.histories
        on: Bools = self.pieces[-1 if histories is None else 0] > 0
        if histories is not None:
            on[: len(site.pumps)] = [self.problem.history(pump.id).on for pump in site.pumps]
        return on

    def path_m(self, start_m: Floats, outcome: Outcome) -> Floats:
        """From this schedule's simulation: the levels at each piece's start, and at the end."""
        path_m = np.vstack([start_m, outcome.levels_m])[[*self.rows, -1]]
        path_m[np.searchsorted(self.offsets_s, self._switch_times_s)] = outcome.switch_levels_m
        return path_m

    def with_pieces(self, pieces: Floats) -> "Schedule":
        return self.from_times(self.problem, self.offsets_s, pieces)

    def step_means(self, values: Floats) -> Floats:
        """From a row for each piece to a row for each step."""
        totals = np.add.reduceat(values * self.durations_s[:, None], self.firsts)
        means: Floats = totals / self.problem.durations_s[:, None]
        return means

    def prevailing(self) -> Floats:
        """The commands of each step's longest piece."""
        return self.pieces[np.lexsort((-self.durations_s, self.rows))[self.firsts]]

    def permitted(self, site: Site) -> "Schedule":
        """The nearest one that respects speed limits, switching times and what is forced."""
        problem, moved = self.problem, self
        if self.switches:
            times_s = grid_times_s(problem, self.offsets_s, site.switch_s)
            moved = self.from_times(problem, times_s, np.nan_to_num(self.pieces))
        commands, forced = np.nan_to_num(moved.pieces), problem.all_forced(site)[moved.rows]
        on = np.where(np.isnan(forced), commands > 0, forced > 0)
        speeds = np.where(commands > 0, commands, 1.0).round(SPEED_DECIMALS)
        commands = np.where(on, np.clip(speeds, *site.command_ranges), 0.0)
        return moved.with_pieces(commands) if moved.switches else Schedule(problem, commands)


def ticks(problem: Problem, grain_s: int) -> Iterator[tuple[float, int, Period]]:
    """From each moment at which a switch may be made to the next: its time, step and period."""
    end_s = problem.durations_s.sum()
    times_s = grid_times_s(problem, np.arange(0, end_s, grain_s / 2), grain_s)
    times_s = np.union1d(times_s[times_s < end_s], problem.offsets_s)
    for time_s, span_s in zip(times_s.tolist(), np.diff(times_s, append=end_s), strict=True):
        period = problem.periods[k := int(_in_force(_starts_s(problem), time_s))]
        model_time_s = period.model_time_s + int(time_s - problem.offsets_s[k])
        yield time_s, k, replace(period, model_time_s=model_time_s, duration_s=int(span_s))


def grid_times_s(problem: Problem, times_s: ArrayLike, grain_s: int) -> Floats:
    """The nearest of the problem's start and the multiples of `grain_s` on the clock."""
    times_s, anchor_s = np.asarray(times_s, dtype=float), problem.steps[0].duration_s
    nearest_s = anchor_s + np.floor((times_s - anchor_s) / grain_s + 0.5) * grain_s
    return np.where(times_s <= np.abs(nearest_s - times_s), 0.0, np.maximum(nearest_s, 0.0))


def _starts_s(problem: Problem) -> Ints:
    return problem.offsets_s.astype(np.int64)


def _in_force(starts_s: Ints, times_s: ArrayLike) -> Ints:
    """The last of `starts_s` that is not after each time, or else the first."""
    return np.maximum(np.searchsorted(starts_s, np.asarray(times_s), side="right") - 1, 0)
