"""The daemon: one controller, with its broker, clock, HTTP server and watchdog."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

import structlog

from milops_rt.control.controller import Controller
from milops_rt.errors import MilopsError
from milops_rt.service.broker_link import BrokerLink
from milops_rt.service.clocks import Clock
from milops_rt.service.cycles import ControlLoop, Cycle
from milops_rt.service.equipment import Equipment, equip
from milops_rt.service.gauges import SituationGauges
from milops_rt.service.intake import Intake
from milops_rt.service.metrics import VERSION, Metrics
from milops_rt.service.notify import Notifier
from milops_rt.service.outbox import Outbox
from milops_rt.service.outgoing import status_json
from milops_rt.service.situation import Situation
from milops_rt.service.tasks import race, until
from milops_rt.service.timetable import Timetable
from milops_rt.service.web import Pages, serving
from milops_rt.site.model import Site
from milops_rt.store.database import Store

log = structlog.get_logger()

_FLUSH_EVERY_S = 2.0
_REPORT_EVERY_S = 1.0


class Daemon:
    def __init__(
        self, equipment: Equipment, store: Store | None, clock: Clock, notifier: Notifier
    ) -> None:
        self._equipment, self._clock, self._notifier = equipment, clock, notifier
        site, topics = equipment.site, equipment.topics
        self._controller = Controller(site, equipment.planner, equipment.forecaster, store)
        self._metrics, self._outbox = Metrics(), Outbox()
        self._metrics.registry.register(SituationGauges(self.situation, clock.now()))
        self._reload_failure: str | None = None
        self._loop = ControlLoop(
            self._controller,
            clock,
            may_decide=lambda: self.link.may_decide,
            on_cycle=self._on_cycle,
            on_failure=self._metrics.failures.inc,
        )
        self.between_cycles = self._loop.turn
        self.intake = Intake(self._controller, topics, clock, self._metrics, self._wake)
        self.link = BrokerLink(
            site,
            topics,
            clock=clock,
            outbox=self._outbox,
            metrics=self._metrics,
            receive=self.intake.receive,
            status=lambda: status_json(self.situation()),
            on_change=self._wake,
        )

    def situation(self) -> Situation:
        now = self._clock.now()
        return Situation(
            self._controller.site,
            self._controller.overview(now),
            connected=self.link.connected,
            delivered=self._outbox.is_delivered(now),
            rival=self.link.tenure.rival,
            broker_failure=self.link.failure,
            reload_failure=self._reload_failure,
            last_order=self.intake.last_order,
        )

    @contextlib.asynccontextmanager
    async def serving_http(self) -> AsyncIterator[str]:
        """Yields the operator page's address."""
        site = self._equipment.site
        pages = Pages(self.situation, lambda: self._loop.is_alive, self._metrics.registry)
        async with serving(site.config.http, pages, site.source) as address:
            log.info("started", version=VERSION, page=address, mode=site.config.control.mode)
            yield address

    async def run(self) -> None:
        """Until cancelled. However it ends, `status` goes offline and the solver is stopped."""
        self._notifier.ready()
        try:
            await race(
                self.link.run(),
                self._loop.run(),
                self.intake.run(),
                self._keep_time(),
                self._keep_flushing(),
                self._report_to_supervisor(),
            )
        finally:
            self._equipment.planner.close()
            await asyncio.to_thread(self._controller.flush)

    async def catch_up(self) -> None:
        """For whoever steps the clock: returns once all that is due is decided and published."""
        await self._loop.catch_up()
        self.link.wake()
        await until(lambda: self._outbox.due(self._clock.now()) is None)

    async def reload(self, load: Callable[[], Site]) -> None:
        """Change nothing unless all of the new configuration is usable."""
        self._notifier.reloading()
        try:
            equipment = await asyncio.to_thread(lambda: equip(load()))
            async with self.between_cycles:
                await self._adopt(equipment)
        except Exception as error:
            self._reload_failure = str(error)
            self._metrics.reloads.labels("refused").inc()
            log.error(
                "reload_refused", detail=str(error), exc_info=not isinstance(error, MilopsError)
            )
        else:
            self._reload_failure = None
            self._metrics.reloads.labels("applied").inc()
            log.info("reloaded")
        self._notifier.ready()
        self._wake()

    async def _adopt(self, new: Equipment) -> None:
        old = self._equipment
        try:
            self._controller.reconfigure(new.site, new.planner, new.forecaster)
        except Exception:
            new.planner.close()
            raise
        self._equipment, self.intake.topics = new, new.topics
        self._outbox.clear()
        self._metrics.note_new_planner()
        self.link.reconfigure(new.site, new.topics)
        await asyncio.to_thread(old.planner.close)
        for section in ("http", "state"):
            if getattr(old.site.config, section) != getattr(new.site.config, section):
                log.warning("restart_needed", detail=f"[{section}] is read only at the start.")

    def _wake(self) -> None:
        self._loop.wake()
        self.link.wake()

    def _on_cycle(self, cycle: Cycle) -> None:
        decision, plan = cycle.decision, cycle.decision.plan
        self._outbox.put(decision, self._clock.now())
        self.link.wake()
        self._metrics.count_cycle(decision, cycle.seconds, self._equipment.planner.restarts)
        log.info(
            "cycle",
            trigger=decision.trigger,
            state=decision.state,
            reason=decision.reason,
            plan_id=decision.plan_id,
            valid_until=decision.valid_until and decision.valid_until.isoformat(),
            cost=round(plan.cost, 2) if plan else None,
            seconds=round(cycle.seconds, 3),
        )

    async def _keep_time(self) -> None:
        await self._clock.keep_time(
            lambda now: Timetable(self._controller.site).next_appointment(now), self._wake
        )

    async def _keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_EVERY_S)
            await asyncio.to_thread(self._controller.flush)

    async def _report_to_supervisor(self) -> None:
        notifier, said = self._notifier, ""
        while True:
            if notifier.watchdog_s and self._loop.is_alive:
                notifier.alive()
            situation = self.situation()
            if (status := f"{situation.state}: {situation.reason}") != said:
                notifier.status(said := status)
            await asyncio.sleep(min(notifier.watchdog_s / 3 or _REPORT_EVERY_S, _REPORT_EVERY_S))
