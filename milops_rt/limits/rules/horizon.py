"""A problem's periods, as rules count them: in whole steps and in days."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.outcome import Outcome
from milops_rt.site.calendar import Interval, local_day
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem

_SHORTEST_DAY_H = 23


@dataclass(frozen=True, eq=False)
class Spans:
    """Days or whole steps. Their number is fixed for a site, so the last may hold no period."""

    starts: list[datetime]
    lengths_s: Floats
    seconds: Floats
    """By span and period: how long the period lasts if it lies in the span, else 0."""
    before_s: Floats
    """How much of each span lies before the problem's start."""

    @property
    def after_s(self) -> Floats:
        """How much lies beyond the problem's end."""
        return np.asarray(self.lengths_s - self.before_s - self.seconds.sum(axis=1))

    @property
    def touched(self) -> Bools:
        return np.asarray(self.seconds.any(axis=1))

    @property
    def ended(self) -> Bools:
        return np.asarray(self.touched & (self.after_s <= 0))

    def first(self, value: float) -> Floats:
        """By span: `value` for the first, and 0 for the others."""
        return np.append(value, np.zeros(len(self.starts) - 1))


class Horizon:
    def __init__(self, site: Site, problem: Problem) -> None:
        self._site, self.problem = site, problem
        self.circumstances = problem.circumstances
        self.times = [step.start for step in problem.steps]
        self.live = problem.histories is not None
        """A plant will run it, and days are the calendar's. Else they count from its start."""

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def days(self) -> Spans:
        start, day = self.times[0], timedelta(days=1)
        count = self._site.config.horizon.hours // _SHORTEST_DAY_H + 2
        if not self.live:
            return self._spans([(start + n * day, start + (n + 1) * day) for n in range(count)])
        days = [local_day(self._site, start)]
        while len(days) < count:
            days.append(local_day(self._site, days[-1][1]))
        return self._spans(days)

    @cached_property
    def steps(self) -> Spans:
        site, step = self._site, timedelta(seconds=self._site.step_s)
        start = site.step_start(self.times[0]) if self.live else self.times[0]
        count = min(site.step_count, len(self))
        return self._spans([(start + n * step, start + (n + 1) * step) for n in range(count)])

    def starts_m(self, outcome: Outcome) -> Floats:
        return np.vstack([self.problem.state.levels_m, outcome.levels_m[:-1]])

    def in_service(self, tank: str) -> Bools:
        """By period: no order has shut the tank off."""
        if not any(self.problem.held or ()):
            return np.ones(len(self), dtype=bool)
        links = self._site.network.links.values()
        shut = {(link.id, 0.0) for link in links if tank in (link.start, link.end)}
        return np.array([not shut <= set(held) for held in self.problem.held or ()])

    def _spans(self, intervals: list[Interval]) -> Spans:
        edges_s = np.array([[(t - self.times[0]).total_seconds() for t in i] for i in intervals])
        offsets_s = self.problem.offsets_s
        inside = (edges_s[:, :1] <= offsets_s) & (offsets_s < edges_s[:, 1:])
        return Spans(
            starts=[max(start, self.times[0]) for start, _ in intervals],
            lengths_s=edges_s[:, 1] - edges_s[:, 0],
            seconds=inside * self.problem.durations_s,
            before_s=(-edges_s[:, 0]).clip(0),
        )
