"""The controller as every transport meets it. It has no thread, socket or timer of its own."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import structlog

from milops_rt.control.controller import Controller
from milops_rt.control.decision import Decision
from milops_rt.control.store_interface import StateStore
from milops_rt.control.timetable import Timetable
from milops_rt.daemon.components import Components
from milops_rt.daemon.inbox import Inbox
from milops_rt.daemon.outbox import Outbox
from milops_rt.daemon.standby import Succession
from milops_rt.runtime import Clock
from milops_rt.transports.channels import Channel, Tag
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.handover import Handover
from milops_rt.transports.interface import LinkState, Publication
from milops_rt.transports.status import DaemonStatus, status_json
from milops_rt.web.counters import Counters

log = structlog.get_logger()

_FIRST_PLAN_S = 15.0
"""The time limit of the first plan after a takeover, when the plant has no controller."""


@dataclass(frozen=True)
class Cycle:
    decision: Decision
    seconds: float


class ControlService:
    """Implements `Exchange`. `run` calls it from an event loop, and `drive` line by line."""

    def __init__(
        self,
        components: Components,
        store: StateStore | None,
        clock: Clock,
        *,
        link: Callable[[], LinkState],
        wake: Callable[[], None] = lambda: None,
        hands_over: bool = False,
        fits_in_background: bool = False,
    ) -> None:
        """`wake` is called, from any thread, when there may be something to do."""
        self.components, self._clock, self._link, self._wake = components, clock, link, wake
        site, forecaster = components.site, components.forecaster
        self.instance = secrets.token_hex(6)
        self._succession = Succession(store, self.instance, link) if store and hands_over else None
        self._has_taken_over = False
        self.controller = Controller(
            site,
            components.planner,
            forecaster,
            self._succession or store,
            fits_in_background=fits_in_background,
        )
        self.counters, self._outbox = Counters(), Outbox(site)
        self.inbox = Inbox(self.controller, clock, self.counters, wake)
        self.reload_failure: str | None = None

    def receive(self, channels: Sequence[Channel], payload: Any, *, retained: bool = False) -> None:
        self.inbox.receive(channels, payload, retained=retained)

    def observe(self, tag: Tag, value: Any, measured: datetime) -> str | None:
        return self.inbox.observe(tag, value, measured)

    def lose(self, tag: Tag) -> None:
        self.inbox.lose(tag)

    def receive_unknown(self, topic: str, hint: Callable[[], str]) -> None:
        self.inbox.receive_unknown(topic, hint)

    def count_rejected(self, channel: Channel, reason: str, detail: str, times: int = 1) -> None:
        self.inbox.count(channel, Rejected(reason, detail), times)

    def current(self) -> Publication | None:
        if self._succession and self._succession.is_behind:
            return None
        return self._outbox.current(self._clock.now())

    def due(self) -> Publication | None:
        return self._outbox.due(self._clock.now())

    def confirm(self, publication: Publication, setpoints_sent: int) -> None:
        self._outbox.mark_sent(publication)
        self.counters.setpoints.inc(setpoints_sent)
        log.info("published", plan_id=publication.plan_id, setpoints=setpoints_sent)

    def status(self) -> dict[str, Any]:
        return status_json(self.daemon_status())

    def handover(self) -> Handover | None:
        return self._succession.outgoing if self._succession else None

    def receive_handover(self, text: str, *, overtaken: bool = False) -> None:
        if self._succession:
            self._succession.receive(text, overtaken=overtaken)
            self._wake()

    def renew_handover(self) -> None:
        """Orders and decisions renew it at once; this is for all else. It takes a moment."""
        if self._succession and self._succession.is_due:
            self._succession.renew(self.controller.export_state, self._clock.now())

    def note_connected(self, server: str) -> None:
        self.counters.connections[server].inc()

    def note_in_charge(self) -> None:
        self._wake()

    def daemon_status(self) -> DaemonStatus:
        now, link = self._clock.now(), self._link()
        if self._succession:
            link = replace(link, faults=(*link.faults, *self._succession.faults(link.rival)))
        return DaemonStatus(
            self.controller.site,
            self.controller.overview(now),
            link,
            delivered=self._outbox.is_delivered(now),
            reload_failure=self.reload_failure,
            last_order=self.inbox.last_order,
        )

    def decide_if_due(
        self, may_decide: bool = True, before_solve: Callable[[float], None] = lambda _: None
    ) -> Cycle | None:
        """Waits for the solver. `before_solve` is told its time limit."""
        if self._succession and self._succession.take_in(self._take_over):
            self._has_taken_over = True
        controller, now = self.controller, self._clock.now()
        timetable, start = Timetable(controller.site), None
        reason = controller.replan_reason(now)  # a standby asks too: it moves the model on
        if not may_decide:
            return None
        if reason is None:
            start = timetable.boundary_due(now)
            if start is None or controller.decided(start):
                return None
        limit_s = timetable.time_limit_s(now, ahead=start is not None)
        if self._has_taken_over:
            limit_s, self._has_taken_over = min(limit_s, _FIRST_PLAN_S), False
        before_solve(limit_s)
        began_s = time.monotonic()
        decision = controller.decide(now, start, limit_s)
        return Cycle(decision, time.monotonic() - began_s)

    def _take_over(self, state: Mapping[str, Any], as_of: datetime) -> None:
        self.inbox.take_over(state, as_of)
        self._outbox = Outbox(self.controller.site)

    def publish(self, cycle: Cycle) -> None:
        decision, plan = cycle.decision, cycle.decision.plan
        self._outbox.put(decision, self._clock.now())
        self.counters.count_cycle(decision, cycle.seconds, self.components.planner.restarts)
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
        self._wake()

    def adopt(self, new: Components) -> None:
        """Go on with a new configuration. If this raises, nothing changes."""
        self.controller.reconfigure(new.site, new.planner, new.forecaster)
        self.components, self._outbox = new, Outbox(new.site)
        self.counters.note_new_planner()
