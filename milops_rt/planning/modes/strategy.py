"""Which moves to make, in what order, and when to stop. `docs/method.md` gives the reasons."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cached_property, partial
from itertools import takewhile

import numpy as np

from milops_rt.planning.blocks.switching import needs_switching_rows
from milops_rt.planning.modes.descent import Descent
from milops_rt.planning.modes.helpers import (
    Beams,
    Begin,
    HelperPool,
    HelperResult,
    HelperTask,
    Resample,
    Restart,
    SharedDescent,
    threads,
)
from milops_rt.planning.modes.layout import StationLayout, find_stations, units_of
from milops_rt.planning.modes.milp import Programme
from milops_rt.planning.modes.moves import Moves
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.simulators import Simulators
from milops_rt.planning.tuning import TUNING
from milops_rt.site.model import Site
from milops_rt.solvers.model import Model


class ModesFormulation:
    """What is kept for a site, from one search to the next."""

    def __init__(self, site: Site, simulators: Simulators, pool: HelperPool) -> None:
        self._site, self._simulators, self._pool = site, simulators, pool
        self._assisting: Strategy | None = None

    def improve(self, search: Search, start: Candidate, *, warm: bool) -> None:
        Strategy(self.moves(search), self._pool, start, warm=warm).run()

    def assist(self, task: HelperTask) -> HelperResult | None:
        if isinstance(task, Begin):
            self._assisting = None  # if this fails, the tasks that follow must too
            search = Search(self._site, self._simulators, task.problem, math.inf)
            search.weigh(task.terms)
            self._assisting = Strategy(self.moves(search), None, task.start, warm=task.warm)
            return None
        assert self._assisting
        return self._assisting.assist(task)

    def model_around(self, search: Search, reference: Candidate) -> Model:
        moves = self.moves(search)
        moves.resample(reference)
        self._whole.milp.update(search, moves.linear)
        return self._whole.milp.model

    def moves(self, search: Search) -> Moves:
        with search.stage("build"):
            kept = self.layout, self._whole, self.relaxed
        return Moves(search, *kept)

    @cached_property
    def layout(self) -> StationLayout:
        units = units_of(self._site)
        simulators = self._simulators.reduced() or self._simulators
        return StationLayout(units, find_stations(self._site, units, simulators.extended))

    @cached_property
    def _whole(self) -> Programme:
        return Programme(self._site, self.layout, limits_switching=True)

    @cached_property
    def relaxed(self) -> Programme:
        """Limits on switching can be most of the rows, and blended modes all but escape them."""
        if not any(needs_switching_rows(pump) for pump in self._site.pumps):
            return self._whole
        return Programme(self._site, self.layout, limits_switching=False)


class Strategy:
    def __init__(
        self, moves: Moves, pool: HelperPool | None, start: Candidate, *, warm: bool
    ) -> None:
        """Without a pool it is itself a helper, and is asked to `assist`."""
        search, self._warm = moves.search, warm
        self._moves, self._layout, self._search = moves, moves.layout, search
        self._stations = stations = len(moves.layout.stations)
        self._few, self._many = stations <= TUNING.few_stations, stations > TUNING.many_stations
        if pool:
            large = self._many or stations * len(search.problem.steps) >= TUNING.worth_a_helper
            alone = self._few or (warm and not self._many)
            pool.resize(search.site, 0 if alone else threads(search.site, large=large) - 1)
            if self._many:
                pool.tell(Begin(search.problem, search.objective.live, start, warm))
        self._descent = Descent(moves, start, TUNING.warm_radius if warm else 1.0)
        self._shared = SharedDescent(self._descent, pool or HelperPool())

    def run(self) -> None:
        try:
            if self._is_stiff():
                self._sweep()
            elif self._warm:
                self._update()
            else:
                self._plan_afresh()
            self._finish()
        finally:  # a schedule that still breaks a limit may be the least harmful
            self._moves.estimator.confirm(self._current)

    def assist(self, task: Resample | Beams | Restart) -> HelperResult | None:
        search, descent = self._search, self._descent
        if not isinstance(task, Restart):
            descent.current, descent.confirms = task.current, False
        if isinstance(task, Resample):
            descent.resample()
            return None
        start, simulations = self._current, search.simulations
        descent.seed([search.problem.steps[0].model_time_s, 1 + task.seed])
        if isinstance(task, Beams):
            self._moves.estimator.align(start)
            for free in task.places:
                descent.by_beam(free, task.width)
        else:
            search.best = start
            search.time_limit_s = search.elapsed_s + task.deadline - time.time()
            with search.allowing(1.0):
                self._cheapen()
        found = self._current
        changed = (found.commands != start.commands).any(axis=0)
        simulations = search.simulations - simulations
        return HelperResult(
            found.commands, changed, found.merit, simulations, search.stats.timed_out
        )

    @property
    def _current(self) -> Candidate:
        return self._descent.current

    def _plan_afresh(self) -> None:
        if self._few:
            self._descent.by_rounding()
        self._mend(TUNING.cold_patience)
        with nullcontext() if self._many else self._shared.race():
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
        trials = max(TUNING.warm_steps / len(search.problem.steps), 7)
        # On a large network mending counts too, so that setpoints follow a pump's trip soon.
        last_trial = 2 * trials if self._many else search.simulations + trials
        for station in places.urgent(self._current)[: 4 if self._many else 2]:
            if station in places.urgent(self._current):
                descent.by_beam(places.around(station, 1), TUNING.narrow_width)
        self._round(TUNING.large_warm_width if self._many else 2 * TUNING.saving_width, last_trial)

    def _mend(self, patience: int) -> None:
        """Free the stations that can mend a broken limit, until it holds or nothing helps."""
        failures = 0
        while not self._current.holds and failures < patience:
            before = self._current
            for move in self._mending_moves(failures):
                move()
                if self._current.holds:
                    return
            if self._current.violation > TUNING.mended * before.violation:
                failures += 1
                self._resample()
                if self._gap() < TUNING.loose:  # not even the relaxation holds the limits
                    return

    def _mending_moves(self, failures: int) -> Iterator[Callable[[], None]]:
        places, descent, width = (
            self._descent.places,
            self._descent,
            TUNING.mending_width * (1 + failures),
        )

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
                descent.by_milp, places.sized(culprit(), 2, 24 * min(1 + failures, 2)), TUNING.nodes
            )

    def _cheapen(self) -> None:
        """Until several rounds in a row have failed."""
        failures = 0
        while (gap := self._gap()) > TUNING.tight and failures < (2 if gap < TUNING.loose else 3):
            before = self._current
            self._round(TUNING.saving_width * (2 + failures))
            failures = 0 if self._gain(before) > TUNING.worthwhile else failures + 1
            if self._gain(before) > TUNING.moved or not self._many:
                self._resample()

    def _round(self, width: int, last_trial: float = math.inf) -> None:
        """A beam for each station alone, and then for each with a neighbour."""
        descent, places = self._descent, self._descent.places
        order = places.weighty(min(self._stations, TUNING.many_stations))
        sizes = range(1, min(self._stations, 2) + 1)
        frees = [places.around(station, size) for size in sizes for station in order]
        afforded = takewhile(lambda _: self._search.simulations < last_trial, frees)
        if self._many:
            self._shared.share(afforded, width)
        else:  # most of these beams overlap, so helpers would undo one another's gains
            for free in afforded:
                descent.by_beam(free, width)
        if self._few and not self._warm:
            descent.by_milp(places.sized(order[0], 2, 12), TUNING.nodes)

    def _resample(self) -> None:
        (self._shared if self._many else self._descent).resample()

    def _is_stiff(self) -> bool:
        stiffness = [probe.response.stiffness for probe in self._moves.linear.samples.probes]
        choices = math.prod(len(options) for options in self._layout.station_options)
        return choices <= TUNING.most_swept_options and bool(np.median(stiffness) > TUNING.stiff)

    def _sweep(self) -> None:
        search, network = self._search, self._moves.estimator.extended.network
        solutions = search.problem.durations_s.sum() / search.simulators.exact.hydraulic_step_s
        choices = math.prod(len(options) for options in self._layout.station_options)
        work = solutions * choices * (len(network.links) + 100)
        widest = min(max(int(TUNING.sweep_work / work), 8), 800)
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
            self._descent.by_speeds(TUNING.speed_radius)

    def _gain(self, before: Candidate) -> float:
        return (before.merit - self._current.merit) / before.stake

    def _gap(self) -> float:
        """How far the current schedule is above the relaxation's bound."""
        self._moves.recentre(self._current)
        merit, relaxation = self._current.merit, self._moves.relax()
        return (merit - relaxation.bound) / self._current.stake if relaxation else math.inf
