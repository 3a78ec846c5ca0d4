"""A planner in a process of its own, so that a solver's hang or crash costs one plan at most."""

import pickle
import threading
from typing import Any, Self

import structlog

from milops_rt.errors import SolverError
from milops_rt.planning.plan import Plan
from milops_rt.planning.worker import Worker, on_solver
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule

_OVERRUN = 1.2

log = structlog.get_logger()


class PlannerClosed(SolverError):
    """The planner was closed, so the program is ending or has another one."""


class SupervisedPlanner:
    """Keeps one worker, and with it the cached model. A worker that fails is replaced at once.

    One that has not answered `grace_s` after its time limit, and a fifth more, has hung.
    """

    def __init__(self, site: Site, *, grace_s: float = 10.0) -> None:
        self._site, self._grace_s = site, grace_s
        self._calling, self._replacing = threading.Lock(), threading.Lock()
        self._closed = self._has_planned = False
        self.restarts = 0
        self._worker = Worker(site)

    @property
    def pid(self) -> int:
        return self._worker.process.pid

    def plan(
        self, problem: Problem, previous: Schedule | None = None, time_limit_s: float | None = None
    ) -> Plan:
        limit_s = time_limit_s or self._site.config.solver.time_limit_s
        plan = self._call("plan", (problem, previous, limit_s), limit_s)
        self._has_planned = True
        return plan

    def use(self, site: Site) -> None:
        """The worker is told with the next call. A change of solver stands."""
        with self._calling:
            self._site = on_solver(site, self._site.config.solver.name)

    def close(self) -> None:
        """End the worker now. A call in progress, in any thread, raises `PlannerClosed`."""
        with self._replacing:
            self._closed = True
            self._worker.kill()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, method: str, arguments: tuple[Any, ...], limit_s: float) -> Plan:
        with self._calling:
            if self._closed or self._worker.process.poll() is not None:
                self._replace("the worker ended while it was idle")
            wait_s = _OVERRUN * limit_s + self._grace_s
            try:
                self._worker.use(self._site, wait_s)
                answer = self._worker.ask((method, arguments), wait_s)
            except TimeoutError:
                answer = f"the solver gave no answer in {wait_s:.0f} s"
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                answer = f"the solver's process ended ({self._worker.cause_of_death()})"
            if isinstance(answer, Plan):
                return answer
            if isinstance(answer, SolverError) and self._has_planned:
                self._site = on_solver(self._site, "highs")  # as when a licence has been lost
            self._replace(str(answer))
            raise SolverError(str(answer))

    def _replace(self, why: str) -> None:
        with self._replacing:
            if self._closed:
                raise PlannerClosed("The planner has been closed.")
            log.warning("solver_restarted", reason=why, solver=self._site.config.solver.name)
            self._worker.kill()
            self.restarts += 1
            self._worker = Worker(self._site)
