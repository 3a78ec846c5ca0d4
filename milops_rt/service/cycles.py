"""The control loop: decide when a step or an event calls for it, away from the event loop."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import structlog

from milops_rt.control.controller import Controller
from milops_rt.control.messages import Decision
from milops_rt.service.clocks import Clock
from milops_rt.service.tasks import rest
from milops_rt.service.timetable import Timetable

log = structlog.get_logger()

_PULSE_S = 1.0
_SLACK_S = 30.0
_SOLVER_RECOVERY_S = 150.0
"""Time for a hung solver to be given up, and for a new one to verify the last plan."""
_RETRY_S = 10.0


@dataclass(frozen=True)
class Cycle:
    decision: Decision
    seconds: float


class ControlLoop:
    """Asks what is due, and never counts wake-ups: so one that is late, lost or doubled, as after a
    stall or a step of the clock, can neither miss a cycle nor double one."""

    def __init__(
        self,
        controller: Controller,
        clock: Clock,
        *,
        may_decide: Callable[[], bool],
        on_cycle: Callable[[Cycle], None],
        on_failure: Callable[[], None],
    ) -> None:
        self._controller, self._clock = controller, clock
        self._may_decide, self._on_cycle, self._on_failure = may_decide, on_cycle, on_failure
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
                cycle = await asyncio.to_thread(self._decide_if_due, self._may_decide())
            except Exception:  # the setpoints in force stand until they expire
                log.exception("cycle_failed")
                self._retry_s = time.monotonic() + _RETRY_S
                self._on_failure()
                return
            self._expect_back_in(0)
            if cycle:
                self._on_cycle(cycle)
                self.wake()

    def _decide_if_due(self, may_decide: bool) -> Cycle | None:
        controller, now = self._controller, self._clock.now()
        timetable, start = Timetable(controller.site), None
        reason = controller.replan_reason(now)  # a standby asks too: it moves the model on
        if not may_decide:
            return None
        if reason is None:
            start = timetable.boundary_due(now)
            if start is None or controller.decided(start):
                return None
        limit_s = timetable.time_limit_s(now, ahead=start is not None)
        self._expect_back_in(2 * limit_s + _SOLVER_RECOVERY_S)
        began_s = time.monotonic()
        decision = controller.decide(now, start, limit_s)
        return Cycle(decision, time.monotonic() - began_s)

    def _expect_back_in(self, seconds: float) -> None:
        self._overdue_s = time.monotonic() + seconds + _SLACK_S
