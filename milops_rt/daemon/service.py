"""The controller as every transport meets it. It has no thread, socket or timer of its own."""

import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import structlog

from milops_rt.control.controller import Controller
from milops_rt.control.decision import Decision
from milops_rt.control.timetable import RELEASE, Timetable
from milops_rt.daemon.adviser import Adviser
from milops_rt.daemon.components import Components
from milops_rt.daemon.inbox import Inbox
from milops_rt.daemon.journal import Journal
from milops_rt.daemon.standby import StandbySync
from milops_rt.errors import InputError, suggest
from milops_rt.guard.authority import Grant, in_control
from milops_rt.planning.plan_json import plan_json
from milops_rt.runtime import Clock
from milops_rt.site.model import Site
from milops_rt.site.stations import stations_of
from milops_rt.store.database import Store
from milops_rt.store.events import EventLog
from milops_rt.transports.handover import Handover
from milops_rt.transports.interface import Fault, LinkState, Publication
from milops_rt.transports.lease import FIRST_PLAN_S
from milops_rt.transports.status import DaemonStatus, status_json
from milops_rt.transports.what_if import Inquiry
from milops_rt.web.counters import Counters

log = structlog.get_logger()

_ANSWERS_KEPT = 8


@dataclass(frozen=True, eq=False)
class _Scheduled:
    publication: Publication
    begins: datetime | None
    expires: datetime | None


