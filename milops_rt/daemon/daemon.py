"""The daemon: one controller, with its transport, clock, HTTP server and watchdog."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable

import structlog

from milops_rt.control.alarms import Alarm, log_alarm_changes
from milops_rt.control.timetable import Timetable
from milops_rt.daemon.accountant import Accountant
from milops_rt.daemon.components import Components, assemble
from milops_rt.daemon.desk import ServiceDesk
from milops_rt.daemon.price_feeds import keep_fetching
from milops_rt.daemon.service import ControlService
from milops_rt.daemon.systemd import Notifier
from milops_rt.errors import MilopsError
from milops_rt.runtime import Clock, race, rest, until
from milops_rt.site.cautions import mode_caution
from milops_rt.site.model import Site
from milops_rt.store.database import Store
from milops_rt.transports.selection import Transports, check_transport
from milops_rt.web.counters import VERSION
from milops_rt.web.gauges import AccountGauges, StatusGauges
from milops_rt.web.server import Pages, serving

_PULSE_S = 1.0
_SLACK_S = 30.0
_SOLVER_RECOVERY_S = 150.0
"""Time for a hung solver to be given up, and for the fallback to be verified."""
_RETRY_S = 10.0


_GUARD_EVERY_S = 0.5
_FLUSH_EVERY_S = 2.0
_REPORT_EVERY_S = 1.0

log = structlog.get_logger()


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


def prepare(site: Site) -> Components:
    """Raises InputError for what could only ever fail."""
    check_transport(site)
    if caution := mode_caution(site):
        log.warning("caution", detail=caution)
    return assemble(site)


class Daemon:
    def __init__(
        self, components: Components, store: Store | None, clock: Clock, notifier: Notifier
    ) -> None:
        self._clock, self._notifier = clock, notifier
        self._event_loop, self._requested = asyncio.get_running_loop(), asyncio.Event()
        self._service = service = ControlService(
            components,
            store,
            clock,
            link=lambda: self.transport.state,
            wake=self._wake,
            fits_in_background=True,
            hands_over=True,
        )
        self._controller, self.status = service.controller, service.daemon_status
        service.counters.registry.register(StatusGauges(self.status, clock.now()))
        folder = store.path.parent if store else None
        self._accountant = Accountant(folder, lambda: self._controller.site, clock)
        service.account_failure = lambda: self._accountant.failure
        service.counters.registry.register(AccountGauges(lambda: self._accountant.days))
        self._loop = ControlLoop(service, may_decide=lambda: self.transport.state.may_decide)
        self.reload_notes: list[str] = []
        self.between_cycles = self._loop.turn
        self.transport = Transports(components.site, service, clock)

    @contextlib.asynccontextmanager
    async def serving_http(self) -> AsyncIterator[str]:
        """Yields the operator page's address."""
        site = self._controller.site
        desk = ServiceDesk(self._service, lambda: self._accountant.days)
        pages = Pages(lambda: self._loop.is_alive, self._service.counters.registry, desk)
        async with serving(site.config.http, pages, site.source) as address:
            control = self._service.who_controls()
            log.info(
                "started", version=VERSION, page=address, mode=self.status().mode, control=control
            )
            self._service.journal.record("start", f"version {VERSION} started; {control}")
            yield address

    async def run(self) -> None:
        """Until cancelled. However it ends, `status` goes offline and the solver is stopped."""
        self._notifier.ready()
        try:
            await race(
                self.transport.run(),
                self._loop.run(),
                self._keep_guard(),
                self._serve_requests(),
                self._keep_time(),
                self._keep_flushing(),
                self._accountant.run(),
                keep_fetching(self._controller, self._clock),
                self._report_to_supervisor(),
            )
        finally:
            self._service.components.planner.close()
            await asyncio.to_thread(self._flush)

    async def catch_up(self) -> None:
        """For whoever steps the clock: returns once all that is due is decided and published."""
        await self._loop.catch_up()
        self.transport.wake()
        await until(lambda: self._service.due() is None)

    async def reload(
        self,
        load: Callable[[], Site],
        user: str | None = None,
        overruled: Callable[[], list[str]] = list,
    ) -> str | None:
        """Change nothing unless all of the new configuration is usable. Returns why it is not.

        `overruled` says where the command line overrules the file.
        """
        self._notifier.reloading()
        try:
            components = await asyncio.to_thread(lambda: prepare(load()))
            async with self.between_cycles:
                await self._adopt(components)
        except Exception as error:
            self._service.reload_failure = str(error)
            self._service.journal.record("reload", f"refused: {error}", user)
            self._service.counters.reloads.labels("refused").inc()
            log.error(
                "reload_refused", detail=str(error), exc_info=not isinstance(error, MilopsError)
            )
        else:
            self._service.reload_failure = None
            self._service.counters.reloads.labels("applied").inc()
            self.reload_notes = [self._service.who_controls(), *await asyncio.to_thread(overruled)]
            self._service.journal.record("reload", "; ".join(["applied", *self.reload_notes]), user)
            log.info("reloaded", detail="; ".join(self.reload_notes))
        self._notifier.ready()
        self._wake()
        return self._service.reload_failure

    async def _adopt(self, new: Components) -> None:
        old = self._service.components
        try:
            self.transport.check_reload(new.site)
            self._service.adopt(new)
        except Exception:
            new.planner.close()
            raise
        self.transport.reconfigure(new.site)
        if self.transport.state.may_decide:
            self._service.protect()  # a change to advisory lets the PLCs go at once
        await asyncio.to_thread(old.planner.close)
        for section in ("http", "state"):
            if getattr(old.site.config, section) != getattr(new.site.config, section):
                log.warning("restart_needed", detail=f"[{section}] is read only at the start.")

    def _flush(self) -> None:
        self._controller.flush()
        self._service.journal.events.flush()

    def _wake(self) -> None:
        """From any thread."""
        with contextlib.suppress(RuntimeError):  # the event loop has closed
            self._event_loop.call_soon_threadsafe(self._wake_tasks)

    def _wake_tasks(self) -> None:
        self._loop.wake()
        self.transport.wake()
        self._requested.set()

    async def _serve_requests(self) -> None:
        while True:
            await rest(self._requested)
            if self._service.inbox.has_requests:
                await asyncio.to_thread(self._service.inbox.serve_requests)

    async def _keep_guard(self) -> None:
        while True:
            await asyncio.sleep(_GUARD_EVERY_S)
            if self.transport.state.may_decide:
                self._service.protect()

    async def _keep_time(self) -> None:
        await self._clock.keep_time(
            lambda now: Timetable(self._controller.site).next_appointment(now), self._wake
        )

    async def _keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_EVERY_S)
            await asyncio.to_thread(self._flush)
            await asyncio.to_thread(self._service.renew_handover)

    async def _report_to_supervisor(self) -> None:
        notifier, said, faults = self._notifier, "", tuple[Alarm, ...]()
        while True:
            if notifier.watchdog_s and self._loop.is_alive:
                notifier.alive()
            status = self._service.review()
            log_alarm_changes(faults, faults := status.faults)
            if (text := f"{status.state}: {status.reason}") != said:
                notifier.status(said := text)
            await asyncio.sleep(min(notifier.watchdog_s / 3 or _REPORT_EVERY_S, _REPORT_EVERY_S))
