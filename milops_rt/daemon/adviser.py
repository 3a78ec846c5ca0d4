"""Reasons, what-ifs and the checks of bookings, made beside control and never in its way.

Each works on a copy of the state. A what-if has a solver's process of its own, at a low priority.
"""

import contextlib
import itertools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import partial
from typing import Any

import structlog

from milops_rt.advice.bookings import check_booking, needs_check
from milops_rt.advice.reasons import PlanReasons, changes_since, reasons_for
from milops_rt.advice.situation import Situation
from milops_rt.advice.what_if import Question, compare
from milops_rt.control.controller import Controller
from milops_rt.control.decision import Decision
from milops_rt.control.overview import Overview
from milops_rt.errors import MilopsError
from milops_rt.planning.plan import Plan
from milops_rt.planning.supervisor import SupervisedPlanner
from milops_rt.runtime import Clock
from milops_rt.site.model import Site
from milops_rt.telemetry.orders import Override, in_words
from milops_rt.transports.decoding.orders import LONGEST_NAME, words_at
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.what_if import Inquiry, parse_question
from milops_rt.wording import named

log = structlog.get_logger()

_MOST_WAITING, _MOST_KEPT, _NICENESS = 4, 20, 5
_HOLDING_ALARMS = ("pump_unavailable", "pump_tripped", "pump_not_following", "pump_no_flow")


class Lane:
    """Does jobs in turn: on a thread that lives while there are any, or else at once."""

    def __init__(self, in_background: bool) -> None:
        self._in_background, self._lock = in_background, threading.Lock()
        self._jobs, self._is_busy = deque[Callable[[], None]](), False

    def add(self, job: Callable[[], None]) -> None:
        with self._lock:
            self._jobs.append(job)
            was_busy, self._is_busy = self._is_busy, True
        if not self._in_background:
            self._work()
        elif not was_busy:
            threading.Thread(target=self._work, name="adviser", daemon=True).start()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._jobs:
                    self._is_busy = False
                    return
                job = self._jobs.popleft()
            try:
                job()
            except Exception:
                log.exception("advice_failed")


class Adviser:
    def __init__(
        self,
        controller: Controller,
        file_site: Callable[[], Site],
        clock: Clock,
        wake: Callable[[], None],
        in_background: bool,
    ) -> None:
        self._controller, self._file_site = controller, file_site
        self._clock, self._wake = clock, wake
        self._explaining, self._studying = Lane(in_background), Lane(in_background)
        self._numbers = itertools.count(1)
        self._latest: Plan | None = None
        self.explanation = PlanReasons()
        self.inquiries: dict[int, Inquiry] = {}
        self._checked: dict[Override, frozenset[Override]] = {}
        """Each booking, with the orders that it overlapped when it was checked."""
        self.warnings: dict[Override, str] = {}

    def explain(self, decision: Decision, then: Callable[[Mapping[str, str]], None]) -> None:
        """Calls `then` with the reasons for its plan, unless a newer one has come meanwhile."""
        site, plan, last = self._controller.site, decision.plan, self._latest
        if plan is None:
            return
        self._latest = plan

        def work() -> None:
            if plan is not self._latest:
                return
            reasons: dict[str, str] = {}
            try:
                overview = self._controller.overview(self._clock.now())
                reasons = reasons_for(site, plan, _causes(site, plan, overview))
                changes = tuple(changes_since(site, plan, last)) if last else None
                self.explanation = PlanReasons(decision.plan_id, reasons, changes)
            finally:
                then(reasons)

        self._explaining.add(work)

    def ask(self, document: Any, then: Callable[[Inquiry], None] = lambda _: None) -> Inquiry:
        """Start a what-if. One that cannot be made is answered with its error, and not raised."""
        asked_id = words_at(document, "id", LONGEST_NAME) if isinstance(document, dict) else None
        inquiry = Inquiry(next(self._numbers), asked_id)
        others = list(self.inquiries.values())
        self.inquiries = {
            i.number: i for i in (*others, inquiry) if i.answer is None or i in others[-_MOST_KEPT:]
        }
        try:
            if sum(other.answer is None for other in others) >= _MOST_WAITING:
                raise Rejected("busy", "too many what-ifs are waiting; ask again in a moment")
            question = parse_question(self._controller.site, document, self._clock.now())
        except Rejected as rejected:
            inquiry.fail(str(rejected))
            then(inquiry)
        else:
            self._studying.add(partial(self._answer, inquiry, question, then))
        return inquiry

    def check_bookings(self, overview: Overview) -> None:
        """Check those that are new, or that overlap an order which is. Call this often."""
        hours, orders = self._controller.site.config.horizon.hours, overview.overrides
        if not overview.ready and overview.state != "paused":
            return
        due = {
            order: frozenset(other for other in orders if other.overlaps(order))
            for order in orders
            if needs_check(order, overview.time + timedelta(hours=hours))
        }
        before, self._checked = self._checked, due
        self.warnings = {order: text for order, text in self.warnings.items() if order in due}
        for order, others in due.items():
            if before.get(order) != others:
                self._studying.add(partial(self._check, order, others))

    def _check(self, order: Override, others: frozenset[Override]) -> None:
        if self._checked.get(order) != others:
            return
        try:
            warning = check_booking(self._situation(), order)
        except MilopsError as error:
            warning = f"{in_words(self._controller.site, order)} could not be checked: {error}"
        kept = {other: text for other, text in self.warnings.items() if other != order}
        self.warnings = kept | ({order: warning} if warning else {})
        self._wake()

    def _answer(
        self, inquiry: Inquiry, question: Question, then: Callable[[Inquiry], None]
    ) -> None:
        try:
            with _spare_planner(self._controller.site) as planner:
                comparison = compare(self._situation(), question, planner)
            inquiry.succeed(comparison)
        except MilopsError as error:
            inquiry.fail(str(error))
        except Exception as error:
            log.exception("advice_failed")
            inquiry.fail(f"it could not be worked out ({type(error).__name__}). See the log")
        then(inquiry)

    def _situation(self) -> Situation:
        state, now = self._controller.export_state(), self._clock.now()
        return Situation(self._file_site(), state, now)


def _spare_planner(site: Site) -> SupervisedPlanner:
    planner = SupervisedPlanner(site)
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, planner.pid, _NICENESS)
    return planner


def _causes(site: Site, plan: Plan, overview: Overview) -> dict[str, str]:
    """What holds each pump for which the plan has no choice now, in the guard's order of rank."""
    step, causes = plan.problem.steps[0], dict[str, str]()
    if interlocks := [alarm.subject for alarm in overview.alarms if alarm.name == "interlock"]:
        held = f"the guard holds it for the level of {named('tank', interlocks)}"
        causes = {pump.id: held for pump in site.pumps}
    for order in sorted(overview.overrides, key=lambda order: order.action != "on"):
        if order.pump and order.start < step.end and step.start < order.until:
            by = f" by {order.user}" if order.user else ""
            causes[order.pump] = f"of an order{by}: {in_words(site, order)}"
    return causes | {a.subject: a.message for a in overview.alarms if a.name in _HOLDING_ALARMS}