class Outbox:
    """Holds the setpoints in force, and those decided for later switches and for the next step.

    Those are kept back until just before their time, because a PLC holds one setpoint only.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._current: _Scheduled | None = None
        self._ahead: list[_Scheduled] = []
        self._sent: Publication | None = None
        self._serial = 0

    def put(self, decision: Decision, now: datetime) -> Callable[[Mapping[str, str]], None]:
        """Its setpoints are due at once. Its plan is due when the result is given the reasons."""
        if decision.serial < self._serial:  # the guard has amended it while it was being stored
            return lambda _: None
        self._serial = decision.serial
        self._release(now)
        moments = sorted({setpoint.valid_from for setpoint in decision.setpoints})
        self._ahead = [h for h in self._ahead if moments and h.begins and h.begins < moments[0]]
        for moment in moments:
            in_force = (s for s in decision.setpoints if s.valid_from <= moment < s.valid_until)
            publication = Publication(decision.plan_id, tuple(in_force), None)
            self._ahead.append(_Scheduled(publication, moment, decision.valid_until))
        if not moments:
            self._ahead = [
                _Scheduled(Publication(decision.plan_id, (), None), None, decision.valid_until)
            ]
        own = [h.publication for h in self._ahead if h.publication.plan_id == decision.plan_id]
        self._release(now)

        def add_plan(reasons: Mapping[str, str]) -> None:
            if decision.plan:
                origin = {"plan_id": decision.plan_id, "source": decision.state}
                plan = origin | plan_json(self._site, decision.plan) | {"reasons": dict(reasons)}
                for publication in own:
                    publication.plan = plan

        return add_plan

    def current(self, now: datetime) -> Publication | None:
        """What SCADA should have, unless it has expired."""
        self._release(now)
        held = self._current
        return None if held is None or (held.expires and now >= held.expires) else held.publication

    def due(self, now: datetime) -> Publication | None:
        """The same, until it has been sent."""
        return None if (current := self.current(now)) is self._sent else current

    def mark_sent(self, publication: Publication) -> None:
        self._sent = publication

    def is_delivered(self, now: datetime) -> bool:
        self._release(now)
        return self._current is not None and self._current.publication is self._sent

    def _release(self, now: datetime) -> None:
        while self._ahead and (self._ahead[0].begins or now) - RELEASE <= now:
            self._current = self._ahead.pop(0)


@dataclass(frozen=True)
class TimedDecision:
    decision: Decision
    seconds: float


class ControlService:
    """Implements `Exchange`. `run` calls it from an event loop, and `drive` line by line."""

    def __init__(
        self,
        components: Components,
        store: Store | None,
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
        self._standby = StandbySync(store, self.instance, link) if store and hands_over else None
        self._has_taken_over = False
        self.controller = Controller(
            site,
            components.planner,
            forecaster,
            self._standby or store,
            fits_in_background=fits_in_background,
        )
        self.counters, self._outbox = Counters(), Outbox(site)
        events = EventLog(store.path.parent, store.retention_days) if store else EventLog()
        self.adviser = Adviser(
            self.controller, lambda: self.components.site, clock, wake, fits_in_background
        )
        self._answers: tuple[dict[str, Any], ...] = ()
        self.journal = journal = Journal(events, clock)
        self.inbox = Inbox(
            self.controller,
            clock,
            self.counters,
            wake,
            lambda: store.failure if store else None,
            journal,
            self._ask,
        )
        self.reload_failure: str | None = None
        self.account_failure: Callable[[], str | None] = lambda: None

    def current(self) -> Publication | None:
        if self._standby and self._standby.is_behind:
            return None
        return self._outbox.current(self._clock.now())

    def due(self) -> Publication | None:
        return self._outbox.due(self._clock.now())

    def confirm(self, publication: Publication, setpoints_sent: int) -> None:
        self._outbox.mark_sent(publication)
        self.controller.note_delivered(publication.setpoints, self._clock.now())
        self.counters.setpoints.inc(setpoints_sent)
        log.info("published", plan_id=publication.plan_id, setpoints=setpoints_sent)

    def status(self) -> dict[str, Any]:
        return status_json(self.daemon_status())

    def answers(self) -> tuple[dict[str, Any], ...]:
        return self._answers

    def _ask(self, document: Any) -> None:
        """A standby hears the question too, and leaves it to the leader."""

        def publish_answer(inquiry: Inquiry) -> None:
            self._answers = (*self._answers[-_ANSWERS_KEPT:], inquiry.answer or {})
            self._wake()

        if not self._link().rival:
            self.adviser.ask(document, publish_answer)

    def review(self) -> DaemonStatus:
        """Check new bookings, and record alarms that have come or gone. Call this often."""
        self.adviser.check_bookings(self.controller.overview(self._clock.now()))
        self.journal.watch((status := self.daemon_status()).alarms)
        return status

    def handover(self) -> Handover | None:
        return self._standby.outgoing if self._standby else None

    def receive_handover(self, text: str, *, overtaken: bool = False) -> None:
        if self._standby:
            self._standby.receive(text, overtaken=overtaken)
            self._wake()

    def renew_handover(self) -> None:
        """Orders and decisions renew it at once; this is for all else. It takes a moment."""
        if self._standby and self._standby.is_unsaved:
            self.controller.flush(anyway=True)
        if self._standby and self._standby.is_due:
            self._standby.renew(self.controller.export_state, self._clock.now())

    def next_bd_seq(self) -> int:
        return self._standby.next_bd_seq() if self._standby else 0

    def note_connected(self, server: str) -> None:
        self.counters.connections[server].inc()

    def note_in_charge(self) -> None:
        self._wake()

    def daemon_status(self) -> DaemonStatus:
        now, link = self._clock.now(), self._link()
        own = {
            "source_clock": self.inbox.source_clocks.complaint(now),
            "account_failed": self.account_failure(),
            "event_log_failed": self.journal.events.failure,
        }
        faults = [Fault(name, "", why, stops_control=False) for name, why in own.items() if why]
        warnings, last_order = self.adviser.warnings, self.inbox.last_order
        for order, warning in warnings.items():
            subject = " ".join((*(order.target or ()), order.id or "")).strip()
            faults.append(Fault("order_breach", subject, warning, stops_control=False))
            if last_order and order == self.inbox.last_taken:
                last_order = replace(last_order, detail=f"{last_order.detail}; warning: {warning}")
        if self._standby:
            faults += self._standby.faults(link.rival)
        link = replace(link, faults=(*link.faults, *faults))
        return DaemonStatus(
            self.controller.site,
            self.controller.overview(now),
            link,
            delivered=self._outbox.is_delivered(now),
            reload_failure=self.reload_failure,
            last_order=last_order,
        )

    def decide_if_due(
        self, may_decide: bool = True, before_solve: Callable[[float], None] = lambda _: None
    ) -> TimedDecision | None:
        """Waits for the solver. `before_solve` is told its time limit."""
        if self._standby and self._standby.take_in(self._take_over):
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
            limit_s, self._has_taken_over = min(limit_s, FIRST_PLAN_S), False
        before_solve(limit_s)
        began_s = time.monotonic()
        decision = controller.decide(now, start, limit_s)
        return TimedDecision(decision, time.monotonic() - began_s)

    def protect(self) -> None:
        """Publish what the guard changes, whether or not a plan is being made."""
        now = self._clock.now()
        if amendment := self.controller.protect(now):
            self._outbox.put(amendment, now)
            log.warning("setpoints_amended", reason=amendment.reason, plan_id=amendment.plan_id)
            self._wake()

    def grant(self, station: str | None, taken: bool, user: str, note: str | None) -> str:
        """Take or release control of a station, or of the site. Returns what was done.

        A station goes by its name, or by any of its links. Raises InputError.
        """
        site, links, what = self.controller.site, self.controller.site.commanded, "the site"
        if station is not None:
            by_name = {n: s for s in stations_of(site) for n in (*s.links, s.name)}
            if station not in by_name:
                raise InputError(f"There is no station {station!r}. {suggest(station, by_name)}")
            links, what = by_name[station].links, f"station {by_name[station].name}"
        self.controller.grant(links, Grant(taken, user, self._clock.now()))
        self.protect()
        done = f"control of {what} {'taken' if taken else 'released to the PLCs'}"
        self.journal.record("control", done, user, note)
        log.warning("control_changed", detail=done, user=user)
        self._wake()
        return done

    def who_controls(self) -> str:
        site = self.controller.site
        return in_control(site, self.controller.overview(self._clock.now()).authority)

    def _take_over(self, state: Mapping[str, Any], as_of: datetime) -> None:
        self.inbox.take_over(state, as_of)
        self._outbox = Outbox(self.controller.site)

    def publish(self, cycle: TimedDecision) -> None:
        decision, plan = cycle.decision, cycle.decision.plan
        add_plan = self._outbox.put(decision, self._clock.now())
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

        def publish_plan(reasons: Mapping[str, str]) -> None:
            add_plan(reasons)
            self._wake()

        self.adviser.explain(decision, publish_plan)

    def adopt(self, new: Components) -> None:
        """Go on with a new configuration. If this raises, nothing changes."""
        self.controller.reconfigure(new.site, new.planner, new.forecaster)
        self.components, self._outbox = new, Outbox(new.site)
        self.counters.note_new_planner()
