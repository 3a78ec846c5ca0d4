"""The event loop's tools: clocks that wake the daemon, signals, and tasks that end together."""

import asyncio
import contextlib
import random
import signal
import time
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any, Protocol, TypeVar

import structlog
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

T = TypeVar("T")
Appointments = Callable[[datetime], datetime]
"""Gives the first appointment after a time."""

_LOOK_EVERY_S = 1.0
_STEP_S = 2.0
_FIRST_DELAY_S = 0.25
_TIDY_UP_S = 2.0
"""Longer than any farewell to a broker or a server."""

log = structlog.get_logger()


class Clock(Protocol):
    def now(self) -> datetime: ...

    async def keep_time(self, appointments: Appointments, wake: Callable[[], None]) -> None:
        """Call `wake` at each appointment, and often between them, until cancelled."""


class WallClock:
    """APScheduler keeps the appointments. It sleeps on the monotonic clock and so cannot see the
    wall clock step; a look each second does, and also catches up after a stall or a suspend."""

    def now(self) -> datetime:
        return datetime.now(UTC)

    async def keep_time(self, appointments: Appointments, wake: Callable[[], None]) -> None:
        async def ring() -> None:
            wake()

        scheduler = AsyncIOScheduler(
            timezone=UTC, job_defaults={"misfire_grace_time": None, "coalesce": True}
        )
        trigger = _Trigger(appointments)
        job = scheduler.add_job(ring, trigger)
        scheduler.start()
        try:
            offset_s = time.time() - time.monotonic()
            while True:
                await asyncio.sleep(_LOOK_EVERY_S)
                before_s, offset_s = offset_s, time.time() - time.monotonic()
                if abs(offset_s - before_s) > _STEP_S:
                    log.warning("clock_stepped", seconds=round(offset_s - before_s, 1))
                    job.reschedule(trigger)
                wake()
        finally:
            scheduler.shutdown(wait=False)


class _Trigger(BaseTrigger):  # type: ignore[misc]
    def __init__(self, appointments: Appointments) -> None:
        self._appointments = appointments

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        return self._appointments(max(previous or now, now))


class SteppedClock:
    """Stands still until it is set, so a simulated day takes only as long as its solves."""

    def __init__(self, start: datetime) -> None:
        self._now = start

    def now(self) -> datetime:
        return self._now

    def set(self, now: datetime) -> None:
        self._now = now

    async def keep_time(self, appointments: Appointments, wake: Callable[[], None]) -> None:
        """Whoever sets the time wakes the daemon."""
        await asyncio.Future()


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`. The MQTT client watches sockets, which Windows' default loop cannot."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def signal_event(*names: str) -> asyncio.Event:
    """Set by any of the named signals that this system has."""
    event, loop = asyncio.Event(), asyncio.get_running_loop()

    def set_event(*_: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(event.set)

    for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
        try:
            loop.add_signal_handler(number, event.set)
        except NotImplementedError:  # on Windows
            signal.signal(number, set_event)
    return event


async def stop_signal() -> None:
    await signal_event("SIGTERM", "SIGINT", "SIGBREAK").wait()


async def race(*coroutines: Coroutine[Any, Any, Any]) -> None:
    """Run until one ends or fails; then cancel the others, and wait until they have ended."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        ended = asyncio.gather(*tasks, return_exceptions=True)
        _cancel_until_ended(tasks)
        await ended
    for task in done:
        task.result()


def _cancel_until_ended(tasks: list[asyncio.Task[Any]]) -> None:
    """A cancellation can be lost: Python 3.11's `wait_for`, which libraries use, swallows one that
    comes with its result, and an error while tidying up takes its place."""
    if alive := [task for task in tasks if task.cancel()]:
        asyncio.get_running_loop().call_later(_TIDY_UP_S, _cancel_until_ended, alive)


def honour_cancel() -> None:
    """Call it where a lost cancellation must not wait for the next: before a command goes out."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


async def rest(event: asyncio.Event, seconds: float | None = None) -> bool:
    """Wait for an event, or at most `seconds`, and clear it. Returns whether it was set."""
    honour_cancel()
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    was_set = event.is_set()
    event.clear()
    return was_set


async def until(condition: Callable[[], object]) -> None:
    honour_cancel()
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.002)


class Backoff:
    """Doubling delays, spread a little so that many clients do not return at once."""

    def __init__(self, longest_s: float) -> None:
        self._longest_s = longest_s
        self._delay_s = _FIRST_DELAY_S

    def next_delay_s(self, lasted_s: float) -> float:
        """`lasted_s` is how long the connection had stood; a lasting one starts the count anew."""
        if lasted_s > self._longest_s:
            self._delay_s = _FIRST_DELAY_S
        delay_s, self._delay_s = self._delay_s, min(2 * self._delay_s, self._longest_s)
        return delay_s * random.uniform(0.8, 1.0)
