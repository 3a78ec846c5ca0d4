"""Helpers on other cores, each a planner in its own process, since EPANET holds Python's lock.

Errands are dealt out and answers are taken in a fixed order, so the same number of helpers gives
the same plan. A helper only proposes: the search that it helps confirms and verifies.
"""

import os
import weakref
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace

import structlog

from milops_rt.arrays import Bools, Floats
from milops_rt.planning.closed_loop import ClosedLoop
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.worker import Worker, on_solver
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem

_MOST_THREADS = 4  # by default; each takes as much memory as the first
_LONGEST_WAIT_S = 86_400.0

log = structlog.get_logger()


@dataclass(frozen=True, eq=False)
class Begin:
    problem: Problem
    terms: ClosedLoop | None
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
class Rival:
    """Go on saving from the start, alone."""

    seed: int
    deadline: float
    """By `time.time`, since the helper may still be starting."""


Errand = Begin | Resample | Beams | Rival


@dataclass(frozen=True, eq=False)
class Found:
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


class Crew:
    """Kept for a planner's life. A helper that fails is done without until the next search."""

    def __init__(self) -> None:
        self.helpers: list[Worker] = []
        self._asked: list[tuple[Worker, Future[object]]] = []
        self._site: Site | None = None
        weakref.finalize(self, _dismiss, self.helpers)

    def hire(self, site: Site, helpers: int) -> None:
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

    def tell(self, errand: Errand) -> None:
        for helper in self.helpers:
            helper.send(("assist", (errand,)))

    def ask(self, helper: Worker, errand: Beams | Rival) -> None:
        self._asked.append((helper, helper.send(("assist", (errand,)))))

    def answers(self, search: Search) -> list[Found]:
        """Those that come within the time limit."""
        found = []
        for helper, future in list(self._asked):
            try:
                with search.stage("search"):
                    error = future.exception(min(max(search.left_s, 0), _LONGEST_WAIT_S))
            except TimeoutError:
                search.stats = replace(search.stats, timed_out=True)
                break
            if isinstance(answer := error or future.result(), Found):
                found.append(answer)
            else:
                log.warning("search_helper_lost", reason=str(answer) or type(answer).__name__)
                self._drop(helper)
            self._asked.pop(0)
        return found

    def _drop(self, helper: Worker) -> None:
        self.helpers.remove(helper)
        helper.kill()


def _dismiss(helpers: list[Worker]) -> None:
    for helper in helpers:
        helper.kill()
