"""The control loop: decide when a step or an event calls for it, away from the event loop."""

import asyncio
import math
import time
from collections.abc import Callable

import structlog

from milops_rt.daemon.service import ControlService
from milops_rt.runtime import rest

log = structlog.get_logger()

_PULSE_S = 1.0
_SLACK_S = 30.0
_SOLVER_RECOVERY_S = 150.0
"""Time for a hung solver to be given up, and for a new one to verify the last plan."""
_RETRY_S = 10.0


class ControlLoop:
    """Asks what is due, and never counts wake-ups: so one that is late, lost or doubled, as after a
    stall or a step of the clock, can neither miss a cycle nor double one."""

    def __init__(self, service: ControlService, may_decide: Callable[[], bool]) -> None:
        self._service, self._may_decide = service, may_decide
        self.turn = asyncio.Lock()
        """Held during a cycle."""
        self._woken = asyncio.Event()
        self._overdue_s = time.monotonic() + _SLACK_S
        self._retry_s = -math.inf

    @property
    def is_alive(self) -> bool:
        """It has come round in the time that its present work can take."""
        return time.monotonic() < self._overdue_s

    def wake(self) -> None:
        self._woken.set()

    async def run(self) -> None:
        while True:
            await self.catch_up()
            await rest(self._woken, _PULSE_S)

    async def catch_up(self) -> None:
        """Make the decision that is due, if any."""
        async with self.turn:
            if time.monotonic() < self._retry_s:
                return
            self._expect_back_in(0)
            try:
                cycle = await asyncio.to_thread(
                    self._service.decide_if_due, self._may_decide(), self._before_solve
                )
            except Exception:  # the setpoints in force stand until they expire
                log.exception("cycle_failed")
                self._retry_s = time.monotonic() + _RETRY_S
                self._service.counters.failures.inc()
                return
            self._expect_back_in(0)
            if cycle:
                self._service.publish(cycle)

    def _before_solve(self, limit_s: float) -> None:
        self._expect_back_in(2 * limit_s + _SOLVER_RECOVERY_S)

    def _expect_back_in(self, seconds: float) -> None:
        self._overdue_s = time.monotonic() + seconds + _SLACK_S
