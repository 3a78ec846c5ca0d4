"""A descent with helpers: who tries what, and how their results are joined."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice

import numpy as np

from milops_rt.arrays import Bools
from milops_rt.planning.modes.crew import Beams, Begin, Crew, Found, Resample, Rival
from milops_rt.planning.modes.descent import NEGLIGIBLE, Descent

_BEAMS = 2  # that a helper tries for each of ours, since we confirm for all
_HAND_IN_S = 0.15


class Team:
    def __init__(self, descent: Descent, crew: Crew) -> None:
        self._descent, self._crew, self._search = descent, crew, descent.moves.search

    def resample(self) -> None:
        if not self._descent.is_sampled:
            self._crew.tell(Resample(self._descent.current))
            self._descent.resample()

    def share(self, places: Iterable[Bools], width: int) -> None:
        """A beam in each place. Helpers have their next before we look at their last."""
        descent, crew, waiting, arrived = self._descent, self._crew, iter(places), list[Found]()
        for own in waiting:
            for helper in crew.helpers:
                if theirs := list(islice(waiting, _BEAMS)):
                    crew.ask(helper, Beams(descent.current, theirs, width, self._seed()))
            self._join(arrived)
            descent.by_beam(own, width)
            arrived = crew.answers(self._search)
        self._join(arrived)

    @contextmanager
    def race(self) -> Iterator[None]:
        """While we go on from the current schedule, each helper does so in its own way."""
        search, crew = self._search, self._crew
        deadline = time.time() + search.left_s - _HAND_IN_S
        crew.tell(Begin(search.problem, search.objective.live, self._descent.current, warm=False))
        for seed, helper in enumerate(crew.helpers):
            crew.ask(helper, Rival(seed, deadline))
        try:
            yield
        finally:  # also when the time is up
            self._join(answers := crew.answers(search))
        if any(found.timed_out for found in answers):  # so the plan is known not to be repeatable
            search.stats = replace(search.stats, timed_out=True)

    def _seed(self) -> int:
        return int(self._descent.random.integers(2**32))

    def _join(self, answers: list[Found]) -> None:
        """The stations that a helper changed, over ours; or all of its schedule, if better."""
        descent, moves = self._descent, self._descent.moves
        for found in answers:
            self._search.simulations += found.simulations
            if not found.changed.any():
                continue
            stations = moves.layout.column_station
            theirs = np.isin(stations, stations[found.changed])
            joined = np.where(theirs, found.commands, descent.current.commands)
            descent.offer(moves.estimator.estimate(joined))
            if found.merit < descent.current.merit - NEGLIGIBLE:
                descent.offer(moves.estimator.estimate(found.commands))
