"""Which moves to make, in what order, and when to stop. `docs/method.md` gives the reasons.

Effort is counted in moves and nodes, never in seconds, so a search that ends before its time limit
is repeatable.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import takewhile

import numpy as np

from milops_rt.planning.modes.crew import Beams, Begin, Crew, Found, Resample, Rival, threads
from milops_rt.planning.modes.descent import Descent
from milops_rt.planning.modes.moves import Moves
from milops_rt.planning.modes.team import Team
from milops_rt.planning.search import Candidate

_WORTHWHILE = 1e-3  # of the merit: a round that gains less has failed
_MOVED = 0.01  # of the merit: after gaining so much, a large network is sampled again
_TIGHT = 0.003  # so near the relaxation's bound, nothing is left to find
_LOOSE = 0.05
_FEW_STATIONS = 2
_MANY_STATIONS = 8  # beyond this, rounding them all at once strays too far from the samples
_WORTH_A_RIVAL = 100  # stations × steps
_SLOSHING = 0.5
_MOST_SWEPT_OPTIONS = 64
_SWEEP_WORK = 1.4e7  # links × hydraulic solutions
_WARM_STEPS = 200  # that a warm cycle simulates while it looks for savings
_WARM_RADIUS = 0.5  # of a pump's range of speeds


class Strategy:
    def __init__(self, moves: Moves, crew: Crew | None, start: Candidate, *, warm: bool) -> None:
        """Without a crew it is itself a helper, and is asked to `assist`."""
        search, self._warm = moves.search, warm
        self._moves, self._layout, self._search = moves, moves.layout, search
        self._stations = stations = len(moves.layout.stations)
        self._few, self._many = stations <= _FEW_STATIONS, stations > _MANY_STATIONS
        if crew:
            large = self._many or stations * len(search.problem.steps) >= _WORTH_A_RIVAL
            alone = self._few or (warm and not self._many)
            crew.hire(search.site, 0 if alone else threads(search.site, large=large) - 1)
            if self._many:
                crew.tell(Begin(search.problem, search.objective.live, start, warm))
        self._descent = Descent(moves, start, _WARM_RADIUS if warm else 1.0)
        self._team = Team(self._descent, crew or Crew())

    def run(self) -> None:
        try:
            if self._sloshes():
                self._sweep()
            elif self._warm:
                self._update()
            else:
                self._plan_afresh()
            self._finish()
        finally:  # a schedule that still breaks a limit may be the least harmful
            self._moves.estimator.confirm(self._current)

    def assist(self, errand: Resample | Beams | Rival) -> Found | None:
        search, descent = self._search, self._descent
        if not isinstance(errand, Rival):
            descent.current, descent.confirms = errand.current, False
        if isinstance(errand, Resample):
            descent.resample()
            return None
        start, simulations = self._current, search.simulations
        descent.seed([search.problem.steps[0].model_time_s, 1 + errand.seed])
        if isinstance(errand, Beams):
            self._moves.estimator.align(start)
            for free in errand.places:
                descent.by_beam(free, errand.width)
        else:
            search.best = start
            search.time_limit_s = search.elapsed_s + errand.deadline - time.time()
            with search.allowing(1.0):
                self._cheapen()
        found = self._current
        changed = (found.commands != start.commands).any(axis=0)
        simulations = search.simulations - simulations
        return Found(found.commands, changed, found.merit, simulations, search.stats.timed_out)

    @property
    def _current(self) -> Candidate:
        return self._descent.current

    def _plan_afresh(self) -> None:
        if self._few:
            self._descent.by_rounding()
        self._mend(patience=6)
        with nullcontext() if self._many else self._team.race():
            self._cheapen()

    def _update(self) -> None:
        """Make last cycle's plan hold, then leave the next hours' margins, and only then save."""
        descent, search, places = self._descent, self._search, self._descent.places
        if self._layout.has_variable_speed:
            descent.by_speeds()
        self._mend(patience=1)
        if not self._current.holds and not self._many:
            descent.by_rounding()
        self._mend(patience=2)
        trials = max(_WARM_STEPS / len(search.problem.steps), 7)
        # On a large network mending counts too, so that setpoints follow a pump's trip soon.
        last_trial = 2 * trials if self._many else search.simulations + trials
        for station in places.urgent(self._current)[: 4 if self._many else 2]:
            if station in places.urgent(self._current):
                descent.by_beam(places.around(station, 1), 30)
        self._round(40 if self._many else 70, last_trial)

    def _mend(self, patience: int) -> None:
        """Free the stations that can mend a broken limit, until it holds or nothing helps."""
        failures = 0
        while not self._current.holds and failures < patience:
            before = self._current
            for move in self._mending_moves(failures):
                move()
                if self._current.holds:
                    return
            if self._current.violation > 0.9 * before.violation:
                failures += 1
                self._resample()
                if self._gap() < _LOOSE:  # not even the relaxation holds the limits
                    return

    def _mending_moves(self, failures: int) -> Iterator[Callable[[], None]]:
        places, descent, width = self._descent.places, self._descent, 60 * (1 + failures)

        def culprit() -> int:
            return places.culprit(self._current)

        widespread = not self._warm or failures or places.culprits(self._current) > 3
        if widespread and not self._few:
            yield descent.by_cascade
        if widespread and not self._many:  # samples miss what the file's own controls do
            yield partial(descent.by_beam, places.around(culprit(), 1), width // 2, exact=True)
        for stations in range(1, min(self._stations, 2) + 1):
            for _ in range(min(places.culprits(self._current), 3)):
                yield partial(
                    descent.by_beam, places.around(culprit(), stations + failures // 2), width
                )
        yield partial(descent.by_beam, places.around(culprit(), 5, 0.4), width)
        if not self._many:
            yield partial(
                descent.by_milp, places.sized(culprit(), 2, 24 * min(1 + failures, 2)), 20
            )

    def _cheapen(self) -> None:
        """Until several rounds in a row have failed."""
        failures = 0
        while (gap := self._gap()) > _TIGHT and failures < (2 if gap < _LOOSE else 3):
            before = self._current
            self._round(35 * (2 + failures))
            failures = 0 if self._gain(before) > _WORTHWHILE else failures + 1
            if self._gain(before) > _MOVED or not self._many:
                self._resample()

    def _round(self, width: int, last_trial: float = math.inf) -> None:
        """A beam for each station alone, and then for each with a neighbour."""
        descent, places = self._descent, self._descent.places
        order = places.weighty(min(self._stations, _MANY_STATIONS))
        sizes = range(1, min(self._stations, 2) + 1)
        frees = [places.around(station, size) for size in sizes for station in order]
        afforded = takewhile(lambda _: self._search.simulations < last_trial, frees)
        if self._many:
            self._team.share(afforded, width)
        else:  # most of these beams overlap, so helpers would undo one another's gains
            for free in afforded:
                descent.by_beam(free, width)
        if self._few and not self._warm:
            descent.by_milp(places.sized(order[0], 2, 12), 20)

    def _resample(self) -> None:
        (self._team if self._many else self._descent).resample()

    def _sloshes(self) -> bool:
        stiffness = [probe.response.stiffness for probe in self._moves.linear.samples.probes]
        choices = math.prod(len(options) for options in self._layout.station_options)
        return choices <= _MOST_SWEPT_OPTIONS and bool(np.median(stiffness) > _SLOSHING)

    def _sweep(self) -> None:
        search, network = self._search, self._moves.estimator.roomy.network
        solutions = search.problem.durations_s.sum() / search.simulators.exact.hydraulic_step_s
        choices = math.prod(len(options) for options in self._layout.station_options)
        work = solutions * choices * (len(network.links) + 100)
        widest = min(max(int(_SWEEP_WORK / work), 8), 800)
        for width in (widest // 11, widest):
            self._descent.by_sweep(max(width, 4))
            self._descent.resample()
            if self._warm and self._current.holds:
                break
        self._mend(patience=1)
        if not self._warm:
            self._cheapen()

    def _finish(self) -> None:
        """The MILP has the last word on the steps about to run, and on every speed."""
        if not self._many:
            self._descent.by_milp(self._descent.places.both_ends(8), 5)
        if self._layout.has_variable_speed and not self._warm:
            for radius in (0.2, 0.05):
                self._descent.by_speeds(radius)

    def _gain(self, before: Candidate) -> float:
        return (before.merit - self._current.merit) / before.stake

    def _gap(self) -> float:
        """How far the current schedule is above the relaxation's bound."""
        self._moves.recentre(self._current)
        merit, relaxation = self._current.merit, self._moves.relax()
        return (merit - relaxation.bound) / self._current.stake if relaxation else math.inf
