"""A schedule cut at every switch, so that no command changes inside a piece."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from milops_rt.arrays import Floats, Ints
from milops_rt.network.outcome import Outcome, Period, Switch, Switches
from milops_rt.site.problem import Problem, Step


class Folded(NamedTuple):
    """A schedule as a plan holds it."""

    commands: Floats
    """At each step's start."""
    switches: Switches


@dataclass(frozen=True, eq=False)
class Pieces:
    problem: Problem
    offsets_s: Ints
    """When each piece starts, from the problem's start. Every step starts one."""
    commands: Floats
    """A row for each piece."""

    @classmethod
    def of(cls, problem: Problem, commands: Floats, switches: Switches = ()) -> Self:
        starts_s = problem.offsets_s.astype(np.int64)
        if not switches:
            return cls(problem, starts_s, commands)
        times_s = [starts_s[switch.row] + switch.into_s for switch in switches]
        offsets_s = np.union1d(starts_s, times_s)
        rows = np.searchsorted(starts_s, offsets_s, side="right") - 1
        firsts = np.searchsorted(offsets_s, times_s).tolist()
        ends = np.searchsorted(rows, [switch.row for switch in switches], side="right").tolist()
        commands = commands[rows]
        for switch, first, end in zip(switches, firsts, ends, strict=True):
            commands[first:end, switch.column] = switch.command
        return cls(problem, offsets_s, commands)

    @classmethod
    def from_times(cls, problem: Problem, times_s: ArrayLike, commands: Floats) -> Self:
        """Each row holds from its time on, and the first also before. Times may not fall."""
        times_s = np.asarray(times_s).round().astype(np.int64)
        inside = times_s[(times_s > 0) & (times_s < problem.durations_s.sum())]
        offsets_s = np.union1d(problem.offsets_s.astype(np.int64), inside)
        rows = np.searchsorted(times_s, offsets_s, side="right") - 1
        return cls(problem, offsets_s, commands[np.maximum(rows, 0)])

    @cached_property
    def rows(self) -> Ints:
        """The step of each piece."""
        return np.searchsorted(self.problem.offsets_s, self.offsets_s, side="right") - 1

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

    @cached_property
    def periods(self) -> tuple[Period, ...]:
        periods = (self.problem.periods[k] for k in self.rows.tolist())
        return tuple(
            replace(period, model_time_s=step.model_time_s, duration_s=step.duration_s)
            for period, step in zip(periods, self.steps, strict=True)
        )

    def at(self, times_s: ArrayLike) -> Floats:
        """The commands in force at these times."""
        rows = np.searchsorted(self.offsets_s, np.asarray(times_s), side="right") - 1
        commands: Floats = self.commands[np.maximum(rows, 0)]
        return commands

    def path_m(self, start_m: Floats, outcome: Outcome, switches: Switches) -> Floats:
        """From this schedule's simulation: the levels at each piece's start, and at the end."""
        path_m = np.vstack([start_m, outcome.levels_m])[[*self.rows, -1]]
        times_s = [self.problem.offsets_s[switch.row] + switch.into_s for switch in switches]
        path_m[np.searchsorted(self.offsets_s, times_s)] = outcome.switch_levels_m
        return path_m

    def with_commands(self, commands: Floats) -> Self:
        return replace(self, commands=commands)

    def step_means(self, values: Floats) -> Floats:
        """From a row for each piece to a row for each step."""
        totals = np.add.reduceat(values * self.durations_s[:, None], self.firsts)
        means: Floats = totals / self.problem.durations_s[:, None]
        return means

    def prevailing(self) -> Floats:
        """The commands of each step's longest piece."""
        return self.commands[np.lexsort((-self.durations_s, self.rows))[self.firsts]]

    def on_grid(self, grain_s: int) -> Self:
        """With every switch moved to the nearest moment at which one may be made."""
        return self.from_times(
            self.problem, grid_times_s(self.problem, self.offsets_s, grain_s), self.commands
        )

    def folded(self) -> Folded:
        changed = self.commands != np.roll(self.commands, 1, axis=0)
        changed[self.firsts] = False
        pieces, columns = np.nonzero(changed)
        rows = self.rows[pieces]
        into_s = self.offsets_s[pieces] - self.offsets_s[self.firsts[rows]]
        fields = (rows, into_s, columns, self.commands[pieces, columns])
        switches = tuple(map(Switch, *(field.tolist() for field in fields)))
        return Folded(self.commands[self.firsts], switches)


def ticks(problem: Problem, grain_s: int, columns: int) -> Pieces:
    """A piece for every moment at which a switch may be made, with everything off."""
    times_s = np.arange(0, problem.durations_s.sum(), grain_s / 2)
    times_s = np.unique(grid_times_s(problem, times_s, grain_s))
    return Pieces.from_times(problem, times_s, np.zeros((len(times_s), columns)))


def grid_times_s(problem: Problem, times_s: ArrayLike, grain_s: int) -> Floats:
    """The nearest of the problem's start and the multiples of `grain_s` on the clock."""
    times_s, anchor_s = np.asarray(times_s, dtype=float), problem.steps[0].duration_s
    nearest_s = anchor_s + np.floor((times_s - anchor_s) / grain_s + 0.5) * grain_s
    return np.where(times_s <= np.abs(nearest_s - times_s), 0.0, np.maximum(nearest_s, 0.0))
