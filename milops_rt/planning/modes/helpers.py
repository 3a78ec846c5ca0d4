"""Helpers on other cores, each a planner in its own process, since EPANET holds Python's lock.

Tasks are dealt out and answers are taken in a fixed order, so the same number of helpers gives
the same plan. A helper only proposes: the search that it helps confirms and verifies.
"""

import os
import time
import weakref
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import structlog

from milops_rt.arrays import Bools, Floats
from milops_rt.planning.closed_loop import LiveTerms
from milops_rt.planning.modes.descent import Descent
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.tuning import TUNING
from milops_rt.planning.worker import Worker, on_solver
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem

_BEAMS = 2  # that a helper tries for each of ours, since we confirm for all
_HAND_IN_S = 0.15
_MOST_THREADS = 4  # by default; each takes as much memory as the first
_LONGEST_WAIT_S = 86_400.0


log = structlog.get_logger()


@dataclass(frozen=True, eq=False)
class Begin:
    problem: Problem
    terms: LiveTerms | None
    start: Candidate
    warm: bool


@dataclass(frozen=True, eq=False)
class Resample:
    current: Candidate


@dataclass(frozen=True, eq=False)
class Beams:
    current: Candidate
    places: Sequence[Bools]
    width: int
    seed: int


@dataclass(frozen=True, eq=False)
class Restart:
    """Go on saving from the start, alone."""

    seed: int
    deadline: float
    """By `time.time`, since the helper may still be starting."""


HelperTask = Begin | Resample | Beams | Restart


@dataclass(frozen=True, eq=False)
class HelperResult:
    commands: Floats
    changed: Bools
    """By column."""
    merit: float
    simulations: int
    timed_out: bool


def threads(site: Site, *, large: bool) -> int:
    """By default only a `large` search is worth a helper's start and its memory."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return site.config.solver.threads or (min(cores or 1, _MOST_THREADS) if large else 1)


class HelperPool:
    """Kept for a planner's life. A helper that fails is done without until the next search."""

    def __init__(self) -> None:
        self.helpers: list[Worker] = []
        self._asked: list[tuple[Worker, Future[object]]] = []
        self._site: Site | None = None
        weakref.finalize(self, _stop_all, self.helpers)

    def resize(self, site: Site, helpers: int) -> None:
        # Helpers solve only relaxations, for which they need not take a licence.
        own = on_solver(site, "highs")
        late, self._asked = [helper for helper, answer in self._asked if not answer.done()], []
        for n, helper in enumerate(list(self.helpers)):
            if n >= helpers or helper in late or helper.process.poll() is not None:
                self._drop(helper)
            elif site is not self._site:
                helper.send(("use", (own,)))
        self._site = site
        try:
            self.helpers += [Worker(own) for _ in range(helpers - len(self.helpers))]
        except OSError as error:
            log.warning("search_helper_lost", reason=str(error))

    def tell(self, task: HelperTask) -> None:
        for helper in self.helpers:
            helper.send(("assist", (task,)))

    def ask(self, helper: Worker, task: Beams | Restart) -> None:
        self._asked.append((helper, helper.send(("assist", (task,)))))

    def answers(self, search: Search) -> list[HelperResult]:
        """Those that come within the time limit."""
        found = []
        for helper, future in list(self._asked):
            try:
                with search.stage("search"):
                    error = future.exception(min(max(search.left_s, 0), _LONGEST_WAIT_S))
            except TimeoutError:
                search.stats = replace(search.stats, timed_out=True)
                break
            if isinstance(answer := error or future.result(), HelperResult):
                found.append(answer)
            else:
                log.warning("search_helper_lost", reason=str(answer) or type(answer).__name__)
                self._drop(helper)
            self._asked.pop(0)
        return found

    def _drop(self, helper: Worker) -> None:
        self.helpers.remove(helper)
        helper.kill()


def _stop_all(helpers: list[Worker]) -> None:
    for helper in helpers:
        helper.kill()


class SharedDescent:
    """A descent with helpers: who tries what, and how their results are joined."""

    def __init__(self, descent: Descent, pool: HelperPool) -> None:
        self._descent, self._pool, self._search = descent, pool, descent.moves.search

    def resample(self) -> None:
        if not self._descent.is_sampled:
            self._pool.tell(Resample(self._descent.current))
            self._descent.resample()

    def share(self, places: Iterable[Bools], width: int) -> None:
        """A beam in each place. Helpers have their next before we look at their last."""
        descent, pool, waiting, arrived = (
            self._descent,
            self._pool,
            iter(places),
            list[HelperResult](),
        )
        for own in waiting:
            for helper in pool.helpers:
                if theirs := list(islice(waiting, _BEAMS)):
                    pool.ask(helper, Beams(descent.current, theirs, width, self._seed()))
            self._join(arrived)
            descent.by_beam(own, width)
            arrived = pool.answers(self._search)
        self._join(arrived)

    @contextmanager
    def race(self) -> Iterator[None]:
        """While we go on from the current schedule, each helper does so in its own way."""
        search, pool = self._search, self._pool
        deadline = time.time() + search.left_s - _HAND_IN_S
        pool.tell(Begin(search.problem, search.objective.live, self._descent.current, warm=False))
        for seed, helper in enumerate(pool.helpers):
            pool.ask(helper, Restart(seed, deadline))
        try:
            yield
        finally:  # also when the time is up
            self._join(answers := pool.answers(search))
        if any(found.timed_out for found in answers):  # so the plan is known not to be repeatable
            search.stats = replace(search.stats, timed_out=True)

    def _seed(self) -> int:
        return int(self._descent.random.integers(2**32))

    def _join(self, answers: list[HelperResult]) -> None:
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
            if found.merit < descent.current.merit - TUNING.negligible:
                descent.offer(moves.estimator.estimate(found.commands))
